package e2e

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/ops/audit"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

// BenchmarkOperations asks the on-call's questions of a log of 1,000,000 events,
// and compares their memory with that at 100,000.
func BenchmarkOperations(b *testing.B) {
	for b.Loop() {
		small, large := measureOperations(b, 100_000), measureOperations(b, 1_000_000)
		b.ReportMetric(large.slowest.Seconds(), "s/slowest-question")
		b.ReportMetric(large.delivery.Seconds()/large.audit.Seconds(), "audit/delivery-speed")
		b.ReportMetric(large.memory/small.memory, "memory-1M/100k")
	}
}

type operationCosts struct {
	delivery, audit, slowest time.Duration
	// memory is the most that a fresh api process has taken from the system.
	memory float64
}

func measureOperations(b *testing.B, n int) (costs operationCosts) {
	b.Helper()
	var received atomic.Int64
	receiver := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		received.Add(1)
	}))
	defer receiver.Close()
	senders := newApp(b, env{"SYNC": "2m"})
	senders.binary, senders.services = plainBinary, []string{"endpoint-webhooks"}
	api := newApp(b, env{"NATS_URL": "nats://" + senders.env["NATS_LISTEN"], "INDEX_DIR": b.TempDir()})
	api.binary, api.services = plainBinary, []string{"api"}
	senders.start()
	id := api.start().createEndpoint("acme", receiver.URL, `,"active":false`)
	api.fill("acme", n)

	api.patch("acme", id, `{"active":true}`)
	began := time.Now()
	testbed.Within(b, time.Hour, "every delivery", func() bool { return received.Load() >= int64(n) })
	costs.delivery = time.Since(began)
	testbed.Within(b, time.Hour, "the index", func() bool {
		status := get[operations.Status](api, "/v1/status")
		return status.IndexBehind == 0 && status.Endpoints[0].Backlog == 0
	})
	api.stop()
	api.start()

	for _, path := range []string{
		"trace?id=txn_0", fmt.Sprint("trace?id=event-", n-1), "status", "events", "events?type=no.such", "events?until=2020-01-01",
		"deliveries", "deliveries?outcome=failed", "deliveries?outcome=expired", "deliveries?type=no.such", "attempts", "attempts?outcome=failed",
	} {
		began = time.Now()
		api.mustCall(http.MethodGet, "/v1/"+path, "")
		costs.slowest = max(costs.slowest, time.Since(began))
	}
	began = time.Now()
	require.EqualValues(b, n, get[audit.Report](api, "/v1/audit").Endpoints[0].Delivered)
	costs.audit, costs.memory = time.Since(began), api.metric("go_memstats_sys_bytes")
	b.Logf("%d events: delivery %v, audit %v, slowest question %v, memory %.0f MB", n, costs.delivery, costs.audit, costs.slowest, costs.memory/1e6)
	api.stop()
	senders.stop()
	return costs
}

// fill publishes n transactions of about 600 bytes.
func (a *app) fill(tenant string, n int) {
	a.t.Helper()
	pub, events, padding := a.publisher(tenant), make([]event.Event, 1000), strings.Repeat("x", 550)
	for i := range n {
		events[i%len(events)] = event.Event{
			Source: "bench", ID: fmt.Sprint("event-", i), Type: "transaction.applied",
			Data: fmt.Appendf(nil, `{"transaction_id":"txn_%d","description":%q}`, i, padding),
		}
		if (i+1)%len(events) == 0 {
			_, err := pub.PublishBatch(a.t.Context(), events)
			require.NoError(a.t, err)
		}
	}
}
