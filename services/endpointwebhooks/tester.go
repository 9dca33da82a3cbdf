package endpointwebhooks

import (
	"context"
	"fmt"
	"strings"
	"sync"

	"github.com/nats-io/nats.go"

	"github.com/ledgerhook/ledgerhook/internal/delivery"
	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/tenantendpoint"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/streams"
)

// maxTests bounds one tenant's test events in flight, so that no tenant can use up the capacity that all of them
// share.
const maxTests = 4

// A tester sends test events.
type tester struct {
	registry *endpoint.Registry
	engine   *delivery.Engine

	mu       sync.Mutex
	inFlight map[string]int // by tenant
}

func (t *tester) send(request *nats.Msg) (client.Attempt, error) {
	ctx, cancel := context.WithTimeout(context.Background(), tenantendpoint.TestTimeout)
	defer cancel()
	sample, err := event.Parse(request.Data)
	if err != nil {
		return client.Attempt{}, err
	}
	e, err := t.registry.Get(ctx, strings.TrimPrefix(request.Subject, streams.TestSubject("")))
	if err == nil && e.Kind != endpoint.Webhook {
		err = store.ErrNotFound
	}
	if err != nil {
		return client.Attempt{}, err
	}
	defer t.count(e.Tenant, -1)
	inFlight := t.count(e.Tenant, 1)
	if inFlight > maxTests {
		return client.Attempt{}, fmt.Errorf("the tenant has %d in progress already", maxTests)
	}
	result, err := t.engine.Call(ctx, e, &eventlog.Entry{Event: sample, Tenant: e.Tenant, WebhookID: sample.WebhookID(e.Tenant)}, attempt.Test)
	if err != nil {
		return client.Attempt{}, err
	}
	return result.Record.View(), nil
}

func (t *tester) count(tenant string, change int) int {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.inFlight[tenant] += change
	if t.inFlight[tenant] == 0 {
		delete(t.inFlight, tenant)
	}
	return t.inFlight[tenant]
}

func encode(response tenantendpoint.TestResponse) []byte {
	text, _ := store.Encode(response) // it has only strings, numbers and times
	return text
}
