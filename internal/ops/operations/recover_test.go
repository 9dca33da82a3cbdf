package operations

import (
	"testing"
	"time"

	"github.com/RoaringBitmap/roaring/v2/roaring64"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/ops/audit"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/streams"
)

func (c counter) storedRetries() (retries []*attempt.Retry) {
	for r, err := range c.retries.All(c.t.Context(), "ep") {
		require.NoError(c.t, err)
		retries = append(retries, r)
	}
	return retries
}

func reasonsOf(r Recovery) (reasons []client.LeftReason) {
	for _, l := range r.Left {
		reasons = append(reasons, l.Reason)
	}
	return reasons
}

func TestRecoverDoesNotNeedTheIndex(t *testing.T) {
	t.Parallel()
	c, recent := newBuilding(t)
	part, err := c.Recover(t.Context(), Scope{}, "ep", &RecoverRequest{Since: recent})
	require.NoError(t, err)
	assert.EqualValues(t, 4, part.Failed)
	assert.Contains(t, reasonsOf(part), client.LeftIndexBehind)

	all, err := c.Recover(t.Context(), Scope{Tenant: "a", Customer: true}, "ep", &RecoverRequest{})
	require.NoError(t, err)
	assert.Equal(t, []uint64{6, 4}, []uint64{all.Queued, all.Backlog})
	assert.Len(t, c.storedRetries(), 10)

	_, err = c.Recover(t.Context(), Scope{Tenant: "b", Customer: true}, "ep", &RecoverRequest{})
	assert.ErrorIs(t, err, store.ErrNotFound)
}

func TestRecoverStoresTheSameRetryAsARequestForTheFailedOnes(t *testing.T) {
	t.Parallel()
	c, _ := newBuilding(t)
	_, err := c.Recover(t.Context(), Scope{}, "ep", &RecoverRequest{})
	require.NoError(t, err)
	rows, err := c.index.DeliveriesOf(10, "ep")
	require.NoError(t, err)
	require.NoError(t, c.addManual(t.Context(), []failure{failureOf(&rows[0])}))
	require.NoError(t, c.retries.Add(t.Context(), "ep", []*attempt.Retry{manual(&rows[0])}))
	assert.Len(t, c.storedRetries(), 10)
}

func TestRecoverSendsWhatIsUnaccountedForAndCountsWhatHasExpired(t *testing.T) {
	t.Parallel()
	c := newCounter(t)
	for range 3 {
		c.publish("a", "paid", "1")
	}
	e, err := c.registry.Get(t.Context(), "ep")
	require.NoError(t, err)
	_, _, err = c.registry.Consumer(t.Context(), "ep")
	require.NoError(t, err)
	consumer, err := c.js.Consumer(t.Context(), streams.Log, streams.LiveConsumerName("ep"))
	require.NoError(t, err)
	for range 3 {
		msg, err := consumer.Next()
		require.NoError(t, err)
		require.NoError(t, msg.DoubleAck(t.Context()))
	}
	testbed.Eventually(t, "the acks", func() bool {
		floor, err := c.registry.Floor(t.Context(), e)
		return err == nil && floor == 3
	})
	entry, err := c.entry(t.Context(), 1)
	require.NoError(t, err)
	_, err = c.records.Append(t.Context(), []*attempt.Record{attempt.FirstAttempt(entry, "").End("ep", attempt.Failed, "refused")})
	require.NoError(t, err)
	log, err := c.js.Stream(t.Context(), streams.Log)
	require.NoError(t, err)
	config := log.CachedInfo().Config
	config.MaxMsgs, config.Discard = 2, jetstream.DiscardOld
	_, err = c.js.UpdateStream(t.Context(), config)
	require.NoError(t, err)

	result, err := c.Recover(t.Context(), Scope{}, "ep", &RecoverRequest{})
	require.NoError(t, err)
	assert.Equal(t, []uint64{2, 2}, []uint64{result.Queued, result.Unaccounted})
	require.Equal(t, []client.LeftReason{client.LeftExpired}, reasonsOf(result))
	assert.EqualValues(t, 1, result.Left[0].Count)
	retries := c.storedRetries()
	require.Len(t, retries, 2)
	for i, r := range retries {
		assert.EqualValues(t, i+2, r.Sequence)
		assert.Equal(t, 1, r.Number)
		assert.Equal(t, attempt.LiveSeries, r.Delivery().Series, "it goes on with its own schedule")
	}
}

func TestALimitedRecoveryTakesTheOldestAndLetsNothingOvertakeTheRest(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(r *rapid.T) {
		found := &audit.Outstanding{
			Failed: roaring64.New(), Unaccounted: roaring64.New(), Waiting: roaring64.New(), Replayed: roaring64.New(), Backlog: roaring64.New(),
		}
		sets, total := []*roaring64.Bitmap{found.Failed, found.Unaccounted, found.Waiting, found.Replayed}, rapid.Uint64Range(0, 30).Draw(r, "total")
		for sequence := range total {
			sets[rapid.IntRange(0, 3).Draw(r, "kind")].Add(sequence + 1)
		}
		hasOrder, limit := rapid.Bool().Draw(r, "order"), rapid.Uint64Range(0, 20).Draw(r, "limit")
		e := &endpoint.Endpoint{History: []endpoint.Period{{Subscription: endpoint.Subscription{Ordered: hasOrder}}}}
		p := planRecovery(e, found, limit)
		var result Recovery
		p.count(&result)
		require.Equal(r, total, result.Queued+p.deferred)
		require.Equal(r, min(limit, found.Failed.OrCardinality(found.Unaccounted)), result.Failed+result.Unaccounted)
		if queued := roaring64.FastOr(p.added, p.waiting, p.replayed); hasOrder && !queued.IsEmpty() {
			require.Equal(r, result.Queued, queued.Maximum())
		}
	})
}

func TestARecoveryReportsNoEndInTheFuture(t *testing.T) {
	t.Parallel()
	c := newCounter(t)
	c.publish("a", "paid", "1")
	first, err := c.Recover(t.Context(), Scope{}, "ep", &RecoverRequest{Until: "2199-01-01"})
	require.NoError(t, err)
	c.publish("a", "paid", "2")
	again, err := c.Recover(t.Context(), Scope{}, "ep", &RecoverRequest{Until: first.Until.Format(time.RFC3339Nano), DryRun: true})
	require.NoError(t, err)
	assert.Equal(t, []uint64{1, 1}, []uint64{first.Undelivered(), again.Undelivered()})
	assert.Equal(t, first.Until, again.Until)
}
