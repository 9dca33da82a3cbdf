// Package keyindex says which pack has the newest record of a key, from local files. A pack is a numbered message in
// NATS that has many of the balances' records.
//
// An Index is only a cache, which its user fills from the packs in their order. It never gives a wrong answer from a
// damaged file: it becomes empty and returns ErrDamaged. Its memory does not grow with the number of keys, it writes
// files only from start to end, and the keys of old packs are dropped when those files are merged.
package keyindex

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	defaultBuffered = 128 << 10
	// maxBuffered bounds the keys that wait in memory while no file can be written. They take about 100 MiB.
	maxBuffered = 3 << 20
	// retryAfter is the pause after a file could not be written.
	retryAfter = 10 * time.Second
	// warnAgainAfter is how long there must be no such failure for the next one to be logged.
	warnAgainAfter = 10 * time.Minute
	// A run with more than largeRun entries may well be outside the system's cache. Prefetch has prefetchers reads of
	// such runs under way at once.
	largeRun, prefetchers = 16 << 20, 32
)

// ErrDamaged is wrapped by the error for a file that cannot be read. The Index is then empty, and must be filled again.
var ErrDamaged = errors.New("the local index of transactions is damaged, and is built again")

// A Key is 96 bits of a hash.
type Key struct {
	High uint64
	Low  uint32
}

// A Position says which packs an Index covers.
type Position struct {
	// The Index has the keys of the packs from Floor up to, but not including, Next.
	Floor uint32 `json:"floor"`
	Next  uint32 `json:"next"`
	// Mark is the value that was added with the last pack, and Epoch is the one that was given to Reset. They let the
	// user tell whether the packs are still the ones that it has added.
	Mark  uint64 `json:"mark"`
	Epoch int    `json:"epoch"`
}

// Config says where and how an Index keeps its keys.
type Config struct {
	// Dir is the folder, which is created and locked. If it is empty, the Index has temporary files.
	Dir string
	// Name is what errors call the folder.
	Name string
	// Buffered is how many keys are gathered in memory for one file. The default is 131,072. They must be added again
	// after a restart.
	Buffered int
	Log      *slog.Logger
}

// An Index maps keys to the numbers of packs. Only Room may be called concurrently with another method.
type Index struct {
	config Config
	folder *folder
	// runs are the files, oldest first. saved is the Position without the keys in buffer.
	runs            []*run
	buffer          map[Key]uint32
	position, saved Position
	merge           *merge
	block           block
	bytes           atomic.Int64
	// lastErr is that of the last write that failed, or nil. No other write is tried before retryAt.
	lastErr error
	retryAt time.Time
}

// Open returns the Index in a folder. It is empty if the files are missing or cannot be used.
func Open(config Config) (*Index, error) {
	config.Buffered = cmp.Or(config.Buffered, defaultBuffered)
	f, err := openFolder(config.Dir)
	if err != nil {
		return nil, fmt.Errorf("%s %q: %w", config.Name, config.Dir, err)
	}
	m, err := f.load()
	if err != nil {
		config.Log.Warn(ErrDamaged.Error(), "because", err)
	}
	f.removeOthers(m.Runs)
	x := &Index{config: config, folder: f, runs: m.Runs, buffer: map[Key]uint32{}, position: m.Position, saved: m.Position}
	x.measure()
	return x, nil
}

// Close releases the folder. It writes nothing, so a start after Close is the same as one after a crash.
func (x *Index) Close() error {
	x.cancelMerge()
	var err error
	for _, r := range x.runs {
		err = errors.Join(err, r.file.Close())
	}
	x.runs = nil
	return errors.Join(err, x.folder.close())
}

// Position returns which packs the Index covers.
func (x *Index) Position() Position { return x.position }

// Room returns the bytes that the Index needs on disk. That is twice the size of its files, which a merge may copy.
func (x *Index) Room() int64 { return 2 * x.bytes.Load() }

// Reset empties the Index. first is the number of the next pack to be added.
func (x *Index) Reset(first uint32, epoch int) {
	x.cancelMerge()
	old := x.runs
	x.folder.remove(old...)
	x.runs, x.buffer = nil, map[Key]uint32{}
	x.position = Position{Floor: first, Next: first, Epoch: epoch}
	x.saved = x.position
	if len(old) > 0 {
		_ = x.save() // a manifest that lists a missing run is not used either
	}
}

