package delivery_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	metricnoop "go.opentelemetry.io/otel/metric/noop"
	tracenoop "go.opentelemetry.io/otel/trace/noop"

	"github.com/ledgerhook/ledgerhook/internal/delivery"
	"github.com/ledgerhook/ledgerhook/internal/delivery/format"
	"github.com/ledgerhook/ledgerhook/internal/delivery/replay"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/catalogue"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/tenantendpoint"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/vault"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/ops/index"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/damage"
	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
	"github.com/ledgerhook/ledgerhook/streams"
)

// A world is a real NATS server, real engines and the operator's real API, in one process and on a simulated clock.
// Only the receivers are made up. Time passes when every goroutine waits, so an hour takes some seconds.
type world struct {
	t   *testing.T
	ctx context.Context //nolint:containedctx // it is the test's
	// These five are used by each replica that is started.
	config                    delivery.Config
	maxUnfinished, maxStopped int
	memory                    int64
	files                     int
	// adjust, if set, changes each Target that a replica makes.
	adjust   func(*endpoint.Endpoint, *delivery.Target)
	receiver *receiver
	log      logText

	options *server.Options
	server  atomic.Pointer[server.Server]

	// These are the operator's, on a connection of their own.
	js        jetstream.JetStream
	vault     *vault.Vault
	registry  *endpoint.Registry
	endpoints *tenantendpoint.Store
	ops       *operations.Service

	replicas  []*replica
	published int
}

// simulate runs a test in a new world that has no replica yet. Worlds cannot run in parallel, because NATS has global state.
func simulate(t *testing.T, test func(w *world)) {
	t.Helper()
	// NATS's client keeps timers in a sync.Pool, and a timer of one bubble must not be used in another. Two collections empty the pool.
	runtime.GC()
	runtime.GC()
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		w := &world{t: t, ctx: ctx, receiver: &receiver{}, memory: 400 << 20, files: 65536, config: delivery.Config{
			Schedule: endpoint.Schedule{5 * time.Second, 5 * time.Minute}, Timeout: settings.Duration(30 * time.Second), Concurrency: 64, MaxInFlight: 2048,
			FailingAfter: settings.Duration(time.Minute), DisableAfter: settings.Duration(120 * time.Hour), TenantBudget: 256 << 20,
		}}
		w.options = &server.Options{DontListen: true, JetStream: true, StoreDir: t.TempDir(), NoLog: true, NoSigs: true}
		w.startNATS()
		stopOperator := w.startOperator()
		defer func() {
			w.receiver.hangUp()
			for _, r := range w.replicas {
				r.stop()
				assert.Zero(t, r.engine.InUse(), "%s has not given back all that it took", r.name)
			}
			cancel()
			stopOperator()
			w.stopNATS()
			time.Sleep(5 * time.Minute) // for the last timers of NATS
			if t.Failed() {
				t.Log(w.log.tail())
			}
		}()
		test(w)
	})
}

func (w *world) startNATS() {
	s, err := server.NewServer(w.options.Clone())
	require.NoError(w.t, err)
	s.Start()
	require.True(w.t, s.ReadyForConnections(time.Minute))
	w.server.Store(s)
}

func (w *world) stopNATS() {
	if s := w.server.Swap(nil); s != nil {
		// Shutdown would sleep with the streams' locks held, and the simulated clock stands still while anyone waits for a lock.
		require.NoError(w.t, s.ShutdownJetStream())
		s.Shutdown()
		s.WaitForShutdown()
	}
}

func (w *world) startOperator() (stop func()) {
	w.js = w.connect(&link{world: w})
	_, err := streams.Ensure(w.ctx, w.js, streams.Settings{})
	require.NoError(w.t, err)
	w.vault, err = vault.New(vault.Config{Key: "MDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3ODlhYmNkZWY="})
	require.NoError(w.t, err)
	w.registry = endpoint.NewRegistry(w.js)
	w.endpoints = tenantendpoint.NewStore(tenantendpoint.Config{DefaultFormat: format.Standard, Max: 100}, w.js, w.registry, w.vault, catalogue.New(w.js))
	x, err := index.Open(index.Dependencies{
		JetStream: w.js, Registry: w.registry, Entries: new(eventlog.Cache), Log: w.logger("api"), Meter: metricnoop.Meter{},
	}, "")
	require.NoError(w.t, err)
	w.ops = operations.NewService(w.js, w.registry, replay.NewStore(w.js), x, damage.NewWatcher(w.js, nil, w.logger("api")), w.logger("api"))
	var running sync.WaitGroup
	running.Go(func() { x.Run(w.ctx) })
	running.Go(func() { w.ops.AuditContinuously(w.ctx, 10*time.Second) })
	return func() {
		running.Wait()
		require.NoError(w.t, x.Close())
		w.js.Conn().Close()
	}
}

