// Package index is a projection of the log and the attempt log on local disk, for the queries that streams are too
// slow for: by id, newest first, and by a delivery's current state.
//
// All of its data is derived from the streams. An index that is missing, damaged, built from another log or
// built from messages that have since been lost is thrown away and built again.
package index

import (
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
	// EventHoles and AttemptHoles are the losses that the index already reflects.
	EventHoles   holes `json:"event_holes,omitzero"`
	AttemptHoles holes `json:"attempt_holes,omitzero"`
}

func (c checkpoint) put(tx *bbolt.Tx) error {
	text, err := store.Encode(c)
	if err != nil {
		return err
	}
	return bucket(tx, checkpointBucket).Put([]byte(checkpointBucket), text)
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
	unchecked  bool          // the file has rows that Run has not yet compared with the streams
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
	if dir != "" {
		err = verifyFile(dir)
	}
	if err == nil {
		err = x.open(false)
	}
	if err != nil && !errors.Is(err, errInUse) && !errors.Is(err, bolterrors.ErrTimeout) {
		x.logRebuild(err)
		err = x.open(true)
	}
	if err != nil {
		return nil, fmt.Errorf("LEDGERHOOK_INDEX_DIR %q: %w", dir, err)
	}
	return x, nil
}

func (x *Index) logRebuild(cause error) { x.log.Warn("building the index again", "because", cause) }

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
	path := filepath.Join(dir, indexFile)
	if afresh {
		_ = os.Remove(path) // if this failure matters, bbolt.Open fails too
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return fmt.Errorf("create the index folder: %w", err)
	}
	options := &bbolt.Options{Timeout: lockTimeout, NoSync: x.dir == "", FreelistType: bbolt.FreelistMapType}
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
	x.checkpoint, x.damaged, x.unchecked = saved, false, saved.Events.Sequence+saved.Attempts.Sequence > 0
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

// Close closes the file and stores its checksum, after Run has returned.
func (x *Index) Close() error {
	x.file.Lock()
	defer x.file.Unlock()
	if x.db == nil {
		return nil
	}
	err := x.db.Close()
	x.db = nil
	x.mu.Lock()
	damaged := x.damaged
	x.mu.Unlock()
	if err != nil || damaged || x.dir == "" {
		return err
	}
	if err := writeChecksum(x.dir); err != nil {
		x.log.Warn("the checksum of the index was not stored, so the next start builds the index again", "error", err)
	}
	return nil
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

// advance makes next the current checkpoint, once it is stored.
func (x *Index) advance(next checkpoint) {
	x.mu.Lock()
	defer x.mu.Unlock()
	close(x.moved)
	x.checkpoint, x.moved = next, make(chan struct{})
}

// bucket returns a top-level bucket. Keys are added to it in increasing order, so its pages are filled completely.
func bucket(tx *bbolt.Tx, name string) *bbolt.Bucket {
	b := tx.Bucket([]byte(name))
	b.FillPercent = 1
	return b
}
