package e2e

import (
	"net/http"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

func (a *app) waitForRetries(n uint64) {
	a.t.Helper()
	testbed.Eventually(a.t, "the retries", func() bool {
		e := a.status().Endpoints[0]
		return e.Retries+e.Manual == n
	})
}

func TestFailedDeliveriesGoToAnOrderedEndpointInOrderAndOnceHoweverOftenAskedFor(t *testing.T) {
	t.Parallel()
	const events = operations.MaxLimit + 20
	receiver, a := testbed.NewReceiver(t, testbed.Status(http.StatusBadRequest)), serveUnderLoad(t, env{"RETRY_SCHEDULE": "1ms", "SYNC": "2m"})
	id := a.createEndpoint("acme", receiver.URL, "")
	a.flood("acme", "a.b", "x", events)
	a.waitForState(id, attempt.Failed, events)
	a.waitForRetries(0)
	a.patch("acme", id, `{"ordered":true}`)
	a.patch("acme", id, `{"active":false}`)
	receiver.SetResponder(nil)

	// NATS would otherwise know the second request for a duplicate.
	retries, err := a.nats().Stream(t.Context(), streams.Retries)
	require.NoError(t, err)
	config := retries.CachedInfo().Config
	config.Duplicates = 100 * time.Millisecond
	_, err = a.js.UpdateStream(t.Context(), config)
	require.NoError(t, err)
	for range 2 {
		assert.EqualValues(t, events, printed[operations.Queued](a, "failed", "retry", "--endpoint", id).Count)
		time.Sleep(time.Second)
	}
	assert.EqualValues(t, events, a.status().Endpoints[0].Manual)

	a.patch("acme", id, `{"active":true}`)
	testbed.Within(t, 3*time.Minute, "one request after another", func() bool { return receiver.Count() >= 3*events })
	a.waitForRetries(0)
	again := sequencesOf(receiver.Requests()[2*events:])
	assert.Len(t, again, events)
	assert.True(t, slices.IsSorted(again))
}

func TestRetriesOfOneWaitingDeliveryThatOverlapSendItOnce(t *testing.T) {
	t.Parallel()
	const events = 1000
	receiver, a := testbed.NewReceiver(t, testbed.Status(http.StatusBadRequest)), serveUnderLoad(t, env{"RETRY_SCHEDULE": "1h"})
	id := a.createEndpoint("acme", receiver.URL, "")
	a.flood("acme", "a.b", "x", events)
	a.waitForState(id, attempt.Waiting, events)
	asked := make(chan struct{})
	receiver.SetResponder(func(http.ResponseWriter, testbed.Request) { <-asked })
	var callers sync.WaitGroup
	for range 6 {
		callers.Go(func() {
			assert.Equal(t, http.StatusOK, a.call(http.MethodPost, "/v1/endpoints/"+id+"/deliveries/1000/retry", "").status)
		})
		time.Sleep(30 * time.Millisecond)
	}
	callers.Wait()
	close(asked)
	a.waitForState(id, attempt.Delivered, 1)
	a.waitForRetries(events - 1)
	assert.Equal(t, events+1, receiver.Count())
}

func TestSendingRetriesNowDoublesNoneThatAreUnderWay(t *testing.T) {
	t.Parallel()
	asked := make(chan struct{})
	receiver := testbed.NewReceiver(t, func(w http.ResponseWriter, r testbed.Request) {
		switch {
		case r.Attempt() > 1:
			<-asked
		case r.Has("later"):
			w.Header().Set("Retry-After", "3600")
			fallthrough
		default:
			w.WriteHeader(http.StatusInternalServerError)
		}
	})
	settings := env{"NATS_URL": testbed.StartNATS(t).URL, "WEBHOOK_URL": receiver.URL, "RETRY_SCHEDULE": "50ms", "TIMEOUT": "2m"}
	a, other := serve(t, settings), serve(t, settings)
	const later, soon = 150, 20
	a.flood("default", "a.b", "later", later)
	a.waitForState("global", attempt.Waiting, later)
	a.flood("default", "a.b", "soon", soon)
	receiver.Wait(later + 2*soon)
	assert.EqualValues(t, later+soon, printed[operations.Queued](a, "failed", "retry", "--endpoint", "global", "--waiting").Count)
	assert.Equal(t, figures{later + soon, 0, later + soon}, a.audit("global"))
	close(asked)
	a.waitForState("global", attempt.Delivered, later+soon)
	a.waitForRetries(0)
	other.stop()
	a.stop()
	assert.Equal(t, 2*(later+soon), receiver.Count())
}

func TestACancelledReplaysRetriesDoNotStandInForOnesByHand(t *testing.T) {
	t.Parallel()
	receiver, a := testbed.NewReceiver(t, testbed.Status(http.StatusBadRequest)), serve(t, env{"RETRY_SCHEDULE": "1ms"})
	id := a.createEndpoint("acme", receiver.URL, "")
	a.flood("acme", "a.b", "x", 3)
	a.waitForState(id, attempt.Failed, 3)
	a.patch("acme", id, `{"retry_schedule":["1h"]}`)
	job := a.replay(id, "--from-seq", "1")
	a.patch("acme", id, `{"active":false}`)
	printed[operations.Replay](a, "replay", "cancel", job.ID)
	receiver.SetResponder(nil)
	printed[operations.Queued](a, "failed", "retry", "--endpoint", id)
	a.patch("acme", id, `{"active":true}`)
	a.waitForState(id, attempt.Delivered, 3)
}
