package backoff

import (
	"fmt"
	"log/slog"
	"sync"
	"time"
)

const (
	// logAfter is how long work must keep failing before a warning is logged.
	logAfter = 3 * time.Second
	// failureExpiry is how long Err keeps returning a failure. Work that is still failing reports again sooner
	// than this, and the failure of work that was abandoned no longer matters.
	failureExpiry = 20 * time.Second
)

// A Fault tracks whether some work is failing. It logs once when the work has been failing for logAfter, and once
// more when the work succeeds again. It is safe for concurrent use.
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

// Report records the result of the latest try of the work. A nil err means success.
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

// Err returns the latest failure. It returns nil if the work has succeeded since, or if the failure is older than
// failureExpiry.
func (f *Fault) Err() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.err == nil || time.Since(f.latest) > failureExpiry {
		return nil
	}
	return fmt.Errorf("cannot %s: %w", f.work, f.err)
}
