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
