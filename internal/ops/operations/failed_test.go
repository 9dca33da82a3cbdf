package operations

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/ops/index"
)

func TestNoFailedDeliveryIsQueuedIfALaterPageNeedsMissingHistory(t *testing.T) {
	t.Parallel()
	c, recent := newBuilding(t)
	since, err := time.Parse(time.RFC3339Nano, recent)
	require.NoError(t, err)
	first, _, err := c.index.Deliveries([]string{"ep"}, index.Filter{State: attempt.Failed, Since: since}, index.Cursor{}, 2)
	require.NoError(t, err)
	require.Len(t, first, 2)
	changing := func(yield func([]index.Delivery, error) bool) {
		if yield(first, nil) {
			yield(nil, index.Behind(c.Incomplete()))
		}
	}
	_, err = c.queueFailed(t.Context(), changing, nil, false)
	requireBuilding(t, err)
	assert.Empty(t, c.storedRetries())
}

func TestCountingTheFailedDeliveriesQueuesNone(t *testing.T) {
	t.Parallel()
	c, recent := newBuilding(t)
	counted, err := c.CountFailed(t.Context(), Scope{}, &RetryRequest{Since: recent})
	require.NoError(t, err)
	assert.Equal(t, Queued{Count: 4}, counted)
	assert.Empty(t, c.storedRetries())
}
