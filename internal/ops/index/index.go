// Package index is a projection of the log and the attempt log on local disk, for the queries that streams are too
// slow for: by id, newest first, and by a delivery's current state.
//
// All of its data is derived from the streams. An index that is missing, damaged, built from another log or
// built from messages that have since been lost is thrown away and built again.
//
// A new index starts near the ends of the streams, and reads their history backwards. Meanwhile a list never seems to
// end where the history is missing, and no delivery is returned without all of its records: such a query fails with a
// *BehindError.
package index

import (
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
	"go.opentelemetry.io/otel/metric"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/delivery/replay"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

var errUnusable = errors.New("the index must be built again")

// An Index follows the streams and serves queries about them. It is safe for concurrent use.
type Index struct {
	log      *slog.Logger
	registry *endpoint.Registry
	entries  *eventlog.Cache
	dir      string
	events   *store.Stream
	records  *store.Stream
	attempts *attempt.Log
	replays  *replay.Store
	aside    *eventlog.Aside
	fault    *backoff.Fault
	// historyFault is the failure to read the history, and expiringFault to read its oldest events.
	historyFault, expiringFault *backoff.Fault
	wake                        chan struct{}
	// spanTime and timeLeft are estimates, in nanoseconds, of how long one span of the history takes, and all the rest.
	spanTime, timeLeft atomic.Int64

	// Only Run uses these.
	endpoints    *store.Snapshot[endpoint.Endpoint]
	byTenant     map[string][]*endpoint.Endpoint
	expiredBelow uint64
	pruned       time.Time
	filler       filler

	mu         sync.Mutex
	file       *file
	checkpoint checkpoint
	unchecked  bool          // the file has rows that Run has not yet compared with the streams
	moved      chan struct{} // closed, and replaced, whenever checkpoint changes
}

// Dependencies are all that an Index uses outside itself. Each but Pace is required.
type Dependencies struct {
	JetStream jetstream.JetStream
	Registry  *endpoint.Registry
	Entries   *eventlog.Cache
	Log       *slog.Logger
	Meter     metric.Meter
	Pace      Pace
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
		wake: make(chan struct{}, 1), moved: make(chan struct{}), replays: replay.NewStore(deps.JetStream),
		historyFault: backoff.NewFault(deps.Log, "read the history into the index"), filler: newFiller(deps.Pace),
		expiringFault: backoff.NewFault(deps.Log, "read the events that are about to expire into the index"),
	}
	if dir != "" {
		err = countStart(dir)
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

// Close closes the file, after Run has returned.
func (x *Index) Close() error {
	f, closed := x.currentFile(), errors.New("it has been closed")
	if !f.cause.CompareAndSwap(nil, &closed) {
		return nil
	}
	err := f.db.Close()
	if err == nil && x.dir != "" {
		writeChecksum(x.dir)
		countCleanStop(x.dir)
	}
	return err
}

// DiskUsage returns the size of the index's file, and the share of the streams' messages that it has read, from 0 to 1.
// While history is missing, it is the share of the stream that is further behind.
func (x *Index) DiskUsage() (bytes int64, built float64) {
	f, saved := x.snapshot()
	if file, err := f.raw.Stat(); err == nil { // a file that is being replaced counts as empty
		bytes = file.Size()
	}
	h := saved.History
	if h.isWhole() {
		return bytes, 1
	}
	share := func(g gap, read place) float64 {
		return 1 - float64(g.size())/float64(read.Sequence+1-g.First)
	}
	return bytes, min(share(h.Events, saved.Events), share(h.Attempts, saved.Attempts))
}

// snapshot returns the file, and a checkpoint that the file has at least reached.
func (x *Index) snapshot() (*file, checkpoint) {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.file, x.checkpoint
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

// viewAll is view for a query whose caller relies on a SyncRecent that has succeeded. read is told what history is
// missing.
func (x *Index) viewAll(read func(*bbolt.Tx, *history) error) error {
	f := x.currentFile()
	if !f.filled.Load() {
		return &BehindError{Messages: 1}
	}
	current, saved := x.snapshot()
	if current != f {
		return &BehindError{Messages: 1}
	}
	return f.transact((*bbolt.DB).View, func(tx *bbolt.Tx) error { return read(tx, &saved.History) })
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
