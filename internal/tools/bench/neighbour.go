package bench

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/go-json-experiment/json"

	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/pkg/publisher"
)

const (
	noisyTenant = "noisy"
	// podMemory is the manifests' limit on a pod, and podHeap their GOMEMLIMIT.
	podMemory, podHeap = 512 << 20, "GOMEMLIMIT=400MiB"
)

// noisyNeighbour measures a quiet tenant's latency to the global webhook and to its own endpoint, first alone, and
// then beside a tenant that uses all that it can. One process with the manifests' memory does all the sending.
func noisyNeighbour(t *trial) Result {
	const paths = 2
	api := t.serve("api balance-monitor", "SYNC="+lazily)
	sender := t.sender("endpoint-webhooks global-webhook", lazily, "NATS_URL="+api.nats, podHeap)
	api.addEndpoint(event.DefaultTenant, 1)
	send, events := t.singly(api.nats), t.config.Events/10
	backoff.Sleep(t.ctx, endpointStart)
	alone := t.p99To(paths, 0, events, send)

	ctx, stop := context.WithCancel(t.ctx)
	var running sync.WaitGroup
	var peak float64
	running.Go(func() {
		for ok := true; ok; ok = backoff.Sleep(ctx, 200*time.Millisecond) {
			peak = max(peak, sender.metric("process_resident_memory_bytes"))
		}
	})
	noisy := newNeighbour(api)
	running.Go(func() { noisy.keepBusy(ctx) })
	beside := t.p99To(paths, publishers*events, events, send)
	stop()
	running.Wait()
	if peak > podMemory {
		t.fail(fmt.Errorf("the sender took %.0f MiB, and a pod has %d", peak/(1<<20), podMemory>>20))
	}
	return Result{
		Measured: beside, Baseline: alone, Unit: atP99, Against: "its latency alone",
		Note: "the sender's memory peaked at %.0f MiB", second: new(peak / (1 << 20)),
	}
}

// A neighbour is a tenant with 20 endpoints that hang on large events, and 5 that refuse small ones after waits of
// a millisecond. The global webhook's receiver answers all its events with 429.
type neighbour struct {
	*subject
	publisher *publisher.Publisher
	// own calls the API with the tenant's own key.
	own       *client.Client
	refusing  []string
	published int
}

// newNeighbour creates the tenant, with a backlog of 260 large events and 300 small ones in a full run.
func newNeighbour(api *subject) *neighbour {
	n := &neighbour{subject: api}
	silent := api.silentListener()
	var err error
	n.publisher, err = publisher.New(api.connect(api.nats), publisher.Config{Tenant: noisyTenant})
	if !api.check(err) {
		return n
	}
	api.as(noisyTenant, func(master *client.Client) error {
		key, err := master.CreateKey(api.ctx, client.KeySpec{Name: "bench"})
		if err == nil {
			n.own, err = client.New(client.Config{URL: api.api, Key: key.Key, Tenant: noisyTenant, HTTPClient: api.http})
		}
		return err
	})
	for range 20 {
		n.create(fmt.Sprintf(`{"url":%q,"events":["noise.large"],"timeout":60}`, silent))
	}
	for range 5 {
		waits := strings.Repeat("1ms,", 49) + "1ms"
		n.refusing = append(n.refusing, n.create(fmt.Sprintf(`{"url":%q,"events":["noise.retried"],"retry_schedule":%q}`, api.receiver.url(1), waits)))
	}
	scale := func(full int) int { return max(full*api.config.Events/50_000, 2) }
	n.publish("noise.large", scale(260), 400_000)
	n.publish("noise.small", scale(300), 100)
	n.publish("noise.retried", 2, 100)
	return n
}

func (n *neighbour) create(spec string) (id string) {
	var decoded client.EndpointSpec
	if !n.check(json.Unmarshal([]byte(spec), &decoded)) {
		return ""
	}
	created, err := n.own.CreateEndpoint(n.ctx, decoded, "")
	if !n.check(err) {
		return ""
	}
	return created.ID
}

func (n *neighbour) publish(eventType string, count, size int) {
	data := fmt.Appendf(nil, "%q", strings.Repeat("x", size))
	for i := 0; i < count && n.ctx.Err() == nil; i++ {
		n.published++
		_, err := n.publisher.Publish(n.ctx, event.Event{Source: "noise", ID: fmt.Sprint(n.published), Type: eventType, Data: data})
		n.check(err)
	}
}

// keepBusy publishes a large event and asks for a replay to each refusing endpoint, twice a second, until ctx ends.
func (n *neighbour) keepBusy(ctx context.Context) {
	for backoff.Sleep(ctx, 500*time.Millisecond) {
		n.publish("noise.large", 1, 400_000)
		for _, id := range n.refusing {
			request := operations.ReplayRequest{Endpoint: id, Span: operations.Span{From: 1}}
			_ = n.own.Do(ctx, http.MethodPost, "/v1/replays", request, nil) // being refused is one of the bounds
		}
	}
}

// refuseNoise is the receiver's response to the noisy tenant's events.
func refuseNoise(w http.ResponseWriter, request *http.Request) {
	_, _ = io.Copy(io.Discard, request.Body) // the response is the same either way
	if request.URL.Path == "/0" {
		w.Header().Set("Retry-After", "60")
		w.WriteHeader(http.StatusTooManyRequests)
		return
	}
	w.WriteHeader(http.StatusInternalServerError)
	_, _ = w.Write(bytes.Repeat([]byte{1}, 1000)) // the sender may have stopped
}

// silentListener returns the URL of a receiver that hangs: the operating system accepts its connections, and nothing reads from them.
func (t *trial) silentListener() string {
	silent, err := new(net.ListenConfig).Listen(t.ctx, "tcp", "127.0.0.1:0")
	if !t.check(err) {
		return ""
	}
	t.later(func() { _ = silent.Close() }) // which ends the hanging requests
	return "http://" + silent.Addr().String()
}
