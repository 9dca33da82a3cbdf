package e2e

import (
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

func TestAnotherPropagatorCarriesTheTraceFromHTTPAndNATS(t *testing.T) {
	t.Parallel()
	const b3 = traceID + "-" + callerSpan + "-1"
	receiver := testbed.NewReceiver(t, nil)
	a := serve(t, env{"WEBHOOK_URL": receiver.URL, "_OTEL_PROPAGATORS": "b3"})
	a.emit("a.b", "1", "b3", b3)
	_, err := a.nats().PublishMsg(t.Context(), &nats.Msg{Subject: "ledger.default.a.b", Header: nats.Header{"b3": {b3}}, Data: []byte(cloudEvent("1", "a.b", "2"))})
	require.NoError(t, err)
	for _, request := range receiver.Wait(2) {
		assert.Equal(t, b3, request.Header.Get("B3"), request.Body)
		assert.Empty(t, request.Header.Get("Traceparent"))
	}
}
