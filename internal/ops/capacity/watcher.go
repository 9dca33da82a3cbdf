package capacity

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"sync"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/ops/forecast"
)

const (
	// interval is the pause between two measurements, unless a caller asks for one. There are never two within minInterval.
	interval, minInterval = 30 * time.Second, 200 * time.Millisecond
	// measureTimeout allows for the first measurement, which reads the log's history.
	measureTimeout = time.Minute
	// Current waits up to freshWait for a new measurement, or up to firstWait if it has no other.
	freshWait, firstWait = 500 * time.Millisecond, 5 * time.Second
	// An Outlook stands in for failed measurements until it is staleAfter old.
	staleAfter = 5 * time.Minute
	// warnAgainAfter is the pause between two warnings about one store.
	warnAgainAfter = time.Hour
)

// Dependencies are all that a Watcher uses outside itself.
type Dependencies struct {
	JetStream jetstream.JetStream
	Log       *slog.Logger
	// DataDir and ServerLimit describe the embedded server. DataDir is empty if there is none.
	DataDir     string
	ServerLimit func() int64
	// IndexDir is empty if the index is in a temporary file.
	IndexDir string
	// IndexUsage returns the size of the index, and the share of the log that it has so far.
	IndexUsage func() (bytes int64, built float64)
	// ChangesLimit is the size at which the record of changes is full.
	ChangesLimit int64
}

// A Watcher keeps an Outlook current, and logs a warning when little time is left. It is safe for concurrent use.
type Watcher struct {
	deps     Dependencies
	config   Config
	monitors []*url.URL
	client   *http.Client
	wake     chan struct{}

	// Only Run uses these.
	history      forecast.History
	trends       map[string]*forecast.Trend
	compressions map[string]compression
	warned       map[string]time.Time

	mu      sync.Mutex
	outlook Outlook
	failure error
	// measured is closed, and replaced, after each measurement, also one that fails.
	measured chan struct{}
}

// NewWatcher returns a Watcher, which knows nothing until it is run.
func NewWatcher(deps Dependencies, config Config) (*Watcher, error) {
	monitors, err := config.monitors()
	if err != nil {
		return nil, err
	}
	if deps.DataDir != "" && (len(monitors) > 0 || config.NATSVolume > 0 || config.NATSMemory > 0) {
		deps.Log.Warn("LEDGERHOOK_NATS_MONITOR_URL, _NATS_VOLUME_SIZE and _NATS_MEMORY_SIZE are ignored, because the embedded server is measured directly")
	}
	return &Watcher{
		deps: deps, config: config, monitors: monitors, client: newMonitorClient(), wake: make(chan struct{}, 1),
		compressions: map[string]compression{}, warned: map[string]time.Time{},
		failure: errors.New("nothing has been measured yet"), measured: make(chan struct{}),
	}, nil
}

// Run measures until ctx ends. The streams must exist.
func (w *Watcher) Run(ctx context.Context) {
	for {
		outlook, err := w.measure(ctx)
		if ctx.Err() != nil {
			return
		}
		if err == nil {
			w.warn(outlook)
		}
		w.publish(outlook, err)
		select {
		case <-ctx.Done():
			return
		case <-w.wake:
		case <-time.After(interval):
		}
	}
}

func (w *Watcher) publish(outlook Outlook, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.failure = err
	if err == nil {
		w.outlook = outlook
	}
	select {
	case <-w.wake: // whoever asked is served by this measurement
	default:
	}
	close(w.measured)
	w.measured = make(chan struct{})
}

// Latest returns the last measurement without waiting. If that is too old, the Outlook has only a Problem.
func (w *Watcher) Latest() Outlook {
	w.mu.Lock()
	defer w.mu.Unlock()
	if time.Since(w.outlook.Time) < staleAfter {
		return w.outlook
	}
	if w.failure == nil {
		return Outlook{Problem: fmt.Sprintf("nothing has been measured for %s", staleAfter)}
	}
	return Outlook{Problem: w.failure.Error()}
}

// Current is like Latest, but first asks for a new measurement, and waits a moment for it.
func (w *Watcher) Current(ctx context.Context) Outlook {
	w.mu.Lock()
	age, measured := time.Since(w.outlook.Time), w.measured
	w.mu.Unlock()
	if age < minInterval {
		return w.Latest()
	}
	wait := freshWait
	if age >= staleAfter {
		wait = firstWait
	}
	select {
	case w.wake <- struct{}{}:
	default:
	}
	select {
	case <-measured:
	case <-time.After(wait):
	case <-ctx.Done():
	}
	return w.Latest()
}

func (w *Watcher) warn(outlook Outlook) {
	for _, s := range outlook.Stores {
		if !s.IsShort() || time.Since(w.warned[s.Name]) < warnAgainAfter {
			continue
		}
		w.warned[s.Name] = time.Now()
		w.deps.Log.Warn("a store is full, or will be soon at the present rate; 'ledgerhook status' has the figures",
			"store", s.Name, "days_left", s.Days(), "used_bytes", s.Used, "limit_bytes", s.Limit, "limit", s.Note)
	}
}
