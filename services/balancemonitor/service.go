// Package balancemonitor folds the log into balances, and publishes the alerts of the monitors that watch them.
//
// Any number of replicas may run. One of them folds, and another takes over when the log advances and the balances
// do not. If two fold at once, they waste work but do no harm.
package balancemonitor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace/noop"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/balances/keyindex"
	"github.com/ledgerhook/ledgerhook/internal/balances/monitor"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/ops/capacity"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/process"
	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/pkg/publisher"
	"github.com/ledgerhook/ledgerhook/streams"
)

// stalledAfter is how long pending work may make no progress before a standby replica takes over.
const stalledAfter = 3 * time.Second

// Config is the service's settings.
type Config struct {
	// Horizon is how long a transaction is remembered, and so counted once.
	Horizon settings.Duration `env:"BALANCE_HORIZON, default=7d"`
	// Dir is the folder of the local index of transactions. By default the index is in the data folder or, if there is
	// none, in temporary files.
	Dir string `env:"BALANCE_DIR"`
	// VolumeSize is the size of Dir's volume, for the forecast, where the file system does not show it.
	VolumeSize settings.Size `env:"BALANCE_VOLUME_SIZE"`
}

// Validate implements settings.Validator.
func (c *Config) Validate() error {
	if time.Duration(c.Horizon) < time.Second {
		return settings.Invalid("BALANCE_HORIZON", "is less than 1s")
	}
	return nil
}

// Warnings implements settings.Warner.
func (c *Config) Warnings() []string {
	horizon := time.Duration(c.Horizon)
	if horizon >= time.Hour {
		return nil
	}
	return []string{fmt.Sprintf("LEDGERHOOK_BALANCE_HORIZON is %s, so a transaction that is published again after that counts twice in its balances%s",
		settings.InWords(horizon), settings.MonthsHint(horizon))}
}

type service struct {
	*process.Process
	horizon   time.Duration
	events    *store.Stream
	balances  *balance.Store
	monitors  *monitor.Store
	aside     *eventlog.Aside
	publisher *publisher.Publisher
	fault     *backoff.Fault
	alerts    metric.Int64Counter
	keys      *keyindex.Index
	tasks     *taskReporter
	doubt     doubt

	// singlyThrough is the last sequence of a commit that was too large. Up to there, each event is committed alone.
	singlyThrough uint64

	// replicas are the NATS servers whose balances were verified, without those that have been away since.
	// It is nil unless the stream is replicated.
	replicas []string
	// replicaCount is how many there should be.
	replicaCount int
	// replicasDue is when to look for a server that has come back.
	replicasDue time.Time
}

// Run folds the log until ctx ends. It has no work to finish on shutdown, because the next replica redoes whatever
// was not committed.
func Run(ctx context.Context, p *process.Process, config *Config) error {
	s, err := newService(p, config)
	if err != nil {
		return err
	}
	dir := config.Dir
	if dir == "" && p.DataDir != "" {
		dir = filepath.Join(p.DataDir, "balances")
	}
	s.keys, err = keyindex.Open(keyindex.Config{Dir: dir, Name: "LEDGERHOOK_BALANCE_DIR", Log: p.Log})
	if err != nil {
		return err
	}
	defer s.keys.Close()
	if !p.WaitForStreams(ctx) {
		return nil
	}
	stopReporting, err := capacity.ReportBalances(p.JetStream.Conn(), capacity.Local{Dir: dir, Bytes: s.keys.Room, VolumeSize: int64(config.VolumeSize), Keep: s.horizon})
	if err != nil {
		return err
	}
	defer stopReporting()
	s.showLongStart(ctx)
	p.SetReadiness(func() error { return cmp.Or(s.fault.Err(), s.tasks.err()) })
	s.takeTurns(ctx)
	return nil
}

// takeTurns folds or stands by until ctx ends.
func (s *service) takeTurns(ctx context.Context) {
	for pauses := (backoff.Exponential{}); ctx.Err() == nil; {
		began := time.Now()
		switch err := s.fold(ctx); {
		case errors.Is(err, errBeginAgain):
		case errors.Is(err, store.ErrConflict):
			s.standBy(ctx)
		case ctx.Err() == nil:
			s.fault.Report(err)
			if time.Since(began) > 2*store.RequestTimeout {
				pauses = backoff.Exponential{}
			}
			pauses.Wait(ctx)
		}
	}
}

func newService(p *process.Process, config *Config) (*service, error) {
	s := &service{
		Process: p, horizon: time.Duration(config.Horizon), events: store.NewStream(p.JetStream, streams.Log),
		balances: balance.NewStore(p.JetStream), monitors: monitor.NewStore(p.JetStream), fault: backoff.NewFault(p.Log, "fold balances"),
	}
	s.tasks = &taskReporter{log: p.Log, balances: s.balances}
	var err error
	if s.aside, err = eventlog.NewAside(p.JetStream, p.Log, p.Meter); err != nil {
		return nil, err
	}
	// An alert carries the trace of its cause, which a span of the publisher's would replace.
	if s.publisher, err = publisher.New(p.JetStream.Conn(), publisher.Config{TracerProvider: noop.NewTracerProvider(), Timeout: 10 * time.Second}); err != nil {
		return nil, err
	}
	if s.alerts, err = p.Meter.Int64Counter("ledgerhook.alerts", metric.WithDescription("Alerts that balance monitors have published.")); err != nil {
		return nil, fmt.Errorf("create metric: %w", err)
	}
	s.alerts.Add(context.Background(), 0)
	return s, nil
}

// standBy returns when there is work that no other replica is doing, or ctx ends. Meanwhile it keeps the local index
// up to date, so that taking over is quick.
func (s *service) standBy(ctx context.Context) {
	s.Log.Debug("the balances have another writer; standing by")
	var revision uint64
	for moved := time.Now(); time.Since(moved) < stalledAfter && backoff.Sleep(ctx, stalledAfter/6); {
		head, err := s.balances.Head(ctx)
		var progress balance.Progress
		if err == nil {
			progress, err = s.balances.Progress(ctx)
		}
		var notFilled error
		if err == nil {
			notFilled = s.tasks.run(ctx, func(report func(balance.Task)) error { return s.balances.FillIndex(ctx, head, s.keys, report) })
		}
		if errors.Is(notFilled, store.ErrConflict) {
			notFilled = nil
		}
		if ctx.Err() == nil {
			s.fault.Report(cmp.Or(err, notFilled))
		}
		if errors.Is(notFilled, balance.ErrRecordsLost) {
			s.noteDoubt(notFilled, head)
			return
		}
		isDone := head.Outbox == 0 && progress.Sequence == progress.LogSequence && !head.NeedsMigration()
		if err != nil || head.Revision != revision || isDone {
			revision, moved = head.Revision, time.Now()
		}
	}
}
