package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

func TestTypesWithColonsAndSlashesWorkEverywhere(t *testing.T) {
	t.Parallel()
	const urn, versioned, address = "urn:bank:payout:new", "com.bank/v1.payout/new", "https://bank.example/types/loan"
	a := serve(t, env{"ALLOW_HTTP": "true", "ALLOW_NETWORKS": "127.0.0.1", "RETRY_SCHEDULE": "10ms"})
	for _, name := range []string{urn, versioned, url.PathEscape(address)} {
		a.mustCall(http.MethodPut, "/v1/event-types/"+name, `{"description":"A type.","example":{}}`)
	}
	subscribe := func(events ...string) (string, *testbed.Receiver) {
		receiver := testbed.NewReceiver(t, failFirstAttempt)
		created, err := a.goClient("", apiKey).CreateEndpoint(t.Context(), client.EndpointSpec{URL: &receiver.URL, Events: &events}, "")
		require.NoError(t, err)
		assert.Empty(t, created.Warnings, "the catalogue has the types")
		return created.ID, receiver
	}
	one, oneReceiver := subscribe(address)
	several, severalReceiver := subscribe(urn, "com.bank/v1.*")

	for i, eventType := range []string{urn, versioned, address, "com.bank/v2.payout/new", "urn:bank:payout"} {
		a.emit(eventType, "1")
		_, err := a.nats().Publish(t.Context(), "ledger.default."+eventType, []byte(cloudEvent(fmt.Sprint(i), eventType, "1")))
		require.NoError(t, err)
	}
	typesSent := func(id string, receiver *testbed.Receiver, n int) (types []string) {
		a.waitForState(id, attempt.Delivered, n)
		a.waitUntilIdle(id)
		for _, requests := range receiver.ByID() {
			var body struct{ Type string }
			require.NoError(t, json.Unmarshal([]byte(requests[0].Body), &body))
			types = append(types, body.Type)
		}
		return types
	}
	assert.ElementsMatch(t, []string{address, address}, typesSent(one, oneReceiver, 2))
	assert.ElementsMatch(t, []string{urn, urn, versioned, versioned}, typesSent(several, severalReceiver, 4))

	assert.Len(t, get[operations.Page[operations.Event]](a, "/v1/events?type="+url.QueryEscape(address)).Data, 2)
	assert.Len(t, get[operations.Page[operations.Delivery]](a, "/v1/deliveries?type=com.bank/v1.*").Data, 2)
	assert.Regexp(t, `Of 6 owed .*: 6 delivered`, a.run("", "audit").stdout)
	sample, err := a.goClient("", apiKey).TestEndpoint(t.Context(), one, "")
	require.NoError(t, err)
	assert.Equal(t, address, sample.Type)
	a.mustCall(http.MethodDelete, "/v1/event-types/"+url.PathEscape(address), "")
	assert.NotContains(t, a.mustCall(http.MethodGet, "/v1/event-types", "").body, address)
}
