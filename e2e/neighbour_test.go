package e2e

import (
	"net/http"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

func TestHangingEndpointsWithLargeEventsKeepTheSenderWithinAPodsMemory(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("the metric of resident memory needs Linux")
	}
	hanging, healthy := testbed.NewReceiver(t, respondAfter(time.Hour)), testbed.NewReceiver(t, nil)
	api := newApp(t, env{"SYNC": "2m"})
	api.binary, api.services = plainBinary, []string{"api"}
	api.start()
	sender := newApp(t, env{"NATS_URL": "nats://" + api.env["NATS_LISTEN"], "TIMEOUT": "10m", "_GOMEMLIMIT": "400MiB"})
	sender.binary, sender.services = plainBinary, []string{"endpoint-webhooks"}
	sender.start()
	for range 25 {
		api.createEndpoint("noisy", hanging.URL, "")
	}
	api.createEndpoint("quiet", healthy.URL, "")
	// The 1,600 requests that the concurrency allows would take 1.3 GB.
	api.flood("noisy", "a.b", strings.Repeat("x", 400_000), 80)
	sender.waitForLog("has its share of the memory")

	api.flood("quiet", "a.b", "x", 100)
	healthy.Wait(100)
	testbed.Eventually(t, "every endpoint to wait for memory", func() bool {
		return sender.metric(`ledgerhook_slowed_total{kind="endpoint",limit="memory"}`) >= 25
	})
	assert.Less(t, hanging.Count(), 100)
	assert.Less(t, sender.metric("process_resident_memory_bytes"), float64(512<<20))
}

func TestOneTenantsRefusedEventsDoNotHoldUpTheGlobalWebhook(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, func(w http.ResponseWriter, r testbed.Request) {
		if r.Header.Get("X-Ledgerhook-Tenant") == "noisy" {
			w.Header().Set("Retry-After", "600")
			w.WriteHeader(http.StatusTooManyRequests)
		}
	})
	a := serveUnderLoad(t, env{"WEBHOOK_URL": receiver.URL, "SYNC": "2m"})
	a.flood("noisy", "a.b", "refused", 12_000) // more than the consumer's window
	a.waitForLog("endpoint is down")
	a.flood("quiet", "a.b", "good", 100)
	testbed.Eventually(t, "the quiet tenant's events", func() bool { return len(receiver.With("good")) == 100 })
	assert.Less(t, len(receiver.With("refused")), 200, "the refused events keep their attempts")
}
