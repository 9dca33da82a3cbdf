package index_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/ops/index"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

func TestADeliveryExpiresIfRetentionRemovesItsEventBeforeTheHistoryIsRead(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	retain := func(age time.Duration) jetstream.Stream {
		return f.configure(streams.Log, func(c *jetstream.StreamConfig) { c.MaxAge, c.Duplicates = age, 100*time.Millisecond })
	}
	retain(4 * time.Minute)
	var events []*attempt.Retry
	for i := range 10 {
		events = append(events, f.publish("a", "paid", fmt.Sprint(i)))
	}
	f.record(events[1], result{state: attempt.Delivered, number: 1})
	f.pace = stepwise(3)
	dir := t.TempDir()
	f.open(dir)
	f.follow()
	testbed.Eventually(t, "the old events' deliveries", func() bool { return f.standings()["ep"].Waiting == 9 })
	page, next, err := f.Deliveries([]string{"ep"}, index.Filter{}, index.Cursor{}, 50)
	require.NoError(t, err)
	assert.Len(t, page, 3, "the list still ends where history is missing")
	assert.NotZero(t, next)
	f.stop()

	log := retain(100 * time.Millisecond)
	testbed.Eventually(t, "the events to leave the log", func() bool {
		info, err := log.Info(t.Context())
		return err == nil && info.State.Msgs == 0
	})
	f.pace = index.Pace{}
	f.open(dir)
	f.follow()
	testbed.Eventually(t, "the expiry", func() bool { return f.Sync(t.Context(), time.Second) == nil && f.standings()["ep"].Waiting == 0 })
	for i, e := range events {
		want := attempt.Expired
		if i == 1 {
			want = attempt.Delivered
		}
		assert.Equal(t, want, f.delivery(e).State, "sequence %d", e.Sequence)
	}
}
