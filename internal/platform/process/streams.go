package process

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/broker"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

const (
	probeInterval = time.Second
	// ensureEvery is how many probes of the log pass between checks of every stream.
	ensureEvery = 15
	// stuckAfter outlasts an election.
	stuckAfter = 10 * time.Second
)

// A streamKeeper creates the streams that are missing, and knows whether the log answers.
type streamKeeper struct {
	nats     *broker.Broker
	settings streams.Settings
	log      *slog.Logger
	fault    *backoff.Fault
	prepared chan struct{}
	// stuck is since when the server in use has had no answers, or zero.
	stuck time.Time
}

func newStreamKeeper(nats *broker.Broker, settings streams.Settings, log *slog.Logger) *streamKeeper {
	return &streamKeeper{
		nats: nats, settings: settings, log: log,
		fault: backoff.NewFault(log, "use JetStream"), prepared: make(chan struct{}),
	}
}

// run returns an error only for streams that are unusable at start-up. Later,
// the same fault makes the process unready: stopping would not mend it.
func (k *streamKeeper) run(ctx context.Context) error {
	var left streams.Plan
	var fatal error
	if backoff.Until(ctx, k.fault, func() (err error) {
		if left, err = k.ensure(ctx); errors.Is(err, streams.ErrIncompatible) {
			fatal = err
			return nil
		}
		k.leaveIfStuck(err)
		return err
	}) != nil || fatal != nil {
		return fatal
	}
	for _, change := range left {
		k.log.Warn("a stream differs from the settings and was left as it is; `ledgerhook streams apply` changes it",
			"stream", change.Stream, "differences", fmt.Sprint(change.Differences))
	}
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
		}
	}
	return nil
}

// leaveIfStuck moves to another server. One that is cut off from its cluster
// still answers pings, so the client would stay with it for good.
func (k *streamKeeper) leaveIfStuck(err error) {
	switch nc := k.nats.Conn; {
	case err == nil || errors.Is(err, streams.ErrIncompatible) || !nc.IsConnected() || len(nc.Servers()) < 2:
		k.stuck = time.Time{}
	case k.stuck.IsZero():
		k.stuck = time.Now()
	case time.Since(k.stuck) > stuckAfter:
		k.log.Warn("JetStream does not answer through this server; trying another", "server", nc.ConnectedAddr())
		k.stuck = time.Time{}
		_ = nc.ForceReconnect() // it fails only if the connection is closed
	}
}

func (k *streamKeeper) ensure(ctx context.Context) (streams.Plan, error) {
	if !k.nats.Conn.IsConnected() {
		return nil, errAway
	}
	if err := k.nats.Probe(ctx); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, 2*store.RequestTimeout)
	defer cancel()
	return streams.Ensure(ctx, k.nats.JetStream, k.settings)
}

var errAway = errors.New("not connected to NATS")

func (k *streamKeeper) available() error {
	if !k.nats.Conn.IsConnected() {
		return errAway
	}
	select {
	case <-k.prepared:
		return nil
	default:
		return errors.New("the streams are not ready")
	}
}

func (k *streamKeeper) ready() error {
	if err := k.fault.Err(); err != nil {
		return err
	}
	return k.available()
}