// connect has the options of a real process that matter during an outage.
func (w *world) connect(l *link) jetstream.JetStream {
	nc, err := nats.Connect("", nats.InProcessServer(l), nats.MaxReconnects(-1), nats.ReconnectWait(500*time.Millisecond),
		nats.ReconnectBufSize(-1), nats.SyncQueueLen(2048), nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) {}))
	require.NoError(w.t, err)
	js, err := jetstream.New(nc)
	require.NoError(w.t, err)
	return js
}

// A link is one process's way to NATS, which a test can cut.
type link struct {
	world *world
	down  atomic.Bool
	conn  atomic.Pointer[linkConn]
	// beforeWrite, if set, sees all that the process sends, and may cut the link before it is sent.
	beforeWrite atomic.Pointer[func(data []byte)]
}

type linkConn struct {
	net.Conn
	link *link
}

var errLinkDown = errors.New("the link is down")

// InProcessConn implements nats.InProcessConnProvider.
func (l *link) InProcessConn() (net.Conn, error) {
	s := l.world.server.Load()
	if s == nil || l.down.Load() {
		return nil, errLinkDown
	}
	inner, err := s.InProcessConn()
	if err != nil {
		return nil, err
	}
	conn := &linkConn{Conn: inner, link: l}
	l.conn.Store(conn)
	return conn, nil
}

func (c *linkConn) Write(data []byte) (int, error) {
	if watch := c.link.beforeWrite.Load(); watch != nil {
		(*watch)(data)
	}
	return c.Conn.Write(data)
}

func (l *link) cut() {
	l.down.Store(true)
	_ = l.conn.Load().Close()
}

func (l *link) restore() { l.down.Store(false) }

// A replica is one process that runs the engine for tenants' endpoints.
type replica struct {
	name    string
	engine  *delivery.Engine
	link    *link
	crashed atomic.Bool
	cancel  context.CancelFunc
	ended   chan struct{}
}

func (w *world) start() *replica {
	r := &replica{name: fmt.Sprint("replica ", len(w.replicas)+1), link: &link{world: w}, ended: make(chan struct{})}
	js, config := w.connect(r.link), w.config
	deps := delivery.Dependencies{
		JetStream: js, Registry: endpoint.NewRegistry(js), Replays: replay.NewStore(js), Entries: new(eventlog.Cache),
		Memory: w.memory, Files: w.files,
		Transport: &transport{receiver: w.receiver, from: r}, Log: w.logger(r.name), Traces: tracenoop.NewTracerProvider(), Meter: metricnoop.Meter{},
	}
	endpoints := delivery.Endpoints{Kind: endpoint.Webhook, Resolve: func(e *endpoint.Endpoint) (*delivery.Target, error) {
		target, err := delivery.TenantTarget(e, w.vault, &config)
		if err == nil && w.adjust != nil {
			w.adjust(e, target)
		}
		return target, err
	}}
	var err error
	r.engine, err = delivery.New(deps, config, endpoints.WithMaxUnfinished(w.maxUnfinished).WithMaxStopped(w.maxStopped))
	require.NoError(w.t, err)
	var ctx context.Context
	ctx, r.cancel = context.WithCancel(w.ctx)
	go func() {
		defer close(r.ended)
		defer js.Conn().Close()
		r.engine.Run(ctx)
	}()
	w.replicas = append(w.replicas, r)
	return r
}

// stop is what SIGTERM does. It returns when the replica has ended.
func (r *replica) stop() {
	r.cancel()
	<-r.ended
}

// crash is what kill -9 does: from this instant, nothing that the replica does reaches NATS or a receiver.
func (r *replica) crash() {
	r.crashed.Store(true)
	r.link.cut()
	r.cancel()
}

// crashBefore makes the replica crash just before it would send NATS anything that contains the text.
func (r *replica) crashBefore(text string) {
	r.link.beforeWrite.Store(new(func(data []byte) {
		if strings.Contains(string(data), text) {
			r.crash()
		}
	}))
}

// logText is what the replicas and the API have logged.
type logText struct {
	mu   sync.Mutex
	text strings.Builder
}

func (w *world) logger(name string) *slog.Logger {
	return slog.New(slog.NewTextHandler(&w.log, &slog.HandlerOptions{Level: slog.LevelDebug})).With("process", name)
}

func (l *logText) Write(line []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(line)
}

func (l *logText) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

func (l *logText) tail() string {
	text := l.String()
	return text[max(0, len(text)-50_000):]
}
