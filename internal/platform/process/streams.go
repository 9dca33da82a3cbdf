package process

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/broker"
	"github.com/ledgerhook/ledgerhook/internal/platform/damage"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

const (
	probeInterval = time.Second
	// ensureEvery is how many probes of the event log pass between two checks of all the streams.
	ensureEvery = 15
	// stuckAfter is how long JetStream may fail through one server before we try another. It is longer than a
	// leader election takes.
	stuckAfter = 10 * time.Second
	// hungAfter is how long the embedded server may fail to respond before the process fails its liveness probe.
	hungAfter = time.Minute
	// firstCheckTime is how long the start waits for the first check for damage to succeed.
	firstCheckTime = 20 * time.Second
)

// A streamKeeper creates the streams that are missing, and keeps track of whether the event log responds.
type streamKeeper struct {
	nats     *broker.Broker
	settings streams.Settings
	log      *slog.Logger
	fault    *backoff.Fault
	watcher  *damage.Watcher
	prepared chan struct{}
	// silentSince is when the embedded server stopped responding, in Unix seconds. It is 0 while it responds.
	silentSince atomic.Int64
	// stuckSince is when JetStream requests through the current server began to fail. It is zero while they
	// succeed.
	stuckSince time.Time
}

func newStreamKeeper(nats *broker.Broker, settings streams.Settings, log *slog.Logger) *streamKeeper {
	return &streamKeeper{
		nats: nats, settings: settings, log: log,
		fault: backoff.NewFault(log, "use JetStream"), prepared: make(chan struct{}),
		watcher: damage.NewWatcher(nats.JetStream, nats.Folder(), log),
	}
}

// run creates the missing streams, and then keeps checking them until ctx ends. It returns an error only if the
// streams are unusable at start-up. If they become unusable later, the process only fails readiness, because
// stopping would not fix them. Before any service uses the streams, run calls useCommit with the server's limit on an
// atomic batch, and returns its error.
func (k *streamKeeper) run(ctx context.Context, useCommit func(maxCommit int) error) error {
	var left streams.Plan
	var fatal error
	interrupted := backoff.Until(ctx, k.fault, func() (err error) {
		left, err = k.ensure(ctx)
		// A cluster's nodes disagree for a moment while other processes create the streams, so ask a cluster twice.
		if errors.Is(err, streams.ErrIncompatible) && k.nats.Conn.ConnectedClusterName() != "" && backoff.Sleep(ctx, probeInterval) {
			left, err = k.ensure(ctx)
		}
		if errors.Is(err, streams.ErrIncompatible) {
			fatal = err
			return nil
		}
		k.leaveIfStuck(err)
		return err
	})
	if interrupted != nil || fatal != nil {
		return fatal
	}
	for _, change := range left {
		k.log.Warn("a stream differs from the settings and was left as it is; `ledgerhook streams apply` changes it, with --force if that drops data",
			"stream", change.Stream, "differences", fmt.Sprint(change.Differences))
	}
	if err := useCommit(k.nats.MaxCommit(ctx)); err != nil {
		return err
	}
	k.reportLimits(ctx)
	k.checkForDamage(ctx)
	close(k.prepared)

	events := store.NewStream(k.nats.JetStream, streams.Log)
	var err error
	for probes := 1; backoff.Sleep(ctx, probeInterval); probes++ {
		if err != nil || probes%ensureEvery == 0 {
			_, err = k.ensure(ctx)
		}
		if err == nil {
			_, err = events.Info(ctx)
		}
		if ctx.Err() == nil {
			k.fault.Report(err)
			k.leaveIfStuck(err)
			k.noteSilence(err)
		}
	}
	return nil
}

