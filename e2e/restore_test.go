package e2e

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/hook"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

// backUp copies a folder of a stopped server, and returns what puts the copy back.
func backUp(t testing.TB, path string) (restore func()) {
	t.Helper()
	backup := t.TempDir()
	require.NoError(t, os.CopyFS(backup, os.DirFS(path)))
	return func() {
		require.NoError(t, os.RemoveAll(path))
		require.NoError(t, os.CopyFS(path, os.DirFS(backup)))
	}
}

// backUpLog needs the embedded server to be stopped.
func (a *app) backUpLog() (restore func()) {
	a.t.Helper()
	return backUp(a.t, filepath.Join(a.env["DATA_DIR"], "jetstream", "$G", "streams", "LEDGER"))
}

func TestALogOlderThanTheOtherStreamsPassesNoNewEventOver(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, nil)
	a := serve(t, nil)
	a.open("b", 100)
	a.stop()
	restore := a.backUpLog()
	a.start().pay("b", 1, 1, 1, 1, 1)
	a.createHook(hookBody(receiver.URL, hook.Post, ""))
	id := a.createMonitor(monitorBody("b", "<", "1", ""))
	a.waitUntilFolded()
	a.stop()
	restore()

	// The log grows past its old end before any sender sees it.
	a.services = []string{"api"}
	a.start().pay("b", -1, -1, -1, -1, -1, -1, -1, -1)
	a.stop()
	a.services = nil
	a.start().waitForLog("each balance now waits for a snapshot")
	receiver.Wait(8)
	requireOnceEach(t, receiver, 8)
	assert.Contains(t, a.run("", "audit").stdout, "The stream has lost its end: sequences 2-6")

	// The five lost payments were real, so a balance of 92 would be wrong, with or without a rebuild.
	for range 2 {
		a.waitUntilFolded()
		assert.Contains(t, a.call(http.MethodGet, "/v1/balances/b", "").body, "storage lost events at sequence 1")
		require.Zero(t, a.run("", "balances", "rebuild").code)
	}
	a.emit("balance.snapshot", `{"balance_id":"b","balance":97}`)
	assert.Equal(t, map[string][]string{id: {"97"}}, a.alerts())
}

func TestARequestInFlightIsNotTakenForANewEventAtItsSequence(t *testing.T) {
	t.Parallel()
	server := testbed.StartNATS(t)
	receiver := testbed.NewReceiver(t, func(w http.ResponseWriter, r testbed.Request) {
		if r.Has("lost") {
			respondAfter(time.Hour)(w, r)
		}
	})
	a := serve(t, env{"NATS_URL": server.URL, "WEBHOOK_URL": receiver.URL, "TIMEOUT": "2m"})
	server.Stop()
	restore := backUp(t, server.Options.StoreDir)
	server.Start()
	a.flood("", "a.b", "lost", 5)
	receiver.Wait(5)
	server.Stop()
	restore()
	server.Start()
	a.flood("", "a.b", "new", 8)
	receiver.Wait(13)
	assert.Len(t, receiver.With("new"), 8)
}

func TestNoEventIsTakenBeforeAWiderFilterApplies(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, nil)
	a := serve(t, env{"WEBHOOK_URL": receiver.URL, "WEBHOOK_EVENTS": "other"})
	a.nats()
	a.stop()
	a.env["WEBHOOK_EVENTS"] = "other,load.*"
	l := startLoad(a)
	a.start()
	l.waitForMore(t, 200)
	l.requireAllArrive(t, receiver)
}

func TestAChangeAfterARestoreHidesNoEarlierTerms(t *testing.T) {
	t.Parallel()
	// The log is then short of its old end, or beyond it.
	for _, events := range []int{1, 6} {
		t.Run(fmt.Sprint(events, " new events"), func(t *testing.T) {
			t.Parallel()
			receiver, a := testbed.NewReceiver(t, nil), serve(t, nil)
			a.flood("acme", "a.b", "old", 2)
			a.stop()
			restore := a.backUpLog()
			a.start().flood("acme", "a.b", "lost", 3)
			id := a.createEndpoint("acme", receiver.URL, `,"active":false,"events":["a.b"]`)
			a.stop()
			restore()
			a.services = []string{"api", "endpoint-webhooks"}
			a.start().flood("acme", "a.b", "new", events)
			a.patch("acme", id, `{"events":["c.d"],"active":true}`)
			a.flood("acme", "c.d", "later", 2)
			a.waitForState(id, attempt.Delivered, events+2)
			requireOnceEach(t, receiver, events+2)
		})
	}
}

func TestWhatWasKnownOfALostMessageIsNotTakenForTheEventInItsPlace(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, refusing("pay", http.StatusInternalServerError))
	a := serve(t, env{"WEBHOOK_URL": receiver.URL, "RETRY_SCHEDULE": "1h"})
	a.flood("default", "a.b", "old", 1)
	a.waitForState("global", attempt.Delivered, 1)
	a.stop()
	restore := a.backUpLog()
	pay := func() {
		require.Equal(t, http.StatusAccepted, a.call(http.MethodPost, "/v1/events", `{"event":"a.b","eventId":"1","data":"pay"}`).status)
	}
	a.start()
	pay()
	_, err := a.nats().Publish(t.Context(), "ledger.default.a.b", []byte("no event"))
	require.NoError(t, err)
	a.waitUntilIdle("global")
	a.stop()
	restore()

	receiver.SetResponder(nil)
	a.services = []string{"api"}
	a.start()
	pay()
	a.flood("default", "a.b", "new", 1)
	a.stop()
	a.services = []string{"api", "global-webhook"}
	a.start().waitForState("global", attempt.Delivered, 3)
	require.Zero(t, a.run("", "damage", "accept").code)
	assert.Equal(t, figures{3, 3}, a.audit("global"))
}

func TestARetryOfALostEventDoesNotMakeTheOneInItsPlaceLookWaiting(t *testing.T) {
	t.Parallel()
	receiver, a := testbed.NewReceiver(t, refusing("bad", http.StatusBadRequest)), serve(t, nil)
	id := a.createEndpoint("acme", receiver.URL, `,"retry_schedule":["1h"]`)
	a.flood("acme", "a.b", "old", 1)
	a.waitForState(id, attempt.Delivered, 1)
	a.stop()
	restore := a.backUpLog()
	a.start().flood("acme", "a.b", "bad and lost", 3)
	a.waitForState(id, attempt.Waiting, 3)
	a.stop()
	restore()
	a.services = []string{"api", "endpoint-webhooks"}
	a.start().patch("acme", id, `{"retry_schedule":["1s"]}`)
	require.Zero(t, a.run("", "damage", "accept").code)
	a.flood("acme", "a.b", "bad and new", 3)
	a.waitForState(id, attempt.Failed, 3)
	a.waitForRetries(3)
	assert.Equal(t, figures{4, 1, 0, 3}, a.audit(id))
	assert.EqualValues(t, 3, a.replay(id, "--only-missing", "--dry-run").Total)
}
