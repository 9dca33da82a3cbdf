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
const layout = 2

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
	return tx.Bucket([]byte(checkpointBucket)).Put([]byte(checkpointBucket), text)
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

	mu         sync.Mutex
	file       *file
	checkpoint checkpoint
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

func (x *Index) open(afresh bool) error {
	f, saved, err := openFile(x.dir, afresh)
	if err != nil {
		return err
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	f.measured.Store(x.file == nil)
	f.filled.Store(x.file == nil)
	x.file, x.checkpoint, x.unchecked = f, saved, saved.Events.Sequence+saved.Attempts.Sequence > 0
	return nil
}

func checkpointOf(tx *bbolt.Tx) (checkpoint, error) {
	// The checkpoint has the same form in every layout, so that any release can tell which layout a file has.
	text := tx.Bucket([]byte(checkpointBucket)).Get([]byte(checkpointBucket))
	if text == nil {
		return checkpoint{Layout: layout}, nil
	}
	saved, err := store.Decode[checkpoint](text)
	if err != nil || saved.Layout != layout {
		return checkpoint{}, fmt.Errorf("%w: its file is from another release", errUnusable)
	}
	return saved, nil
}

// Close closes the file and stores its checksum, after Run has returned.
func (x *Index) Close() error {
	// The checkpoint has no checksum of its own, so it is written once more before the file's checksum covers it.
	saved := x.current()
	notWritten := x.update(saved.put)
	f, closed := x.currentFile(), errors.New("it has been closed")
	if !f.cause.CompareAndSwap(nil, &closed) {
		return nil
	}
	err := f.db.Close()
	if err != nil || x.dir == "" {
		return err
	}
	err = notWritten
	if err == nil {
		err = writeChecksum(x.dir)
	}
	if err != nil {
		x.log.Warn("the checksum of the index was not stored, so the next start builds the index again", "error", err)
	}
	return nil
}

func (x *Index) currentFile() *file {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.file
}

func (x *Index) update(write func(*bbolt.Tx) error) error {
	return x.currentFile().transact((*bbolt.DB).Update, write)
}

func (x *Index) view(read func(*bbolt.Tx) error) error {
	return x.currentFile().transact((*bbolt.DB).View, read)
}

// viewAll is view for a query whose caller relies on a Sync that has succeeded.
func (x *Index) viewAll(read func(*bbolt.Tx) error) error {
	f := x.currentFile()
	if !f.filled.Load() {
		return &BehindError{Messages: 1}
	}
	return f.transact((*bbolt.DB).View, read)
}

// viewCounts is view for a query whose caller has learned from Sync whether the index is behind.
func (x *Index) viewCounts(read func(*bbolt.Tx) error) error {
	f := x.currentFile()
	if !f.measured.Load() {
		return &BehindError{Messages: 1}
	}
	return f.transact((*bbolt.DB).View, read)
}

func (x *Index) current() checkpoint {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.checkpoint
}

// advance makes next the current checkpoint, once it is stored.
func (x *Index) advance(next checkpoint) {
	x.mu.Lock()
	defer x.mu.Unlock()
	close(x.moved)
	x.checkpoint, x.moved = next, make(chan struct{})
}
