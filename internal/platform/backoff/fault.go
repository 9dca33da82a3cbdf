package backoff

import (
	"fmt"
	"log/slog"
	"sync"
	"time"
)

const (
	// logAfter is how long work must keep failing before that is worth a line in the log.
	logAfter = 3 * time.Second
	// memory is how long a failure counts. Work that still fails says so again
	// sooner, and work that was given up no longer matters.
	memory = 20 * time.Second
)

// A Fault tracks whether some work is failing. It logs once when the failure
// has lasted, and once when it ends. It is safe for concurrent use.
type Fault struct {
	log  *slog.Logger
	work string

	mu     sync.Mutex
	err    error
	since  time.Time
	latest time.Time
	logged bool
}

// NewFault returns a Fault for the work, which is named like "record attempts".
func NewFault(log *slog.Logger, work string) *Fault {
	return &Fault{log: log, work: work}
}

// Report notes how the work went just now.
func (f *Fault) Report(err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	switch {
	case err == nil && f.logged:
		f.logged = false
		f.log.Info("working again", "work", f.work, "after", time.Since(f.since).Round(time.Second).String())
	case err != nil && f.err == nil:
		f.since = time.Now()
	case err != nil && !f.logged && time.Since(f.since) >= logAfter:
		f.logged = true
		f.log.Warn("failing; will keep trying", "work", f.work, "error", err)
	}
	f.err, f.latest = err, time.Now()
}

// Err returns the latest failure, or nil if the work has succeeded since.
func (f *Fault) Err() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.err == nil || time.Since(f.latest) > memory {
		return nil
	}
	return fmt.Errorf("cannot %s: %w", f.work, f.err)
}