// Get returns the newest pack that has the key.
func (x *Index) Get(k Key) (pack uint32, found bool, err error) {
	pack, found = x.buffer[k]
	for i := len(x.runs) - 1; i >= 0 && !found; i-- {
		pack, found, err = x.runs[i].find(k, &x.block)
		if err != nil {
			x.Reset(0, 0)
			return 0, false, err
		}
	}
	return pack, found && pack >= x.position.Floor, nil
}

// IsLarge reports whether Prefetch has anything to do.
func (x *Index) IsLarge() bool { return len(x.runs) > 0 && x.runs[0].Entries > largeRun }

// Prefetch has the system read, many at once, the parts of the large files that Get will need for the keys.
func (x *Index) Prefetch(keys []Key) {
	var readers sync.WaitGroup
	for _, r := range x.runs {
		if r.Entries <= largeRun {
			continue
		}
		for part := range slices.Chunk(keys, len(keys)/prefetchers+1) {
			readers.Go(func() {
				var one [1]byte
				for _, k := range part {
					_, _ = r.file.ReadAt(one[:], r.home(k)*blockBytes) // Get reports a file that cannot be read
				}
			})
		}
	}
	readers.Wait()
}

// Add records the keys of a pack, which must be newer than every pack that was added before. If files cannot be
// written, Add keeps the keys in memory and logs a warning, and returns an error once it has too many.
func (x *Index) Add(ctx context.Context, pack uint32, mark uint64, keys []Key) error {
	if len(x.buffer) >= maxBuffered {
		if err := x.maintain(ctx); err != nil {
			return err
		}
	}
	if len(x.buffer) >= maxBuffered {
		return fmt.Errorf("write the local index of transactions; set %s to a folder with room: %w", x.config.Name, x.lastErr)
	}
	for _, k := range keys {
		x.buffer[k] = pack
	}
	x.position.Next, x.position.Mark = pack+1, mark
	return x.maintain(ctx)
}

// Forget drops the keys whose pack is below floor. Most of their room comes back with later merges.
func (x *Index) Forget(ctx context.Context, floor uint32) error {
	x.position.Floor = max(x.position.Floor, floor)
	return x.maintain(ctx)
}

// maintain does the writes that are due.
func (x *Index) maintain(ctx context.Context) error {
	if time.Now().Before(x.retryAt) {
		return nil
	}
	err := x.collectMerge(ctx)
	if err == nil {
		err = x.dropOldRuns()
	}
	// The runs are at their limit here only after a restart or a failed merge, and the next merge then comes first.
	if err == nil && len(x.buffer) >= x.config.Buffered && len(x.runs) < maxRuns {
		err = x.writeBuffer()
	}
	if err == nil {
		err = x.startMerge()
	}
	switch {
	case errors.Is(err, ErrDamaged):
		x.Reset(0, 0)
		return err
	case ctx.Err() != nil:
		return ctx.Err()
	case err != nil:
		if x.lastErr == nil || time.Since(x.retryAt) > warnAgainAfter {
			x.config.Log.Warn("the local index of transactions cannot be written, and grows in memory until the balances stop; "+
				"set "+x.config.Name+" to a folder with room", "error", err)
		}
		x.lastErr, x.retryAt = err, time.Now().Add(retryAfter)
	}
	return nil
}

func (x *Index) dropOldRuns() error {
	if x.merge != nil {
		return nil
	}
	old := 0
	for old < len(x.runs) && x.runs[old].Newest < x.position.Floor {
		old++
	}
	if old == 0 {
		return nil
	}
	defer x.folder.remove(x.runs[:old]...)
	x.runs = slices.Clone(x.runs[old:])
	return x.save()
}

func (x *Index) writeBuffer() error {
	r, err := x.folder.createRun()
	if err != nil {
		return err
	}
	entries := make([]entry, 0, len(x.buffer))
	for k, pack := range x.buffer {
		entries = append(entries, entry{key: k, pack: pack})
	}
	slices.SortFunc(entries, func(a, b entry) int { return a.key.compare(b.key) })
	w := newRunWriter(r, int64(len(entries)))
	for _, e := range entries {
		w.add(e)
	}
	if err := w.finish(); err != nil {
		x.folder.remove(r)
		return err
	}
	x.runs, x.buffer, x.saved = append(x.runs, r), make(map[Key]uint32, x.config.Buffered), x.position
	return x.save()
}

func (x *Index) save() error {
	x.measure()
	x.saved.Floor = x.position.Floor
	return x.folder.save(manifest{Position: x.saved, Runs: x.runs})
}

func (x *Index) measure() {
	var blocks int64
	for _, r := range x.runs {
		blocks += r.Blocks
	}
	x.bytes.Store(blocks * blockBytes)
}
