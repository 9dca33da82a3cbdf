package operations

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/metric/noop"
	"pgregory.net/rapid"

	"github.com/ledgerhook/ledgerhook/internal/delivery/replay"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/ops/audit"
	"github.com/ledgerhook/ledgerhook/internal/ops/index"
	"github.com/ledgerhook/ledgerhook/internal/platform/damage"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

// A counter is a Service whose index moves only when a test says so.
type counter struct {
	*Service
	t *testing.T
}

func newCounter(t *testing.T) counter {
	t.Helper()
	js := testbed.Streams(t, streams.Settings{})
	registry := endpoint.NewRegistry(js)
	x, err := index.Open(index.Dependencies{JetStream: js, Registry: registry, Entries: new(eventlog.Cache), Log: slog.New(slog.DiscardHandler), Meter: noop.Meter{}}, "")
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, x.Close()) })
	require.NoError(t, registry.Create(t.Context(), &endpoint.Endpoint{ID: "ep", Kind: endpoint.Webhook, Tenant: "a", Webhook: new(endpoint.WebhookSettings)},
		endpoint.Creation{Subscription: endpoint.Subscription{Active: true}}))
	return counter{NewService(js, registry, replay.NewStore(js), x, damage.NewWatcher(js, nil, slog.New(slog.DiscardHandler)), slog.New(slog.DiscardHandler)), t}
}

func (c counter) publish(tenant, eventType, data string) {
	_, err := c.js.Publish(c.t.Context(), streams.EventSubject(tenant, eventType),
		fmt.Appendf(nil, `{"specversion":"1.0","source":"test","id":"1","type":%q,"data":%s}`, eventType, data))
	require.NoError(c.t, err)
}

func (c counter) catchUp() {
	ctx, stop := context.WithCancel(c.t.Context())
	var running sync.WaitGroup
	defer running.Wait()
	defer stop()
	running.Go(func() { c.index.Run(ctx) })
	require.NoError(c.t, c.index.Sync(ctx, testbed.Timeout))
}

func (c counter) total() uint64 {
	counted, err := c.StartReplay(c.t.Context(), Scope{}, &ReplayRequest{Endpoint: "ep", Span: Span{From: 1}, DryRun: true})
	require.NoError(c.t, err)
	return counted.Total
}

func TestTheIndexAndTheLogSelectTheSameEvents(t *testing.T) {
	t.Parallel()
	c := newCounter(t)
	const events = 60
	for i := range events {
		data := "1"
		if i%7 == 0 {
			data = "{"
		}
		c.publish([]string{"a", "b"}[i%2], []string{"paid", "held", "sent"}[i%3], data)
	}
	c.catchUp()
	rapid.Check(t, func(r *rapid.T) {
		from := rapid.Uint64Range(1, events).Draw(r, "from")
		to, skipped := rapid.Uint64Range(from-1, events).Draw(r, "to"), rapid.SampledFrom([]string{"", "paid", "a"}).Draw(r, "skipped")
		wanted := func(_ uint64, tenant, eventType string) bool { return tenant != skipped && eventType != skipped }
		walked, err := c.auditor.Select(t.Context(), &endpoint.Endpoint{}, audit.Span{Range: audit.Range{From: from, To: to}}, false, wanted)
		require.NoError(r, err)
		indexed, err := c.index.Select(t.Context(), from, to, wanted)
		require.NoError(r, err)
		require.Equal(r, walked.ToArray(), indexed.ToArray())
	})
}

func TestPagesFromTheOldestMissNoRowWhileNewOnesCome(t *testing.T) {
	t.Parallel()
	c := newCounter(t)
	publish := func(events int) {
		for range events {
			c.publish("a", "paid", "1")
		}
		c.catchUp()
	}
	publish(7)
	var got []uint64
	for page, err := range c.index.OldestFirst([]string{"ep"}, index.Filter{}, 3) {
		require.NoError(t, err)
		if got == nil {
			publish(4)
		}
		for _, row := range page {
			got = append(got, row.Sequence)
		}
	}
	assert.Equal(t, []uint64{1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11}, got)
}

func TestAReplayIsCountedWhileTheIndexIsBehind(t *testing.T) {
	t.Parallel()
	c := newCounter(t)
	c.publish("a", "paid", "1")
	c.catchUp()
	c.publish("a", "paid", "2")
	assert.EqualValues(t, 2, c.total())
}

func TestAReplayIsNotCountedFromTheIndexOfALogThatWasReplaced(t *testing.T) {
	t.Parallel()
	c := newCounter(t)
	c.publish("b", "paid", "1")
	c.publish("b", "paid", "2")
	c.catchUp()
	require.Zero(t, c.total())

	log, err := c.log.Info(t.Context())
	require.NoError(t, err)
	require.NoError(t, c.js.DeleteStream(t.Context(), streams.Log))
	_, err = c.js.CreateStream(t.Context(), log.Config)
	require.NoError(t, err)
	c.publish("a", "paid", "3")
	assert.EqualValues(t, 1, c.total())
}
