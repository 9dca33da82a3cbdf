package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

// peak counts the requests that an answer has in progress.
type peak struct{ now, most atomic.Int64 }

func (p *peak) around(answer testbed.Responder) testbed.Responder {
	return func(w http.ResponseWriter, r testbed.Request) {
		now := p.now.Add(1)
		for most := p.most.Load(); now > most && !p.most.CompareAndSwap(most, now); {
			most = p.most.Load()
		}
		defer p.now.Add(-1)
		answer(w, r)
	}
}

// The hanging requests never give up their slots, so a healthy endpoint that needed one would wait for good.
func TestTwentyHangingEndpointsDoNotDelayAHealthyOne(t *testing.T) {
	var inFlight peak
	hanging, healthy := testbed.NewReceiver(t, inFlight.around(respondAfter(time.Hour))), testbed.NewReceiver(t, nil)
	// The twenty would take 1,280 slots if they could.
	a := serveUnderLoad(t, env{"MAX_IN_FLIGHT": "512", "TIMEOUT": "10m", "_GOGC": "50"})
	for range 20 {
		a.createEndpoint("slow", hanging.URL, "")
	}
	a.createEndpoint("acme", healthy.URL, "")
	a.flood("slow", "a.b", strings.Repeat("x", 700), 10_000)
	hanging.Wait(480)

	a.flood("acme", "a.b", "x", 100)
	healthy.Wait(100)
	assert.LessOrEqual(t, inFlight.most.Load(), int64(512+21))
	// 200,000 deliveries would be more than 200 MB, were they pulled.
	assert.Less(t, a.metric("go_memstats_heap_alloc_bytes"), 150e6)
}

func TestTwoThousandEndpointsWorkOnOneStream(t *testing.T) {
	const tenants, each = 80, 25
	receiver := testbed.NewReceiver(t, nil)
	a := serveUnderLoad(t, env{"SYNC": "2m"})
	var creating sync.WaitGroup
	for worker := range 8 {
		creating.Go(func() {
			for n := worker; n < tenants*each; n += 8 {
				tenant := fmt.Sprint("t", n%tenants)
				answer := a.call(http.MethodPost, endpointsOf(tenant), endpointBody(fmt.Sprint(receiver.URL, "/", tenant, "/", n), ""))
				assert.Equal(t, http.StatusOK, answer.status, answer.body)
			}
		})
	}
	creating.Wait()
	for n := range tenants {
		a.emitFor(fmt.Sprint("t", n), "a.b", "1")
	}
	paths := map[string]bool{}
	for _, r := range receiver.Wait(tenants * each) {
		require.True(t, strings.HasPrefix(r.Path, "/"+r.Header.Get("X-Ledgerhook-Tenant")+"/"))
		paths[r.Path] = true
	}
	assert.Len(t, paths, tenants*each)
}

func TestOrderAndRateHoldAcrossReplicas(t *testing.T) {
	t.Parallel()
	var inFlight peak
	ordered := testbed.NewReceiver(t, inFlight.around(func(w http.ResponseWriter, r testbed.Request) {
		if r.Sequence() == 10 && r.Attempt() < 3 || r.Sequence() == 20 {
			w.WriteHeader(http.StatusInternalServerError)
		}
	}))
	limited := testbed.NewReceiver(t, nil)
	server := testbed.StartNATS(t)
	a, b := serve(t, env{"NATS_URL": server.URL}), serve(t, env{"NATS_URL": server.URL})
	orderedID := a.createEndpoint("acme", ordered.URL, `,"retry_schedule":"100ms,8s"`)
	a.patch("acme", orderedID, `{"ordered":true}`)
	a.createEndpoint("acme", limited.URL, `,"rate_limit":20`)
	began := time.Now()
	a.flood("acme", "a.b", "x", 100)

	// The count of attempts and the wait outlast a restart, and the loss of the consumer.
	a.waitForState(orderedID, attempt.Waiting, 2)
	require.NoError(t, a.nats().DeleteConsumer(t.Context(), "LEDGER", "live-"+orderedID))
	b.stop()
	b.start()

	var want, got []string
	for sequence := 1; sequence <= 100; sequence++ {
		for n := 1; n == 1 || n <= 3 && (sequence == 10 || sequence == 20); n++ {
			want = append(want, fmt.Sprint(sequence, "/", n))
		}
	}
	requests := ordered.Wait(len(want))
	for _, r := range requests {
		got = append(got, fmt.Sprint(r.Sequence(), "/", r.Attempt()))
	}
	assert.Equal(t, want, got)
	assert.Equal(t, int64(1), inFlight.most.Load())
	assert.GreaterOrEqual(t, requests[11].At.Sub(requests[10].At), 7200*time.Millisecond)

	// A busy machine can make a request late, but not early.
	for n, r := range limited.Wait(100) {
		require.GreaterOrEqual(t, r.At.Sub(began), time.Duration(n)*50*time.Millisecond)
	}
}
