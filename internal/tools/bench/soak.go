package bench

import (
	"fmt"
	"sync"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

// A reading is one sample of the services' heap in MB and their goroutines, and of the heap in MB of the process
// that runs NATS.
type reading struct{ heap, goroutines, nats float64 }

// soak sends 1,000 events a second to the global webhook and two endpoints, which by
// default takes 10 minutes, and compares the last tenth of that time with the second tenth.
func soak(t *trial) Result {
	const gap, paths, perTenth = time.Millisecond, 3, 20
	log := t.serve("transaction-hooks", "SYNC="+always)
	s := t.sender("", always, "NATS_URL="+log.nats)
	for path := 1; path < paths; path++ {
		s.addEndpoint(event.DefaultTenant, path)
	}
	send, r := t.singly(log.nats), t.receiver.expect(12*t.config.Events, paths, 0)
	var sending sync.WaitGroup
	sending.Go(func() { t.paced(r, gap, send) })

	readings := make([]reading, 10*perTenth)
	for i := range readings {
		backoff.Sleep(t.ctx, time.Until(r.began.Add(gap*time.Duration(i*r.events/len(readings)))))
		readings[i] = reading{heap: s.metric("go_memstats_heap_inuse_bytes") / 1e6, goroutines: s.metric("go_goroutines"), nats: log.metric("go_memstats_heap_inuse_bytes") / 1e6}
	}
	sending.Wait()
	rate := t.rate(r, s.waitUntilFolded)
	early, late := typical(readings[perTenth:2*perTenth]), typical(readings[9*perTenth:])
	return Result{
		Measured: late.heap, Baseline: early.heap, Unit: "MB of heap", Against: "its second tenth",
		Note: fmt.Sprintf("%.0f against %.0f goroutines, at %.0f deliveries/s; NATS had %.0f against %.0f MB", late.goroutines, early.goroutines, rate, late.nats, early.nats),
	}
}

func typical(readings []reading) reading {
	return reading{
		heap:       median(readings, func(r reading) float64 { return r.heap }).heap,
		goroutines: median(readings, func(r reading) float64 { return r.goroutines }).goroutines,
		nats:       median(readings, func(r reading) float64 { return r.nats }).nats,
	}
}