// reportLimits logs each limit of an external server that changes what Ledgerhook does.
func (k *streamKeeper) reportLimits(ctx context.Context) {
	if k.nats.IsEmbedded() {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, 2*store.RequestTimeout)
	defer cancel()
	plan, err := streams.NewPlan(ctx, k.nats.JetStream, k.settings)
	if err != nil {
		return // the next check of the streams reports it, if it lasts
	}
	for _, limit := range k.nats.Limits(ctx, plan) {
		if limit.Effect != "" {
			k.log.Warn("NATS has a limit below what Ledgerhook would use", "limit", limit.Name, "value", limit.Value, "effect", limit.Effect)
		}
	}
}

// checkForDamage comes before any service starts, so that none uses a stream that must be stopped. A check that
// cannot be finished, as when a replica is down, does not keep the process from starting.
func (k *streamKeeper) checkForDamage(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, firstCheckTime)
	defer cancel()
	_ = backoff.Until(ctx, backoff.NewFault(k.log, "check the streams for damage"), func() error { return k.watcher.Check(ctx) })
}

func (k *streamKeeper) watch(ctx context.Context) {
	select {
	case <-k.prepared:
		k.watcher.Run(ctx)
	case <-ctx.Done():
	}
}

// markAtStop records how far the streams reach after the services' last writes.
func (k *streamKeeper) markAtStop(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*time.Second)
	defer cancel()
	if k.ready() != nil {
		return
	}
	if err := k.watcher.Check(ctx); err != nil {
		k.log.Warn("the ends of the streams could not be marked before stopping", "error", err)
	}
}

func (k *streamKeeper) noteSilence(err error) {
	if k.nats.Folder() == nil || !errors.Is(err, context.DeadlineExceeded) || k.nats.Writable() != nil {
		k.silentSince.Store(0)
		return
	}
	k.silentSince.CompareAndSwap(0, time.Now().Unix())
}

// alive returns an error if only a restart of the process can help.
func (k *streamKeeper) alive() error {
	if since := k.silentSince.Load(); since != 0 && time.Since(time.Unix(since, 0)) > hungAfter {
		return fmt.Errorf("the embedded NATS server has not responded for more than %s", hungAfter)
	}
	return k.nats.Alive()
}

// whyStarting is the error for a process whose services have not all started.
func (k *streamKeeper) whyStarting() error { return cmp.Or(k.watcher.Stopped(), errStarting) }

// leaveIfStuck reconnects to another server once JetStream requests have been failing for stuckAfter. A server
// that is cut off from its cluster still responds to pings, so the client would otherwise stay connected to it
// forever.
func (k *streamKeeper) leaveIfStuck(err error) {
	switch nc := k.nats.Conn; {
	case err == nil || errors.Is(err, streams.ErrIncompatible) || !nc.IsConnected() || len(nc.Servers()) < 2:
		k.stuckSince = time.Time{}
	case k.stuckSince.IsZero():
		k.stuckSince = time.Now()
	case time.Since(k.stuckSince) > stuckAfter:
		k.log.Warn("JetStream does not answer through this server; trying another", "server", nc.ConnectedAddr())
		k.stuckSince = time.Time{}
		_ = nc.ForceReconnect() // it fails only if the connection is closed
	}
}

func (k *streamKeeper) ensure(ctx context.Context) (streams.Plan, error) {
	if !k.nats.Conn.IsConnected() {
		return nil, errNotConnected
	}
	if err := k.nats.Probe(ctx); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, 2*store.RequestTimeout)
	defer cancel()
	return streams.Ensure(ctx, k.nats.JetStream, k.settings)
}

var errNotConnected = errors.New("not connected to NATS")

func (k *streamKeeper) available() error {
	if !k.nats.Conn.IsConnected() {
		return cmp.Or(k.nats.Writable(), errNotConnected)
	}
	select {
	case <-k.prepared:
		return nil
	default:
		return errors.New("the streams are not ready")
	}
}

func (k *streamKeeper) ready() error {
	return cmp.Or(k.nats.Writable(), k.fault.Err(), k.available(), k.nats.Trouble())
}
