// Package index is a projection of the log and the attempt log on local disk,
// for the questions that streams cannot answer quickly: by id, newest first, and
// by a delivery's present state.
//
// Nothing is known only here. An index that is missing, damaged or of another
// log is thrown away and built again.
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

// layout is the version of the file. One of another version is built again.
const layout = 1

// The top-level buckets.
const (
	headBucket      = "head"
	eventsBucket    = "events"    // sequence -> eventRow
	eventIDsBucket  = "event ids" // see ids.go
	checkIDsBucket  = "check ids"
	attemptsBucket  = "attempts"  // sequence of the attempt log -> summary
	endpointsBucket = "endpoints" // id -> a bucket, see account.go
	replaysBucket   = "replays"   // id -> Progress
)

var errUnusable = errors.New("the index must be built again")

// A BehindError says that the index has not caught up with the streams yet.
type BehindError struct{ Messages uint64 }

func (e *BehindError) Error() string {
	return fmt.Sprintf("the index is catching up, with %d messages to go", e.Messages)
}

// A place is a message of a stream.
type place struct {
	Sequence uint64    `json:"seq"`
	Stored   time.Time `json:"stored,omitzero"`
}

// head says what the index is the result of.
type head struct {
	Layout   int   `json:"layout"`
	Events   place `json:"events"`
	Attempts place `json:"attempts"`
}

// An Index is safe for concurrent use.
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

	// file is held for reading while db is in use, and for writing to replace it.
	file sync.RWMutex
	db   *bbolt.DB

	mu      sync.Mutex
	head    head
	damaged bool
	moved   chan struct{} // closed, and replaced, whenever head changes
}

// Dependencies are all that an Index uses outside itself. Each is required.
type Dependencies struct {
	JetStream jetstream.JetStream
	Registry  *endpoint.Registry
	Entries   *eventlog.Cache
	Log       *slog.Logger
	Meter     metric.Meter
}

// Open returns the index in a folder, or in a temporary file if that is empty. Run fills it.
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
	if err = x.open(false); err != nil && !errors.Is(err, bolterrors.ErrTimeout) {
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
	defer x.survive(&err, debug.SetPanicOnFault(true))
	if x.db != nil {
		_ = x.db.Close() // it is being replaced
		x.db = nil
	}
	dir := x.dir
	if dir == "" {
		if dir, err = os.MkdirTemp("", "ledgerhook-index-"); err != nil {
			return err
		}
		defer os.RemoveAll(dir) // the open file lives on, and a crash leaves nothing behind
	}
	path := filepath.Join(dir, "index.db")
	if afresh {
		_ = os.Remove(path) // Open says what is wrong, if that matters
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	options := &bbolt.Options{Timeout: time.Second, NoSync: x.dir == "", FreelistType: bbolt.FreelistMapType}
	if x.db, err = bbolt.Open(path, 0o600, options); err != nil {
		return err
	}
	var h head
	err = x.db.Update(func(tx *bbolt.Tx) error {
		for _, name := range []string{headBucket, eventsBucket, eventIDsBucket, checkIDsBucket, attemptsBucket, endpointsBucket, replaysBucket} {
			if _, err := tx.CreateBucketIfNotExists([]byte(name)); err != nil {
				return err
			}
		}
		h, err = headOf(tx)
		return err
	})
	x.mu.Lock()
	defer x.mu.Unlock()
	x.head, x.damaged = h, false
	return err
}

func headOf(tx *bbolt.Tx) (head, error) {
	text := bucket(tx, headBucket).Get([]byte(headBucket))
	if text == nil {
		return head{Layout: layout}, nil
	}
	h, err := store.Decode[head](text)
	if err != nil || h.Layout != layout {
		return head{}, errUnusable
	}
	return h, nil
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
	defer x.survive(&err, debug.SetPanicOnFault(true))
	if x.db == nil {
		return errUnusable
	}
	return run(x.db, work)
}

// survive turns the panic with which bbolt meets a damaged file into a rebuild.
func (x *Index) survive(err *error, panicOnFault bool) {
	debug.SetPanicOnFault(panicOnFault)
	if cause := recover(); cause != nil {
		x.mu.Lock()
		defer x.mu.Unlock()
		x.damaged, *err = true, fmt.Errorf("%w: %v", errUnusable, cause)
	}
}

func (x *Index) current() (h head, moved <-chan struct{}) {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.head, x.moved
}

// Sync returns once the index has all that the streams had when it was called.
// If that takes longer than patience, it returns a *BehindError.
func (x *Index) Sync(ctx context.Context, patience time.Duration) error {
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
	for deadline := time.After(patience); ; {
		h, moved := x.current()
		behind := left(events.State, h.Events) + left(records.State, h.Attempts)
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
			return &BehindError{behind}
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// bucket returns a top-level bucket. Its keys grow, so its pages are filled whole.
func bucket(tx *bbolt.Tx, name string) *bbolt.Bucket {
	b := tx.Bucket([]byte(name))
	b.FillPercent = 1
	return b
}
