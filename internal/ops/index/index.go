// Package index is a projection of the log and the attempt log on local disk, for the queries that streams are too
// slow for: by id, newest first, and by a delivery's current state.
//
// All of its data is derived from the streams. An index that is missing, damaged or built from another log is
// thrown away and built again.
package index

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"runtime/debug"
	"sync"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
	"go.opentelemetry.io/otel/metric"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// layout is the version of the file format. A file of another version is built again.
const layout = 1

// The top-level buckets.
const (
	checkpointBucket = "head"
	eventsBucket     = "events"    // sequence -> Event
	eventIDsBucket   = "event ids" // see ids.go
	checkIDsBucket   = "check ids"
	attemptsBucket   = "attempts"  // sequence of the attempt log -> summary
	endpointsBucket  = "endpoints" // id -> a bucket, see account.go
	replaysBucket    = "replays"   // id -> Progress
)

var errUnusable = errors.New("the index must be built again")

// A BehindError says that the index has not caught up with the streams yet.
type BehindError struct{ Messages uint64 }

func (e *BehindError) Error() string {
	return fmt.Sprintf("the index is catching up, with %d messages to go", e.Messages)
}

// A place identifies a message of a stream by its sequence and the time at which it was stored.
type place struct {
	Sequence uint64    `json:"seq"`
	Stored   time.Time `json:"stored,omitzero"`
}

// A checkpoint says how far the index has read the log and the attempt log, and which layout its file has.
type checkpoint struct {
	Layout   int   `json:"layout"`
	Events   place `json:"events"`
	Attempts place `json:"attempts"`
}

// An Index follows the streams and serves queries about them. It is safe for concurrent use.
type Index struct {
	log      *slog.Logger
	registry *endpoint.Registry
	entries  *eventlog.Cache
	dir      string
	events   *store.Stream
	records  *store.Stream
	attempts *attempt.Log
	aside    *eventlog.Aside
	fault    *backoff.Fault
	wake     chan struct{}

	// Only Run uses these.
	endpoints    *store.Snapshot[endpoint.Endpoint]
	byTenant     map[string][]*endpoint.Endpoint
	expiredBelow uint64
	pruned       time.Time

	// file is read-locked while db is in use, and write-locked to replace db.
	file sync.RWMutex
	db   *bbolt.DB

	mu         sync.Mutex
	checkpoint checkpoint
	damaged    bool
	moved      chan struct{} // closed, and replaced, whenever checkpoint changes
}

// Dependencies are all that an Index uses outside itself. Each is required.
type Dependencies struct {
	JetStream jetstream.JetStream
	Registry  *endpoint.Registry
	Entries   *eventlog.Cache
	Log       *slog.Logger
	Meter     metric.Meter
}

// Open opens the index in the folder dir, or in a temporary file if dir is empty. Run fills it.
func Open(deps Dependencies, dir string) (*Index, error) {
	aside, err := eventlog.NewAside(deps.JetStream, deps.Log, deps.Meter)
	if err != nil {
		return nil, err
	}
	x := &Index{
		log: deps.Log, registry: deps.Registry, entries: deps.Entries, dir: dir,
		events: store.NewStream(deps.JetStream, streams.Log), records: store.NewStream(deps.JetStream, streams.Attempts),
		attempts: attempt.NewLog(deps.JetStream), aside: aside, fault: backoff.NewFault(deps.Log, "update the index"),
		wake: make(chan struct{}, 1), moved: make(chan struct{}),
	}
	err = x.open(false)
	if err != nil && !errors.Is(err, bolterrors.ErrTimeout) {
		err = x.open(true)
	}
	if err != nil {
		return nil, fmt.Errorf("LEDGERHOOK_INDEX_DIR %q: %w", dir, err)
	}
	return x, nil
}

