package source

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

const (
	// leaseTime is how long a record must stay unchanged before another replica takes over.
	leaseTime = 5 * time.Second
	// standbyPoll is how often a replica without the lease reads the record.
	standbyPoll = 250 * time.Millisecond
	// The pause after a failure grows to maxPause. Each new try makes PostgreSQL decode its WAL again.
	minPause, maxPause = 100 * time.Millisecond, 4 * time.Second
)

// Config describes one source to a Runner.
type Config struct {
	Name Name
	// Target names the database, without any secret. Replicas must agree on it.
	Target    string
	JetStream jetstream.JetStream
	Log       *slog.Logger
	// OwnsServer is set if NATS is embedded in this process. A lease that is found at the
	// start is then left over from a crash, and there is no need to wait for its end.
	OwnsServer bool
	// Work reads the database until ctx ends or something fails. It is called again
	// after each failure, with a new Session.
	Work func(ctx context.Context, s *Session) error
}

// A Runner does a source's work whenever no other replica does.
type Runner struct {
	config  Config
	id      string
	records *Store
	events  *store.Stream

	mu sync.Mutex
	// notReady is nil while this replica or another is working.
	notReady error
	// logged is the failure that the log has last been told of, at loggedAt.
	logged   string
	loggedAt time.Time
}

var errStarting = errors.New("starting")

// NewRunner returns a Runner that has not started.
func NewRunner(config Config) *Runner {
	config.Log = config.Log.With("source", config.Name)
	return &Runner{
		config: config, id: rand.Text(), records: NewStore(config.JetStream),
		events: store.NewStream(config.JetStream, streams.Log), notReady: errStarting,
	}
}

// Ready returns nil while the source is working, in this replica or another.
func (r *Runner) Ready() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.notReady != nil {
		return fmt.Errorf("%s: %w", r.config.Name, r.notReady)
	}
	return nil
}

// Run works until ctx ends.
func (r *Runner) Run(ctx context.Context) {
	for pause := minPause; ctx.Err() == nil; pause = min(2*pause, maxPause) {
		s, err := r.acquire(ctx)
		if err == nil {
			began := time.Now()
			err = s.run(ctx)
			if time.Since(began) > QueryTimeout {
				pause = minPause
			}
		}
		switch {
		case ctx.Err() != nil:
		case errors.Is(err, store.ErrConflict):
			r.config.Log.Debug("another replica has the source; standing by")
		default:
			r.report(err)
			backoff.Sleep(ctx, pause)
		}
	}
}

// acquire waits until the lease is free or has expired, and takes it.
func (r *Runner) acquire(ctx context.Context) (*Session, error) {
	var seen uint64
	var seenAt time.Time
	for {
		record, revision, err := r.records.get(ctx, r.config.Name)
		if err != nil {
			return nil, err
		}
		if revision != seen {
			seen, seenAt = revision, time.Now()
		}
		leftOver := r.config.OwnsServer
		r.config.OwnsServer = false
		if record.Holder == "" || record.Holder == r.id || leftOver || time.Since(seenAt) > leaseTime {
			return r.begin(ctx, record, revision)
		}
		switch {
		case record.Target != r.config.Target:
			r.report(fmt.Errorf("this replica is set to read %s, but another is reading %s; an installation has only one %s source",
				r.config.Target, record.Target, r.config.Name))
		case record.Report.Error != "":
			r.setReadiness(errors.New(record.Report.Error))
		case record.Report.State == Starting:
			r.setReadiness(errStarting)
		default:
			r.report(nil)
		}
		if !backoff.Sleep(ctx, standbyPoll) {
			return nil, ctx.Err()
		}
	}
}

func (r *Runner) begin(ctx context.Context, record Record, revision uint64) (*Session, error) {
	if record.Token == "" {
		log, err := r.events.Info(ctx)
		if err != nil {
			return nil, err
		}
		record = Record{Token: rand.Text(), Sequence: log.State.LastSeq, Stored: log.State.LastTime, Report: Report{CaughtUp: time.Now().UTC()}}
	}
	record.Holder, record.Target, record.Report.State = r.id, r.config.Target, Starting
	s := &Session{Log: r.config.Log, runner: r, record: record, revision: revision}
	return s, s.write(ctx)
}

func (r *Runner) setReadiness(err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.notReady = err
}

// report sets the readiness, and logs a failure when it begins, changes or ends.
func (r *Runner) report(err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.notReady = err
	switch {
	case err == nil && r.logged != "":
		r.logged = ""
		r.config.Log.Info("the source is working again")
	case err != nil && (r.logged == "" || (r.logged != err.Error() && time.Since(r.loggedAt) > leaseTime)):
		r.logged, r.loggedAt = err.Error(), time.Now()
		r.config.Log.Error("the source is failing, and will keep trying", "error", err)
	}
}
