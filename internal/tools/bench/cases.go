package bench

import (
	"fmt"
	"net/http"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

const (
	lazily = "2m"
	always = "always"

	perSecond = "deliveries/s"
	atP99     = "ms at p99"

	// endpointStart is how long to wait for the sender to find new endpoints and create their consumers.
	endpointStart = time.Second
)

type benchCase struct {
	name    string
	measure func(*trial) Result
}

func cases() []benchCase {
	return []benchCase{
		{name: "global", measure: ofLimit(func(t *trial) float64 {
			return t.throughput(0, t.config.Events, t.singly(t.sender("global-webhook", lazily).nats))
		})},
		{name: "all", measure: ofLimit(func(t *trial) float64 {
			s := t.sender("", lazily)
			return t.throughput(0, t.config.Events, t.singly(s.nats), s.waitUntilFolded)
		})},
		{name: "sync-singly", measure: syncSingly},
		{name: "sync-batches", measure: ofLimit(func(t *trial) float64 {
			s := t.sender("", always)
			r := t.receiver.expect(t.config.Events, 1, 0)
			t.inBatches(s.nats, r.events)
			return t.rate(r, s.waitUntilFolded)
		})},
		{name: "sync-http", measure: ofLimit(func(t *trial) float64 {
			s := t.sender("", always)
			return t.throughput(0, t.config.Events/2, s.overHTTP(), s.waitUntilFolded)
		})},
		{name: "drain", measure: ofLimit(func(t *trial) float64 {
			rate, _ := t.drainBacklog(t.config.Events, 0, false)
			return rate
		})},
		{name: "replay", measure: ofLimit(replay)},
		{name: "latency", measure: latency},
		{name: "fan-out", measure: ofLimit(fanOut)},
		{name: "order-by", measure: orderBy},
		{name: "idle-endpoints", measure: idleEndpoints},
		{name: "hanging-endpoints", measure: hangingEndpoints},
		{name: "noisy-neighbour", measure: noisyNeighbour},
		{name: "slow-receiver", measure: func(t *trial) Result {
			const delay, concurrency = 100 * time.Millisecond, 64
			rate, _ := t.drainBacklog(t.config.Events/10, delay, false)
			return Result{Measured: rate, Baseline: concurrency / delay.Seconds(), Unit: perSecond, Against: "64 requests each 100 ms"}
		}},
		{name: "memory", measure: memory},
		{name: "cluster", measure: ofLimit(cluster)},
		{name: BlnkDatabase, measure: blnkDatabase},
		{name: Soak, measure: soak},
		{name: Cost, measure: cost},
		{name: Scale, measure: scale},
	}
}

// ofLimit returns a case that compares the result of measure with httpLimit. It averages httpLimit from before and
// after the measurement, because the speed of a shared machine drifts.
func ofLimit(measure func(*trial) float64) func(*trial) Result {
	return func(t *trial) Result {
		before, measured := t.httpLimit(), measure(t)
		t.cleanUp()
		return Result{Measured: measured, Baseline: (before + t.httpLimit()) / 2, Unit: perSecond, Against: "the HTTP limit"}
	}
}

// sender starts `ledgerhook serve` with the global webhook pointed at the receiver.
func (t *trial) sender(services, syncing string, settings ...string) *subject {
	return t.serve(services, append(settings, "SYNC="+syncing, "WEBHOOK_URL="+t.receiver.url(0))...)
}

func syncSingly(t *trial) Result {
	events := t.config.Events / 5
	bare := t.throughput(0, events, t.bareLoop(always))
	t.cleanUp()
	result := ofLimit(func(t *trial) float64 {
		s := t.sender("", always)
		return t.throughput(0, events, t.singly(s.nats), s.waitUntilFolded)
	})(t)
	result.Note, result.second = "%.2f times the bare loop", new(result.Measured/bare)
	return result
}

func latency(t *trial) Result {
	events := t.config.Events / 10
	bare := t.p99(0, events, t.bareLoop(lazily))
	t.cleanUp()
	return Result{Measured: t.p99(0, events, t.singly(t.sender("", lazily).nats)), Baseline: bare, Unit: atP99, Against: "the bare loop"}
}

// drainBacklog fills a log, and then starts a sender. It returns the rate, and the sender's peak memory in MB.
func (t *trial) drainBacklog(events int, delay time.Duration, ownNATS bool) (rate, peak float64) {
	defer t.cleanUp()
	dir := "DATA_DIR=" + t.tempDir()
	log := t.serve("transaction-hooks", "SYNC="+lazily, dir) // with no hook, this process only stores the events
	t.inBatches(log.nats, events)
	where := "NATS_URL=" + log.nats
	if !ownNATS {
		log.stop()
		where = dir
	}
	r := t.receiver.expect(events, 1, delay)
	s := t.sender("global-webhook", lazily, where)
	if ownNATS {
		t.drain("deliveries did not arrive", 200*time.Millisecond, func() int64 {
			peak = max(peak, s.metric("process_resident_memory_bytes")/1e6)
			return r.missing.Load()
		})
	}
	return t.rateOfArrivals(r), peak
}

func memory(t *trial) Result {
	small, large := 2*t.config.Events, 20*t.config.Events
	smallRate, smallPeak := t.drainBacklog(small, 0, true)
	largeRate, largePeak := t.drainBacklog(large, 0, true)
	return Result{
		Measured: largePeak, Baseline: smallPeak, Unit: "MB", Against: "a tenth of the backlog",
		Note: "at %.2f times the rate", second: new(largeRate / smallRate),
	}
}

func replay(t *trial) float64 {
	s := t.serve("", "SYNC="+lazily)
	t.inBatches(s.nats, t.config.Events)
	s.waitUntilFolded()
	request := operations.ReplayRequest{Endpoint: s.addEndpoint(event.DefaultTenant, 0), Span: operations.Span{From: 1}}
	s.as("", func(api *client.Client) error { return api.Do(t.ctx, http.MethodGet, "/v1/events", nil, nil) }) // make sure that the index has caught up
	backoff.Sleep(t.ctx, endpointStart)
	r := t.receiver.expect(t.config.Events, 1, 0)
	s.as("", func(api *client.Client) error { return api.Do(t.ctx, http.MethodPost, "/v1/replays", request, nil) })
	return t.rate(r)
}

func fanOut(t *trial) float64 {
	const endpoints = 100
	s := t.serve("", "SYNC="+lazily)
	for path := range endpoints {
		s.addEndpoint(event.DefaultTenant, path)
	}
	send := t.singly(s.nats)
	backoff.Sleep(t.ctx, endpointStart)
	r := t.receiver.expect(2*t.config.Events/endpoints, endpoints, 0)
	t.share(publishers, 0, r.events, send)
	return t.rate(r)
}

func idleEndpoints(t *trial) Result {
	const idle, window = 2000, 10 * time.Second
	s := t.serve("", "SYNC="+lazily)
	s.addEndpoint(event.DefaultTenant, 0)
	send, events := t.singly(s.nats), t.config.Events
	alone := t.throughput(0, events, send, s.waitUntilFolded)
	t.share(4, 0, idle, func(n int) error {
		s.addEndpoint(fmt.Sprint("idle-", n/20), 1)
		return nil
	})
	backoff.Sleep(t.ctx, window+2*time.Second) // each endpoint checks its health once, soon after it starts
	const cpu = "process_cpu_seconds_total"
	before := s.metric(cpu)
	backoff.Sleep(t.ctx, window)
	share := (s.metric(cpu) - before) / window.Seconds()
	return Result{
		Measured: t.throughput(events, events, send, s.waitUntilFolded), Baseline: alone, Unit: perSecond, Against: "its rate alone",
		Note: "%.1f%% of a core while all are idle", second: new(100 * share),
	}
}

func hangingEndpoints(t *trial) Result {
	const hanging = 20
	s := t.serve("", "SYNC="+lazily)
	s.addEndpoint(event.DefaultTenant, 0)
	send, events := t.singly(s.nats), t.config.Events/10
	backoff.Sleep(t.ctx, endpointStart)
	alone := t.p99(0, events, send)
	silent := t.silentListener()
	for range hanging {
		s.as(event.DefaultTenant, func(api *client.Client) error {
			_, err := api.CreateEndpoint(t.ctx, client.EndpointSpec{URL: &silent}, "")
			return err
		})
	}
	backoff.Sleep(t.ctx, endpointStart)
	return Result{Measured: t.p99(publishers*events, events, send), Baseline: alone, Unit: atP99, Against: "its latency alone"}
}

// orderBy drains the same backlog to an endpoint without an order, then to one that is in order by
// 1,000 accounts, and then to the first kind again, since a shared machine's speed drifts.
func orderBy(t *trial) Result {
	drain := func(paths ...string) float64 {
		defer t.cleanUp()
		s := t.serve("", "SYNC="+lazily)
		id := s.addEndpoint(event.DefaultTenant, 0)
		change := func(spec client.EndpointSpec) {
			s.as(event.DefaultTenant, func(api *client.Client) error {
				_, err := api.UpdateEndpoint(t.ctx, id, spec)
				return err
			})
		}
		change(client.EndpointSpec{Active: new(false), OrderBy: new(append([]string{}, paths...))})
		t.inBatches(s.nats, t.config.Events)
		s.waitUntilFolded()
		r := t.receiver.expect(t.config.Events, 1, 0)
		change(client.EndpointSpec{Active: new(true)})
		rate := t.rateOfArrivals(r)
		for n := balances; len(paths) > 0 && n < r.events; n++ {
			if r.arrived[n].Load() < r.arrived[n-balances].Load() {
				t.fail(fmt.Errorf("event %d arrived before an earlier one from its account", n))
			}
		}
		return rate
	}
	before, ordered := drain(), drain("data.source", "data.destination")
	return Result{Measured: ordered, Baseline: (before + drain()) / 2, Unit: perSecond, Against: "its rate without an order"}
}
