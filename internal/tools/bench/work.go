package bench

import (
	"fmt"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/pkg/publisher"
	"github.com/ledgerhook/ledgerhook/streams"
)

const (
	publishers = 64
	balances   = 1000
	eventType  = "transaction.applied"

	idPrefix = `"transaction_id":"txn_`
	idDigits = 9
)

// transaction returns the JSON of transaction number n, which is about 700 bytes.
func transaction(n int) []byte {
	const tail = `-4c1e-9d57-0b6f3a2e81c4`
	return fmt.Appendf(nil, `{"precise_amount":%d,"amount":%d.25,"rate":1,"precision":100,"overdraft_limit":0,`+idPrefix+`%0*d",`+
		`"parent_transaction":"","source":"bln_%08d-7a10`+tail+`","destination":"bln_%08d-7a10`+tail+`","reference":"order-%[4]d",`+
		`"currency":"USD","description":"Payment for an order in the online shop","status":"APPLIED",`+
		`"hash":"9f2c4e71b08d35a6c7e1f04b92d8a53c6e07b41f8d29a6c35e70b14f2d98c6a3","allow_overdraft":false,"inflight":false,`+
		`"skip_queue":true,"atomic":false,"created_at":"2026-01-02T15:04:05.123456789Z","scheduled_for":"0001-01-01T00:00:00Z",`+
		`"inflight_expiry_date":"0001-01-01T00:00:00Z","meta_data":{"channel":"card","country":"DE"}}`,
		100*(n%500)+25, n%500, idDigits, n, n%balances, (7*n+1)%balances)
}

func cloudEvent(n int) []byte {
	return fmt.Appendf(nil, `{"specversion":"1.0","source":"bench","id":"%d","type":%q,"data":%s}`, n, eventType, transaction(n))
}

// A sendFunc sends event number n, and waits for its acknowledgement.
type sendFunc func(n int) error

// share calls do for count numbers starting at first, spread over the given number of goroutines, and waits for
// them.
func (t *trial) share(workers, first, count int, do sendFunc) {
	var next atomic.Int64
	var running sync.WaitGroup
	for range workers {
		running.Go(func() {
			for n := int(next.Add(1)) - 1; n < count && t.ctx.Err() == nil; n = int(next.Add(1)) - 1 {
				t.check(do(first + n))
			}
		})
	}
	running.Wait()
}

func (t *trial) connect(url string) *nats.Conn {
	nc, err := nats.Connect(url)
	if t.check(err) {
		t.later(nc.Close)
	}
	return nc
}

// singly returns a function that publishes over NATS as any client would, with one message for each call.
func (t *trial) singly(url string) sendFunc {
	js, err := jetstream.New(t.connect(url), jetstream.WithDefaultTimeout(stallTimeout))
	t.check(err)
	return func(n int) error {
		_, err := js.Publish(t.ctx, streams.EventSubject(event.DefaultTenant, eventType), cloudEvent(n), jetstream.WithMsgID(strconv.Itoa(n)))
		return err
	}
}

// inBatches publishes with the Go publisher, 100 events a call, from four publishers.
func (t *trial) inBatches(url string, count int) {
	const size = 100
	pub, err := publisher.New(t.connect(url), publisher.Config{})
	t.check(err)
	t.share(4, 0, (count+size-1)/size, func(batch int) error {
		var events []event.Event
		for n := batch * size; n < min((batch+1)*size, count); n++ {
			events = append(events, event.Event{Source: "bench", ID: strconv.Itoa(n), Type: eventType, Data: transaction(n)})
		}
		_, err := pub.PublishBatch(t.ctx, events)
		return err
	})
}

// throughput sends the events and returns the deliveries per second to one path, measured from the first publish.
func (t *trial) throughput(first, events int, send sendFunc, more ...func()) float64 {
	r := t.receiver.expect(events, 1, 0)
	t.share(publishers, first, events, send)
	return t.rate(r, more...)
}

// paced sends the round's events at a steady rate, with the interval gap between them.
func (t *trial) paced(r *round, gap time.Duration, send sendFunc) {
	t.share(publishers, 0, r.events, func(n int) error {
		backoff.Sleep(t.ctx, time.Until(r.began.Add(time.Duration(n)*gap)))
		return send(n)
	})
}

// p99 sends 500 events a second, and returns the 99th percentile of the time from publish to receipt, in
// milliseconds. The events are numbered from first, which must be a multiple of events.
func (t *trial) p99(first, events int, send sendFunc) float64 { return t.p99To(1, first, events, send) }

// p99To is like p99 for events that go to several paths. An event counts as received when it has reached the last.
func (t *trial) p99To(paths, first, events int, send sendFunc) float64 {
	warmUp := t.receiver.expect(publishers, paths, 0) // to open the connections
	t.share(publishers, first+events, publishers, send)
	t.rate(warmUp)
	r, latencies := t.receiver.expect(events, paths, 0), make([]time.Duration, events)
	t.paced(r, 2*time.Millisecond, func(n int) error {
		latencies[n] = -time.Since(r.began)
		return send(first + n)
	})
	t.rate(r)
	for n := range latencies {
		var last int64
		for path := range paths {
			last = max(last, r.arrived[path*events+n].Load())
		}
		latencies[n] += time.Duration(last)
	}
	slices.Sort(latencies)
	return latencies[events*99/100].Seconds() * 1000
}
