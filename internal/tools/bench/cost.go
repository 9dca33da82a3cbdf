package bench

import (
	"cmp"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
)

// Cost is the name of the case that measures what one transaction takes to keep. Like Soak, it runs only if named,
// and only once.
const Cost = "cost"

// duplicateWindow is short, so that the ids that NATS keeps for it, whose number depends on the rate and not on the
// size of the log, are the same at every reading.
const duplicateWindow = time.Second

// storageSettings are those of the cases that measure storage. The frequent audit only shortens the waits for it.
func storageSettings(more ...string) []string {
	return append(more, "DUPLICATE_WINDOW="+duplicateWindow.String(), "AUDIT_INTERVAL=1s")
}

// cost stores six times Config.Events of Blnk's transactions, with all services and one receiver. It needs so many
// because the newest 8 MiB of a stream are not compressed yet.
func cost(t *trial) Result {
	events, dir := 6*t.config.Events, t.tempDir()
	s := t.sender("", lazily, storageSettings("DATA_DIR="+dir)...)
	s.fill(s.nats, 0, events)
	counted := t.countedBytes(s.nats)
	s.stop()
	onDisk := t.diskBytes(dir)
	t.cleanUp()

	var total, sent int64
	for _, size := range onDisk {
		total += size
	}
	for n := range events {
		sent += int64(len(blnkWebhook(n)))
	}
	return Result{
		Measured: float64(total) / float64(events), Baseline: float64(sent) / float64(events), Unit: "bytes", Against: "the webhook's body",
		Note: fmt.Sprintf("for each of %d transactions\n  on disk: %s\n  as NATS's limits count: %s\n  growth of NATS's heap: %.1f",
			events, perEvent(onDisk, events), perEvent(counted, events), t.heapGrowth(events)),
	}
}

// heapGrowth returns how many bytes NATS's live heap grows by for each transaction after the first third. NATS runs in
// a process of its own for this.
func (t *trial) heapGrowth(events int) float64 {
	log := t.serve("transaction-hooks", storageSettings("SYNC="+lazily)...)
	s := t.sender("", lazily, storageSettings("NATS_URL="+log.nats)...)
	heapAfter := func(first, count int) float64 {
		s.fill(log.nats, first, count)
		return log.restingHeap(count)
	}
	early := events / 3
	before := heapAfter(0, early)
	return (heapAfter(early, events-early) - before) / float64(events-early)
}

// restingHeap returns the live heap once NATS has dropped the ids and the blocks of the events that were just stored.
// It caches a block for 10 seconds. A few thousand events fill no block, so a small run does not wait that long.
func (s *subject) restingHeap(events int) float64 {
	const cacheTime = 12 * time.Second
	backoff.Sleep(s.ctx, duplicateWindow+min(cacheTime, time.Duration(events)*time.Millisecond))
	return s.liveHeap()
}

// countedBytes returns each stream's size as max_bytes and an account's limits count it, which is before compression.
func (t *trial) countedBytes(natsURL string) map[string]int64 {
	sizes := map[string]int64{}
	nc := t.connect(natsURL)
	if nc == nil {
		return sizes
	}
	js, err := jetstream.New(nc)
	if !t.check(err) {
		return sizes
	}
	list := js.ListStreams(t.ctx)
	for info := range list.Info() {
		sizes[info.Config.Name] = int64(info.State.Bytes) //nolint:gosec // far below 2^63
	}
	t.check(list.Err())
	return sizes
}

// diskBytes adds up the sizes of all files in a data folder, by stream or else by the first name in their path.
func (t *trial) diskBytes(dir string) map[string]int64 {
	sizes := map[string]int64{}
	t.check(fs.WalkDir(os.DirFS(dir), ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		info, err := entry.Info()
		if err != nil {
			return err
		}
		_, inStreams, _ := strings.Cut(path, "/streams/")
		owner, _, _ := strings.Cut(cmp.Or(inStreams, path), "/")
		sizes[owner] += info.Size()
		return nil
	}))
	return sizes
}

// perEvent lists the sizes divided by events, largest first. Those below a byte each are added up.
func perEvent(sizes map[string]int64, events int) string {
	var parts []string
	var rest float64
	for _, name := range slices.SortedFunc(maps.Keys(sizes), func(a, b string) int { return cmp.Compare(sizes[b], sizes[a]) }) {
		each := float64(sizes[name]) / float64(events)
		if each < 1 {
			rest += each
			continue
		}
		parts = append(parts, fmt.Sprintf("%s %.0f", name, each))
	}
	return strings.Join(append(parts, fmt.Sprintf("the rest %.0f", rest)), ", ")
}
