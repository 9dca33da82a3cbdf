package feed_test

import (
	"context"
	"fmt"
	"log/slog"
	"testing"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/contentfilter"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/ops/audit"
	"github.com/ledgerhook/ledgerhook/internal/ops/feed"
	"github.com/ledgerhook/ledgerhook/internal/platform/damage"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/streams"
)

const tenant, id = "acme", "ep"

// A fixture is a log with one pull endpoint.
type fixture struct {
	*feed.Service
	t        *testing.T
	server   *testbed.NATS
	js       jetstream.JetStream
	registry *endpoint.Registry
	auditor  *audit.Auditor
	stop     context.CancelFunc
	last     uint64
}

func newFixture(t *testing.T, s endpoint.Subscription) *fixture {
	t.Helper()
	server, log := testbed.StartNATS(t), slog.New(slog.DiscardHandler)
	js := testbed.Connect(t, server.URL)
	_, err := streams.Ensure(t.Context(), js, streams.Settings{})
	require.NoError(t, err)
	ctx, stop := context.WithCancel(t.Context())
	f, watcher := &fixture{t: t, server: server, js: js, registry: endpoint.NewRegistry(js), stop: stop}, damage.NewWatcher(js, nil, log)
	f.Service = feed.NewService(ctx, feed.Dependencies{JetStream: js, Registry: f.registry, Damage: watcher, Log: log, MaxPolls: 6})
	f.auditor = audit.New(js, f.registry, watcher, log)
	e := &endpoint.Endpoint{ID: id, Kind: endpoint.Webhook, Tenant: tenant, Webhook: &endpoint.WebhookSettings{Pull: &endpoint.PullSettings{}}}
	require.NoError(t, f.registry.Create(t.Context(), e, endpoint.Creation{Subscription: s}))
	return f
}

func subscription(t *testing.T, filter string, patterns ...string) endpoint.Subscription {
	t.Helper()
	parsed, err := contentfilter.Parse([]byte(filter))
	require.NoError(t, err)
	return endpoint.Subscription{Active: true, Events: patterns, Filter: parsed}
}

func (f *fixture) publishRaw(tenant, eventType, text string) uint64 {
	ack, err := f.js.Publish(f.t.Context(), streams.EventSubject(tenant, eventType), []byte(text))
	require.NoError(f.t, err)
	f.last = ack.Sequence
	return ack.Sequence
}

func (f *fixture) publish(tenant, eventType, data string) uint64 {
	return f.publishRaw(tenant, eventType, fmt.Sprintf(`{"specversion":"1.0","source":"test","id":"%d","type":%q,"data":%s}`, f.last, eventType, data))
}

func (f *fixture) publishSome(n int) {
	for range n {
		f.publish(tenant, "a.b", "1")
	}
}

func (f *fixture) read(q client.FeedQuery) (page client.FeedPage, err error) {
	if q.Limit == 0 {
		q.Limit = feed.DefaultLimit
	}
	err = f.Read(f.t.Context(), tenant, id, q, feed.Reader{Take: func(p client.FeedPage) { page = p }})
	return page, err
}

func (f *fixture) mustRead(q client.FeedQuery) client.FeedPage {
	f.t.Helper()
	page, err := f.read(q)
	require.NoError(f.t, err)
	return page
}

func after(sequence uint64) client.FeedQuery { return client.FeedQuery{After: &sequence} }

func sequencesOf(page client.FeedPage) (sequences []uint64) {
	for _, e := range page.Data {
		sequences = append(sequences, e.Sequence)
	}
	return sequences
}

func (f *fixture) ack(sequence uint64) uint64 {
	f.t.Helper()
	acked, err := f.Ack(f.t.Context(), tenant, id, sequence)
	require.NoError(f.t, err)
	return acked
}

func (f *fixture) audit() audit.Account {
	f.t.Helper()
	report, err := f.auditor.Run(f.t.Context(), audit.Span{Range: audit.Range{From: 1, To: f.last}}, func(*endpoint.Endpoint) bool { return true })
	require.NoError(f.t, err)
	return report.Endpoints[0]
}

func (f *fixture) alterLog(change func(*jetstream.StreamConfig)) {
	log, err := f.js.Stream(f.t.Context(), streams.Log)
	require.NoError(f.t, err)
	config := log.CachedInfo().Config
	change(&config)
	_, err = f.js.UpdateStream(f.t.Context(), config)
	require.NoError(f.t, err)
}

// expireBelow makes the log drop its oldest events, as retention would.
func (f *fixture) expireBelow(sequence uint64) {
	f.alterLog(func(c *jetstream.StreamConfig) { c.MaxMsgs, c.Discard = int64(f.last-sequence+1), jetstream.DiscardOld })
	f.alterLog(func(c *jetstream.StreamConfig) { c.MaxMsgs, c.MaxAge = -1, 0 })
}

func requireGap(t *testing.T, err error, field, code string, resumeAfter uint64) {
	t.Helper()
	var gap *feed.GapError
	require.ErrorAs(t, err, &gap)
	require.Equal(t, feed.GapError{Field: field, Code: code, ResumeAfter: resumeAfter, Reason: gap.Reason}, *gap)
}
