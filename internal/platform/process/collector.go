package process

import (
	"context"
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
)

const (
	// heapRoom is how far a small heap may grow between collections.
	heapRoom = 128 << 20
	// These are values of GOGC.
	usualPercent, maxPercent = 100, 400
)

// tuneGC adjusts GOGC every second until ctx ends, so that a small heap may grow further between garbage
// collections. With NATS embedded, collecting whenever the heap has doubled takes a tenth of a busy process's
// time, but a fixed higher GOGC would multiply a large heap as well. If the operator has set GOGC, tuneGC does
// nothing.
func tuneGC(ctx context.Context) {
	if os.Getenv("GOGC") != "" {
		return
	}
	defer debug.SetGCPercent(usualPercent)
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	for set, ok := usualPercent, true; ok; ok = backoff.Sleep(ctx, time.Second) {
		metrics.Read(live)
		if want := percentFor(live[0].Value.Uint64()); want != set {
			set = want
			debug.SetGCPercent(set)
		}
	}
}

// percentFor returns the GOGC value for a live heap of the given size in bytes. The value moves in steps of 50,
// because each change of GOGC stops the process for a moment.
func percentFor(live uint64) int {
	return max(int(min(2*heapRoom/max(live, 1)*50, maxPercent)), usualPercent)
}
