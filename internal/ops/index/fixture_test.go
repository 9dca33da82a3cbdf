package index_test

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/metric/noop"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/ops/index"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

// A fixture is streams with the endpoint "ep" of the tenant "a", and their index once it has been opened.
type fixture struct {
	*index.Index
	t        testing.TB
	js       jetstream.JetStream
	registry *endpoint.Registry
	// began is the time from which the records' times are counted.
	began time.Time
	// stop ends Run, and closes the file.
	stop func()
	log  logBuffer
	pace index.Pace
}

// A logBuffer is what the index has logged.
type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}

func (f *fixture) rebuilds() int { return strings.Count(f.log.String(), "building the index again") }

// configure changes a stream's settings, and returns the stream.
func (f *fixture) configure(name string, change func(*jetstream.StreamConfig)) jetstream.Stream {
	stream, err := f.js.Stream(f.t.Context(), name)
	require.NoError(f.t, err)
	config := stream.CachedInfo().Config
	change(&config)
	stream, err = f.js.UpdateStream(f.t.Context(), config)
	require.NoError(f.t, err)
	return stream
}

func newFixture(t testing.TB) *fixture {
	t.Helper()
	js := testbed.Streams(t, streams.Settings{})
	f := &fixture{t: t, js: js, registry: endpoint.NewRegistry(js), began: time.Now().UTC().Add(-time.Minute)}
	f.addEndpoint("ep", "a")
	return f
}

func (f *fixture) addEndpoint(id, tenant string, types ...string) {
	require.NoError(f.t, f.registry.Create(f.t.Context(), &endpoint.Endpoint{ID: id, Kind: endpoint.Webhook, Tenant: tenant},
		endpoint.Creation{Subscription: endpoint.Subscription{Active: true, Events: types}, Backlog: true}))
}

func (f *fixture) dependencies() index.Dependencies {
	return index.Dependencies{
		JetStream: f.js, Registry: f.registry, Entries: new(eventlog.Cache), Log: slog.New(slog.NewTextHandler(&f.log, nil)), Meter: noop.Meter{},
		Pace: f.pace,
	}
}

func (f *fixture) open(dir string) {
	x, err := index.Open(f.dependencies(), dir)
	require.NoError(f.t, err)
	f.Index, f.stop = x, func() { assert.NoError(f.t, x.Close()) }
	f.t.Cleanup(f.stop)
}

// run opens the index, and returns once that has caught up.
func (f *fixture) run(dir string) {
	f.open(dir)
	f.follow()
	f.sync()
}

// follow starts Run on the open index.
func (f *fixture) follow() {
	ctx, cancel := context.WithCancel(f.t.Context())
	var running sync.WaitGroup
	x, closeFile := f.Index, f.stop
	running.Go(func() { x.Run(ctx) })
	f.stop = func() {
		cancel()
		running.Wait()
		closeFile()
	}
	f.t.Cleanup(f.stop)
}

// catchUp runs the open index only until it has the streams' new messages.
func (f *fixture) catchUp() {
	ctx, cancel := context.WithCancel(f.t.Context())
	var running sync.WaitGroup
	defer running.Wait()
	defer cancel()
	running.Go(func() { f.Run(ctx) })
	require.NoError(f.t, f.SyncRecent(ctx, testbed.Timeout))
}

func (f *fixture) sync() { require.NoError(f.t, f.Sync(f.t.Context(), testbed.Timeout)) }

// publish returns the first attempt of a new event, whose transaction_id is "txn_" and its id.
func (f *fixture) publish(tenant, eventType, id string) *attempt.Retry {
	ack, err := f.js.Publish(f.t.Context(), streams.EventSubject(tenant, eventType),
		fmt.Appendf(nil, `{"specversion":"1.0","source":"test","id":%q,"type":%q,"data":{"transaction_id":%q}}`, id, eventType, "txn_"+id))
	require.NoError(f.t, err)
	msg, err := store.NewStream(f.js, streams.Log).Get(f.t.Context(), ack.Sequence)
	require.NoError(f.t, err)
	entry, err := eventlog.Read(msg)
	require.NoError(f.t, err)
	return attempt.FirstAttempt(entry, "")
}

// A result is the part of a record that a test chooses. Without a number no request was made.
type result struct {
	state               attempt.State
	number, second      int
	replay              string
	onlyMissing, unowed bool
}

func (f *fixture) recordOf(e *attempt.Retry, with result) *attempt.Record {
	r := e.End("ep", with.state, "")
	r.Number, r.Status, r.Time = with.number, 500+with.number, f.began.Add(time.Duration(with.second)*time.Second)
	r.Replay, r.OnlyMissing, r.Unowed = with.replay, with.onlyMissing, with.unowed
	if r.Replay != "" {
		r.Cause = attempt.Replay
	}
	if r.State == attempt.Waiting {
		r.Next = r.Time.Add(time.Hour)
	}
	return r
}

func (f *fixture) store(records ...*attempt.Record) {
	_, err := attempt.NewLog(f.js).Append(f.t.Context(), records)
	require.NoError(f.t, err)
}

// record stores each result in a message of its own, in the order given.
func (f *fixture) record(e *attempt.Retry, results ...result) {
	for _, with := range results {
		f.store(f.recordOf(e, with))
	}
}

func (f *fixture) delivery(e *attempt.Retry) index.Delivery {
	f.sync()
	found, err := f.DeliveriesOf(e.Sequence, "ep")
	require.NoError(f.t, err)
	require.Len(f.t, found, 1)
	return found[0]
}

func (f *fixture) standings() map[string]index.Standing {
	standings, err := f.Standings()
	require.NoError(f.t, err)
	return standings
}

func (f *fixture) deliveries() []index.Delivery {
	page, _, err := f.Deliveries([]string{"ep"}, index.Filter{}, index.Cursor{}, 1000)
	require.NoError(f.t, err)
	return page
}
