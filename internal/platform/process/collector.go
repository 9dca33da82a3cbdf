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

// paceCollector lets the heap grow further while it is small, until ctx ends. With NATS
// embedded, collecting whenever it has doubled takes a tenth of a busy process's time,
// and a fixed GOGC would multiply a large heap as well. An operator's own GOGC stands.
func paceCollector(ctx context.Context) {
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

// percentFor goes in steps of 50, because each change stops the process for a moment.
func percentFor(live uint64) int {
	return max(int(min(2*heapRoom/max(live, 1)*50, maxPercent)), usualPercent)
}