func (x *Index) open(afresh bool) (err error) {
	x.file.Lock()
	defer x.file.Unlock()
	defer x.recoverDamage(&err, debug.SetPanicOnFault(true))
	if x.db != nil {
		_ = x.db.Close() // it is being replaced
		x.db = nil
	}
	dir := x.dir
	if dir == "" {
		if dir, err = os.MkdirTemp("", "ledgerhook-index-"); err != nil {
			return fmt.Errorf("create a temporary folder for the index: %w", err)
		}
		defer os.RemoveAll(dir) // the open file lives on, and a crash leaves nothing behind
	}
	path := filepath.Join(dir, "index.db")
	if afresh {
		_ = os.Remove(path) // if this failure matters, bbolt.Open fails too
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return fmt.Errorf("create the index folder: %w", err)
	}
	options := &bbolt.Options{Timeout: time.Second, NoSync: x.dir == "", FreelistType: bbolt.FreelistMapType}
	if x.db, err = bbolt.Open(path, 0o600, options); err != nil {
		return fmt.Errorf("open the index file: %w", err)
	}
	var saved checkpoint
	err = x.db.Update(func(tx *bbolt.Tx) error {
		for _, name := range []string{checkpointBucket, eventsBucket, eventIDsBucket, checkIDsBucket, attemptsBucket, endpointsBucket, replaysBucket} {
			if _, err := tx.CreateBucketIfNotExists([]byte(name)); err != nil {
				return err
			}
		}
		saved, err = checkpointOf(tx)
		return err
	})
	x.mu.Lock()
	defer x.mu.Unlock()
	x.checkpoint, x.damaged = saved, false
	return err
}

func checkpointOf(tx *bbolt.Tx) (checkpoint, error) {
	text := bucket(tx, checkpointBucket).Get([]byte(checkpointBucket))
	if text == nil {
		return checkpoint{Layout: layout}, nil
	}
	saved, err := store.Decode[checkpoint](text)
	if err != nil || saved.Layout != layout {
		return checkpoint{}, errUnusable
	}
	return saved, nil
}

// Close closes the file, after Run has returned.
func (x *Index) Close() error {
	x.file.Lock()
	defer x.file.Unlock()
	if x.db == nil {
		return nil
	}
	return x.db.Close()
}

func (x *Index) view(read func(*bbolt.Tx) error) error { return x.transact((*bbolt.DB).View, read) }

func (x *Index) transact(run func(*bbolt.DB, func(*bbolt.Tx) error) error, work func(*bbolt.Tx) error) (err error) {
	x.file.RLock()
	defer x.file.RUnlock()
	defer x.recoverDamage(&err, debug.SetPanicOnFault(true))
	if x.db == nil {
		return errUnusable
	}
	return run(x.db, work)
}

// recoverDamage must be deferred. bbolt panics on a damaged file: recoverDamage turns that panic into errUnusable,
// and marks the index to be built again.
func (x *Index) recoverDamage(err *error, panicOnFault bool) {
	debug.SetPanicOnFault(panicOnFault)
	if cause := recover(); cause != nil {
		x.mu.Lock()
		defer x.mu.Unlock()
		x.damaged, *err = true, fmt.Errorf("%w: %v", errUnusable, cause)
	}
}

func (x *Index) current() (saved checkpoint, moved <-chan struct{}) {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.checkpoint, x.moved
}

// Sync waits until the index has every message that the streams had when Sync was called. If that takes longer
// than timeout, it returns a *BehindError.
func (x *Index) Sync(ctx context.Context, timeout time.Duration) error {
	events, err := x.events.Info(ctx)
	if err != nil {
		return err
	}
	records, err := x.records.Info(ctx)
	if err != nil {
		return err
	}
	left := func(state store.State, at place) uint64 {
		return state.LastSeq - min(max(at.Sequence, max(state.FirstSeq, 1)-1), state.LastSeq)
	}
	for deadline := time.After(timeout); ; {
		saved, moved := x.current()
		behind := left(events.State, saved.Events) + left(records.State, saved.Attempts)
		if behind == 0 {
			return nil
		}
		select {
		case x.wake <- struct{}{}:
		default:
		}
		select {
		case <-moved:
		case <-time.After(20 * time.Millisecond): // a round can come before its consumer has heard of a message
		case <-deadline:
			return &BehindError{Messages: behind}
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// bucket returns a top-level bucket. Keys are added to it in increasing order, so its pages are filled completely.
func bucket(tx *bbolt.Tx, name string) *bbolt.Bucket {
	b := tx.Bucket([]byte(name))
	b.FillPercent = 1
	return b
}
