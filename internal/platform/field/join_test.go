package field

import (
	"errors"
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/pkg/event"
)

func TestJoinKeepsTheFirstErrorOfEachFieldInOrder(t *testing.T) {
	storage := errors.New("no response")
	require.NoError(t, Join(nil, In("a", nil), InvalidIf(false, "a", "is wrong"), Join()))
	assert.Equal(t, storage, Join(nil, storage, Invalid("a", "is wrong")))
	assert.Empty(t, All(storage))

	err := Join(In("b", Invalid("", "is long")), storage, Join(Invalid("a", "is empty"), Invalid("b", "is odd")))
	require.EqualError(t, err, "b: is long; a: is empty")
	assert.Len(t, All(fmt.Errorf("update: %w", err)), 2)
	first, ok := errors.AsType[*event.FieldError](err)
	require.True(t, ok)
	assert.Equal(t, "b", first.Field)
}
