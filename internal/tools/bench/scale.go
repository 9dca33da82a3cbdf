package bench

import (
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// Scale is the name of the case that compares an installation with itself at ten times the size. Like Soak, it runs
// only if named, and only once.
const Scale = "scale"

const (
	// lateEvents are stored just before a crash, so that it finds the server's saved state out of date.
	lateEvents = 100
	// settleTime is how long a process runs before its memory is read, unless the log is very small.
	settleTime = 2 * time.Second
)

// A figure is one measurement at one size.
type figure struct {
	name, unit string
	value      float64
}

// An installation is one data folder, and the process that runs all services on it.
type installation struct {
	*subject
	dir    string
	events int
}

// scale fills an installation to Config.Events, and then to ten times that. The result is the time of a start after a
// clean stop, and its note has the other figures.
func scale(t *trial) Result {
	in := &installation{subject: &subject{trial: t}, dir: t.tempDir()}
	in.start()
	small, large := in.measureAt(t.config.Events), in.measureAt(10*t.config.Events)
	var note strings.Builder
	fmt.Fprintf(&note, "to start with %d events against %d", 10*t.config.Events, t.config.Events)
	for i, f := range large[1:] {
		before := small[i+1].value
		fmt.Fprintf(&note, "\n  %-26s %.2f × (%.1f against %.1f %s)", f.name, f.value/before, f.value, before, f.unit)
	}
	return Result{Measured: large[0].value, Baseline: small[0].value, Unit: "ms", Against: "a tenth of the log", Note: note.String()}
}

// start returns the milliseconds until the process is ready.
func (in *installation) start(settings ...string) float64 {
	return timed(func() {
		in.subject = in.sender("", lazily, storageSettings(append(settings, "DATA_DIR="+in.dir)...)...)
	})
}

func (in *installation) growTo(events int) {
	in.fill(in.nats, in.events, events-in.events)
	in.events = events
}

// measureAt grows the installation and measures it. It logs the figures too, since the next size may take an hour.
func (in *installation) measureAt(events int) []figure {
	in.growTo(events - min(lateEvents, events/2))
	heap := in.restingHeap(events) / 1e6
	starts := medianOf(3, func() float64 {
		in.stop()
		return in.start()
	})
	memory := in.settledMemory()
	status := medianOf(9, func() float64 { return timed(func() { in.status() }) })

	in.growTo(events)
	in.kill()
	afterCrash := in.start()
	figures := []figure{
		{name: "start", unit: "ms", value: starts},
		{name: "start after a crash", unit: "ms", value: afterCrash},
		{name: "status", unit: "ms", value: status},
		{name: "live heap after filling", unit: "MB", value: heap},
		{name: "memory after a start", unit: "MB", value: memory},
		{name: "memory after a crash", unit: "MB", value: in.settledMemory()},
		{name: "first answers, no index", unit: "ms", value: in.firstAnswers()},
	}
	if in.ctx.Err() == nil {
		slog.Info("measured one size", "events", events, "figures", fmt.Sprint(figures))
	}
	return figures
}

// settledMemory returns the resident memory in MB.
func (in *installation) settledMemory() float64 {
	backoff.Sleep(in.ctx, min(settleTime, time.Duration(in.events)*time.Millisecond/10))
	return in.metric("process_resident_memory_bytes") / 1e6
}

// firstAnswers starts one more api process, which has no index. It returns the milliseconds from its launch until it
// has listed a delivery, and has traced the newest transaction to its delivery.
func (in *installation) firstAnswers() float64 {
	const limit = 30 * time.Minute
	began := time.Now()
	fresh := in.serve("api", storageSettings("NATS_URL="+in.nats, "INDEX_DIR="+in.tempDir())...)
	defer fresh.stop()
	fresh.as("", func(api *client.Client) error {
		for {
			err := in.listAndTrace(api)
			if err == nil || time.Since(began) > limit || !backoff.Sleep(in.ctx, 20*time.Millisecond) {
				return err
			}
		}
	})
	return time.Since(began).Seconds() * 1000
}

func (in *installation) listAndTrace(api *client.Client) error {
	var page operations.Page[operations.Delivery]
	if err := api.Do(in.ctx, http.MethodGet, "/v1/deliveries?limit=10", nil, &page); err != nil {
		return err
	}
	var trace operations.Trace
	if err := api.Do(in.ctx, http.MethodGet, "/v1/trace?id="+blnkTransactionID(in.events-1), nil, &trace); err != nil {
		return err
	}
	if len(page.Data) == 0 || len(trace.Events) != 1 || len(trace.Events[0].Deliveries) != 1 {
		return fmt.Errorf("a new api process lists %d deliveries, and does not trace the newest event to its one delivery", len(page.Data))
	}
	return nil
}

// timed returns how many milliseconds do takes.
func timed(do func()) float64 {
	began := time.Now()
	do()
	return time.Since(began).Seconds() * 1000
}

func medianOf(runs int, measure func() float64) float64 {
	values := make([]float64, runs)
	for i := range values {
		values[i] = measure()
	}
	return median(values, func(value float64) float64 { return value })
}
