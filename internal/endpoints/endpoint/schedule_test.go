package endpoint_test

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
)

func TestPresets(t *testing.T) {
	t.Parallel()
	for name, want := range map[string]string{
		"standard": "[5s 5m0s 30m0s 2h0m0s 5h0m0s 10h0m0s 14h0m0s 20h0m0s 24h0m0s]",
		"svix":     "[5s 5m0s 30m0s 2h0m0s 5h0m0s 10h0m0s 10h0m0s]",
		"bluvo":    "[1s 2s 4s 8s 16s 32s 1m4s 2m8s 4m0s 4m0s]",
	} {
		var schedule endpoint.Schedule
		require.NoError(t, schedule.EnvDecode(name))
		assert.Equal(t, want, fmt.Sprint(schedule))
	}
}
