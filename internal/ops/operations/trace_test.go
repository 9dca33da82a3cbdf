package operations

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
)

func TestAnIDDoesNotFindTheDeliveryOfALostEventThatHadTheSameSequence(t *testing.T) {
	t.Parallel()
	c := newCounter(t)
	c.publish("b", "paid", `{"transaction_id":"txn_b"}`)
	entry, err := c.entry(t.Context(), 1)
	require.NoError(t, err)
	lost := attempt.FirstAttempt(entry, "").End("ep", attempt.Delivered, "")
	lost.Tenant, lost.Stored, lost.Number = "a", lost.Stored-1, 1
	_, err = c.records.Append(t.Context(), []*attempt.Record{lost})
	require.NoError(t, err)
	c.catchUp()

	trace, err := c.Trace(t.Context(), Scope{}, "txn_b")
	require.NoError(t, err)
	require.Len(t, trace.Events, 1)
	assert.Empty(t, trace.Events[0].Deliveries)
	page, err := c.Deliveries(t.Context(), Scope{}, Query{ID: "txn_b"})
	require.NoError(t, err)
	assert.Empty(t, page.Data)
}
