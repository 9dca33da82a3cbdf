package source

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"time"

	"github.com/go-json-experiment/json"

	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

const (
	// SaveEvery is how often a source should call Save.
	SaveEvery = time.Second
	// renewAfter is the age at which the lease is renewed if no Save has done it.
	renewAfter = 2 * time.Second
)

// A Session is one replica's time as the holder of a source's lease. It ends at
// the first error, and the next one finds out from the log what was stored.
type Session struct {
	Log    *slog.Logger
	runner *Runner

	mu       sync.Mutex
	record   Record
	revision uint64
	// written is when the last successful write of the record began.
	written time.Time
}

// run does the work while it keeps the lease, and then gives the lease up.
func (s *Session) run(ctx context.Context) error {
	working, stop := context.WithCancelCause(ctx)
	var renewing sync.WaitGroup
	renewing.Go(func() {
		for backoff.Sleep(working, renewAfter/4) {
			// A write that was cancelled would leave the revision unknown.
			if err := s.renew(context.WithoutCancel(working)); err != nil {
				stop(err)
			}
		}
	})
	err := s.runner.config.Work(working, s)
	err = cmp.Or(context.Cause(working), err)
	stop(nil)
	renewing.Wait()
	if errors.Is(err, store.ErrConflict) {
		return err
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	s.record.Holder, s.record.Report.Error = "", ""
	if ctx.Err() == nil {
		s.record.Report.Error = err.Error()
	}
	_ = s.write(context.WithoutCancel(ctx)) // otherwise the lease expires
	return err
}

// write stores the record unless another replica has. The caller holds s.mu.
func (s *Session) write(ctx context.Context) error {
	began := time.Now()
	s.record.Renewed = began.UTC()
	revision, err := s.runner.records.bucket.Put(ctx, s.runner.config.Name.key(), s.record, s.revision)
	if err != nil {
		return fmt.Errorf("store the source's position: %w", err)
	}
	s.revision, s.written = revision, began
	return nil
}

// renew returns nil only if the lease has most of its time left.
func (s *Session) renew(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Since(s.written) < renewAfter {
		return nil
	}
	return s.write(ctx)
}

// Record returns the record as the session has it now.
func (s *Session) Record() Record {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.record
}

// Update changes the report, which is stored within two seconds.
func (s *Session) Update(change func(*Report)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change(&s.record.Report)
}

// Working says that the source has just got somewhere, so an earlier failure is over.
func (s *Session) Working(state State) {
	s.Update(func(r *Report) { r.State, r.Error = state, "" })
	s.runner.report(nil)
}

// Incident tells the operator of something that needs a look although the source goes on.
func (s *Session) Incident(text string) {
	s.Log.Error(text)
	s.Update(func(r *Report) { r.Incidents, r.Incident, r.IncidentAt = r.Incidents+1, text, time.Now().UTC() })
}

// Save stores the source's checkpoint, which may be nil. By calling it the source
// promises that it will never offer again what it has appended or recovered so far.
func (s *Session) Save(ctx context.Context, checkpoint any) error {
	text, err := json.Marshal(checkpoint)
	if err != nil {
		return fmt.Errorf("encode the checkpoint: %w", err)
	}
	log, err := s.runner.events.Info(ctx)
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.record.Checkpoint, s.record.Sequence, s.record.Stored = text, log.State.LastSeq, log.State.LastTime
	s.record.Disconnected = false
	return s.write(context.WithoutCancel(ctx))
}

// Recover passes on, in order, the mark of each event that the source stored after its
// last Save. It also reports whether the log has lost events from before that Save, as
// it does when it is restored from a backup.
func Recover[Mark any](ctx context.Context, s *Session, found func(Mark) error) (lostEvents bool, err error) {
	record := s.Record()
	from, err := s.runner.events.Relocate(ctx, record.Sequence, record.Stored)
	if err != nil {
		return false, err
	}
	for msg, err := range s.runner.events.Headers().Scan(ctx, ">", from+1) {
		if err != nil {
			return false, err
		}
		text, ours := strings.CutPrefix(msg.Header.Get(markHeader), record.Token)
		if !ours {
			continue
		}
		var mark Mark
		if err := json.Unmarshal([]byte(text), &mark); err != nil {
			return false, fmt.Errorf("read the mark of sequence %d: %w", msg.Sequence, err)
		}
		if err := found(mark); err != nil {
			return false, err
		}
	}
	return from != record.Sequence, nil
}
