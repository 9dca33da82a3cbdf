package e2e

import (
	"maps"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

func TestRecoverSendsTheWaitingEventsThatOtherCommandsOnlyWarnOf(t *testing.T) {
	t.Parallel()
	eachKind(t, env{"RETRY_SCHEDULE": "1h"}, func(t *testing.T, a *app, id string, receiver *testbed.Receiver) {
		t.Helper()
		a.emit("transaction.applied", `{"transaction_id":"txn_0"}`)
		a.waitForState(id, attempt.Delivered, 1)
		receiver.SetResponder(testbed.Status(http.StatusInternalServerError))
		a.emit("transaction.applied", `{"transaction_id":"txn_1","reference":"INV-1"}`)
		a.emit("transaction.applied", `{"transaction_id":"txn_2"}`)
		a.waitForState(id, attempt.Waiting, 2)
		receiver.SetResponder(nil)

		for _, args := range [][]string{{"failed", "retry", "--endpoint", id}, {"replay", "--endpoint", id, "--only-missing"}} {
			r := a.run("", args...)
			assert.Zero(t, r.code, r.stderr)
			assert.Contains(t, r.stderr, "warning: there is nothing to send")
			assert.Contains(t, r.stderr, "still has 2 waiting and 0 failed; 'ledgerhook recover --endpoint "+id+"' sends them")
		}
		r := a.run("", "recover", "--endpoint", id, "--until", "2020-02-28")
		assert.Zero(t, r.code, r.stderr)
		assert.Contains(t, r.stderr, "To include it, use --until 2020-02-29.")
		assert.Contains(t, r.stderr, "still owed 2 events from outside this range")
		assert.EqualValues(t, 2, printed[client.Recovery](a, "recover", "--endpoint", id, "--dry-run").Waiting)
		require.Equal(t, 3, receiver.Count())

		r = a.run("", "recover", "--endpoint", id, "--since", "1h")
		assert.Zero(t, r.code, r.stderr)
		assert.Contains(t, r.stderr, "This sends 2 events to "+id+": 0 failed, 2 waiting for a retry, 0 unaccounted for.")
		assert.Equal(t, "Delivered: 2. Failed: 0. Waiting for a retry: 0. Still to be sent: 0.\n", r.stdout)
		assert.ElementsMatch(t, []uint64{2, 3}, sequencesOf(receiver.Requests()[3:]))
		assert.Contains(t, a.run("", "trace", "INV-1").stdout, id+": delivered")
	})
}

func TestRecoverDoesNotSucceedWhileEventsAreLeft(t *testing.T) {
	t.Parallel()
	receiver, a := testbed.NewReceiver(t, testbed.Status(http.StatusInternalServerError)), serve(t, env{"RETRY_SCHEDULE": "1ms"})
	id := a.createEndpoint("default", receiver.URL, "")
	a.emit("transaction.applied", `{}`)
	a.waitForState(id, attempt.Failed, 1)
	a.waitForRetries(0)
	r := a.run("", "recover", "--endpoint", id)
	assert.Equal(t, 1, r.code)
	assert.Contains(t, r.stdout, "Delivered: 0. Failed: 1.")

	a.patch("default", id, `{"active":false}`)
	r = a.run("", "recover", "--endpoint", id)
	assert.Equal(t, 1, r.code)
	assert.Contains(t, r.stderr, "The endpoint is paused, so 1 event cannot be sent until you resume it.")

	r = a.run("", "recover", "--endpoint", "")
	assert.Equal(t, 2, r.code)
	assert.Contains(t, r.stderr, "--endpoint needs an id")

	a.patch("default", id, `{"mode":"pull"}`)
	assert.Equal(t, http.StatusConflict, a.call(http.MethodPost, "/v1/endpoints/"+id+"/recover", "").status)
}

func TestRecoverWaitsForADueRetryWhoseResponseIsSlow(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, func(w http.ResponseWriter, r testbed.Request) {
		if r.Attempt() == 1 {
			w.WriteHeader(http.StatusInternalServerError)
			return
		}
		time.Sleep(5 * time.Second)
	})
	a := serve(t, env{"RETRY_SCHEDULE": "1s"})
	id := a.createEndpoint("default", receiver.URL, "")
	a.emit("transaction.applied", `{}`)
	receiver.Wait(2)
	r := a.run("", "recover", "--endpoint", id)
	assert.Zero(t, r.code, r.stderr)
	assert.Equal(t, 2, receiver.Count())
}

func TestWaitingRetriesAreSentForAKeyThatCannotCountThem(t *testing.T) {
	t.Parallel()
	receiver, a := testbed.NewReceiver(t, testbed.Status(http.StatusInternalServerError)), serve(t, env{"RETRY_SCHEDULE": "1h"})
	id := a.createEndpoint("default", receiver.URL, "")
	a.emit("transaction.applied", `{}`)
	a.waitForRetries(1)
	settings := maps.Clone(a.env)
	settings["API_KEY"] = printed[struct{ Key string }](a, "keys", "create", "--scopes", "manage").Key
	r := command(t, settings, "", "failed", "retry", "--endpoint", id, "--waiting")
	assert.Zero(t, r.code, r.stderr)
	assert.Contains(t, r.stdout, "Brought forward: 1.")
}
