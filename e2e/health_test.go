package e2e

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/hook"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

// noticesOf lists the types of the events about an endpoint's state that a receiver has got.
func noticesOf(receiver *testbed.Receiver, id string) (types []string) {
	for _, r := range receiver.With(`"endpoint_id":"` + id + `"`) {
		if eventType, _ := r.Event(); strings.HasPrefix(eventType, "endpoint.") {
			types = append(types, eventType)
		}
	}
	return types
}

func TestEachChangeOfStateIsPublishedOnceByTwoReplicas(t *testing.T) {
	t.Parallel()
	failing, operator := testbed.NewReceiver(t, refusing("bad", http.StatusInternalServerError)), testbed.NewReceiver(t, nil)
	gone := testbed.NewReceiver(t, testbed.Status(http.StatusGone))
	settings := env{
		"NATS_URL": testbed.StartNATS(t).URL, "FAILING_AFTER": "1s", "DISABLE_AFTER": "8s", "RETRY_SCHEDULE": "1h", "DEFAULT_FORMAT": "blnk",
		"WEBHOOK_URL": gone.URL, "WEBHOOK_EVENTS": "transaction.*",
	}
	a, _ := serve(t, settings), serve(t, settings)
	a.createEndpoint("system", operator.URL, "")
	id, hookID := a.createEndpoint("default", failing.URL, ""), a.createHook(hookBody(gone.URL, hook.Post, ""))
	keepSending := func(data string, notices int) {
		testbed.Eventually(t, "a change of state", func() bool {
			a.emit("transaction.applied", data)
			return len(noticesOf(operator, id)) >= notices
		})
	}
	keepSending(`"bad"`, 1)
	assert.Contains(t, a.endpoint("default", id).Reason, "the latest: HTTP 500")
	a.waitUntilIdle(id)
	keepSending(`"good"`, 2)
	a.waitUntilIdle(id)
	began := time.Now()
	keepSending(`"bad"`, 4)
	assert.GreaterOrEqual(t, time.Since(began), 8*time.Second)
	assert.Equal(t, []string{"endpoint.failing", "endpoint.recovered", "endpoint.failing", "endpoint.disabled"}, noticesOf(operator, id))

	// The operator's own endpoints have had only 410 for longer than that.
	for _, own := range []string{"global", hookID} {
		assert.Equal(t, []string{"endpoint.failing"}, noticesOf(operator, own))
	}
	sent := gone.Count()
	a.emit("transaction.applied", "1")
	gone.Wait(sent + 2)
}

func TestATestEventChangesNoState(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, testbed.Status(http.StatusInternalServerError))
	a := serve(t, env{"FAILING_AFTER": "1s", "DISABLE_AFTER": "2s", "RETRY_SCHEDULE": "1h"})
	id := a.createEndpoint("acme", receiver.URL, "")
	test := func() { a.mustCall(http.MethodPost, endpointsOf("acme")+"/"+id+"/test", "") }
	test()
	time.Sleep(2500 * time.Millisecond)
	require.Equal(t, "active", a.endpoint("acme", id).State)

	a.emitFor("acme", "a.b", "1")
	testbed.Eventually(t, "a change of state", func() bool { return a.endpoint("acme", id).State != "active" })
	receiver.SetResponder(nil)
	test()
	a.stop()
	a.start()
	time.Sleep(1500 * time.Millisecond) // for the look that follows a start
	assert.Equal(t, "failing", a.endpoint("acme", id).State)
}
