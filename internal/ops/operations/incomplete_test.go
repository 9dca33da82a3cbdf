package operations

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/metric/noop"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/ops/index"
)

// newBuilding returns a Service whose index stays at the newest 4 of 10 events, each with a failed delivery. An event's
// transaction_id is "txn_" and its sequence. recent is a time between the old events and the new.
func newBuilding(t *testing.T) (c counter, recent string) {
	t.Helper()
	c = newCounter(t)
	for sequence := uint64(1); sequence <= 10; sequence++ {
		if sequence == 7 {
			recent = time.Now().Format(time.RFC3339Nano)
		}
		c.publish("a", "paid", fmt.Sprintf(`{"transaction_id":"txn_%d"}`, sequence))
		entry, err := c.entry(t.Context(), sequence)
		require.NoError(t, err)
		record := attempt.FirstAttempt(entry, "").End("ep", attempt.Failed, "refused")
		record.Number = 1
		_, err = c.records.Append(t.Context(), []*attempt.Record{record})
		require.NoError(t, err)
	}
	x, err := index.Open(index.Dependencies{
		JetStream: c.js, Registry: c.registry, Entries: new(eventlog.Cache), Log: slog.New(slog.DiscardHandler), Meter: noop.Meter{},
		Pace: index.Pace{Span: 4, Rest: time.Hour, Margin: time.Nanosecond},
	}, "")
	require.NoError(t, err)
	ctx, stop := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { x.Run(ctx) })
	t.Cleanup(func() {
		stop()
		running.Wait()
		assert.NoError(t, x.Close())
	})
	c.index = x
	require.NoError(t, x.SyncRecent(ctx, time.Minute))
	return c, recent
}

func requireBuilding(t *testing.T, err error) {
	t.Helper()
	require.ErrorAs(t, err, new(*index.BehindError))
	require.ErrorContains(t, err, "still being built: it reaches back to ")
}

// requireCutShort requires that a list gives some rows, says that it is incomplete, and refuses to go on.
func requireCutShort[T any](t *testing.T, q Query, rows int, list func(Query) (Page[T], error)) {
	t.Helper()
	page, err := list(q)
	require.NoError(t, err)
	require.Len(t, page.Data, rows)
	require.NotNil(t, page.Incomplete)
	require.NotEmpty(t, page.Next)
	q.Cursor = page.Next
	_, err = list(q)
	requireBuilding(t, err)
}

func TestAListDoesNotEndWhereHistoryIsMissing(t *testing.T) {
	t.Parallel()
	c, recent := newBuilding(t)
	events := func(q Query) (Page[Event], error) { return c.Events(t.Context(), Scope{}, q, false) }
	deliveries := func(q Query) (Page[Delivery], error) { return c.Deliveries(t.Context(), Scope{}, q) }
	requireCutShort(t, Query{}, 4, events)
	requireCutShort(t, Query{ID: "txn_9"}, 1, events)
	requireCutShort(t, Query{Outcome: "failed"}, 4, deliveries)
	requireCutShort(t, Query{ID: "txn_9"}, 1, deliveries)
	attempts, err := c.Attempts(t.Context(), Scope{}, Query{})
	require.NoError(t, err)
	assert.Len(t, attempts.Data, 4)
	_, err = c.Attempts(t.Context(), Scope{}, Query{Cursor: attempts.Next})
	requireBuilding(t, err)
	_, err = events(Query{ID: "txn_2"})
	requireBuilding(t, err)
	_, err = c.Events(t.Context(), Scope{}, Query{Cursor: "0"}, true)
	requireBuilding(t, err)
	requireBuilding(t, c.CheckWholeList(t.Context(), Scope{}, Query{}))
	aside, err := c.SetAside(t.Context(), Query{})
	require.NoError(t, err)
	assert.NotNil(t, aside.Incomplete)

	page, err := deliveries(Query{Since: recent})
	require.NoError(t, err)
	assert.Len(t, page.Data, 4)
	assert.Equal(t, Page[Delivery]{Data: page.Data}, page, "a list of recent changes is whole")
	assert.NoError(t, c.CheckWholeList(t.Context(), Scope{}, Query{Since: recent}))
}

func TestTraceAndStatusSayThatHistoryIsMissing(t *testing.T) {
	t.Parallel()
	c, _ := newBuilding(t)
	trace, err := c.Trace(t.Context(), Scope{}, "txn_9")
	require.NoError(t, err)
	require.Len(t, trace.Events, 1)
	assert.Equal(t, "failed", trace.Events[0].Deliveries[0].Outcome)
	assert.EqualValues(t, 12, trace.Incomplete.MessagesLeft)
	for _, id := range []string{"txn_2", "no such id"} {
		_, err = c.Trace(t.Context(), Scope{}, id)
		requireBuilding(t, err)
	}
	status, err := c.Status(t.Context(), Scope{Tenant: "a", Customer: true}, "")
	require.NoError(t, err)
	assert.EqualValues(t, 12, status.IndexBehind)
}

func TestNothingIsSentOrSkippedOnPartOfTheHistory(t *testing.T) {
	t.Parallel()
	c, recent := newBuilding(t)
	_, err := c.RetryFailed(t.Context(), Scope{}, &RetryRequest{})
	requireBuilding(t, err)
	_, err = c.Retry(t.Context(), Scope{}, "ep", 2)
	requireBuilding(t, err)
	_, err = c.Skip(t.Context(), Scope{}, "ep", 2)
	requireBuilding(t, err)
	queues, err := c.retries.Queues(t.Context())
	require.NoError(t, err)
	assert.Empty(t, queues)

	assert.EqualValues(t, 10, c.total(), "a replay is counted in the log")
	queued, err := c.RetryFailed(t.Context(), Scope{}, &RetryRequest{Since: recent})
	require.NoError(t, err)
	assert.EqualValues(t, 4, queued.Count)
}
