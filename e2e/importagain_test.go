package e2e

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

func TestAMonitorThatIsImportedAfterItsDeletionStartsArmed(t *testing.T) {
	t.Parallel()
	a, blnk := serve(t, nil), newMockBlnk(t, "")
	blnk.addMonitor("mon_a", "bln_a", ">", "1", "100", "100")
	a.open("bln_a", 0)
	for range 3 {
		a.importReport(blnk, 0, "--trigger", "edge")
		a.waitUntilFolded()
		assert.Equal(t, "armed", a.monitorState("mon_a"))
		a.pay("bln_a", 200, 1)
		a.waitUntilFolded()
		a.mustCall(http.MethodDelete, "/balance-monitors/mon_a", "")
	}
	assert.Equal(t, map[string][]string{"mon_a": {"200", "401", "602"}}, a.alerts())
}

func TestAHookThatIsImportedAfterItsDeletionInheritsNothing(t *testing.T) {
	t.Parallel()
	release := make(chan struct{})
	receiver := testbed.NewReceiver(t, func(w http.ResponseWriter, r testbed.Request) {
		if r.Has("in flight") {
			select {
			case <-release:
			case <-r.Done:
			}
		}
		if !r.Has("new") {
			w.WriteHeader(http.StatusInternalServerError)
		}
	})
	a, blnk := serve(t, nil), newMockBlnk(t, "")
	blnk.addHook("hook_a", "POST_TRANSACTION", receiver.URL, 300, 10)
	a.importReport(blnk, 0)
	a.emit("transaction.applied", `{"case":"failed"}`)
	a.waitForState("hook_a", attempt.Waiting, 1)
	inFlight := a.emit("transaction.applied", `{"case":"in flight"}`)
	receiver.WaitFor("in flight")
	a.mustCall(http.MethodDelete, "/hooks/hook_a", "")
	a.emit("transaction.applied", `{"case":"while deleted"}`)

	a.importReport(blnk, 0)
	assert.Zero(t, a.hook("hook_a").LastRun)
	// The deleted hook's last request fails only now, and queues a retry under the id.
	close(release)
	a.emit("transaction.applied", `{"case":"new"}`)
	receiver.WaitFor("new")
	a.waitForState("hook_a", attempt.Delivered, 1)
	testbed.Eventually(t, "the retry to be dropped", func() bool {
		a.mustCall(http.MethodPost, "/v1/endpoints/hook_a/retry-now", "")
		queued, err := store.NewStream(a.nats(), streams.Retries).Subjects(t.Context(), streams.RetriesOf("hook_a"))
		return err == nil && len(queued) == 0
	})
	assert.Len(t, receiver.With("in flight"), 1, "event %d was sent again", inFlight)
	assert.Empty(t, receiver.With("while deleted"))

	requireNoBacklog := func() {
		endpoints := a.status().Endpoints
		require.Len(t, endpoints, 1)
		assert.Zero(t, endpoints[0].Backlog+endpoints[0].Failed)
		assert.Zero(t, a.run("", "audit").code)
	}
	requireNoBacklog()
	// A new index reads the deleted hook's records from the start.
	a.stop()
	a.env["INDEX_DIR"] = t.TempDir()
	a.start()
	requireNoBacklog()
}

func TestAHookThatIsImportedAfterItsDeletionDoesNotResumeAReplay(t *testing.T) {
	t.Parallel()
	a, blnk, receiver := serve(t, nil), newMockBlnk(t, ""), testbed.NewReceiver(t, nil)
	blnk.addPostHook("hook_a", receiver.URL)
	a.flood("default", "transaction.applied", "old", 5)
	a.importReport(blnk, 0)
	const slowly = `{"endpoint_id":"hook_a","from_seq":1,"rate":0.01}`
	left := decode[operations.Replay](t, a.call(http.MethodPost, "/v1/replays", slowly), http.StatusOK)
	receiver.Wait(1)
	a.mustCall(http.MethodDelete, "/hooks/hook_a", "")
	a.importReport(blnk, 0)
	assert.Regexp(t, `"state":"cancelled"|replay not found`, a.call(http.MethodGet, "/v1/replays/"+left.ID, "").body)

	before := receiver.Count()
	decode[operations.Replay](t, a.call(http.MethodPost, "/v1/replays", `{"endpoint_id":"hook_a","from_seq":1}`), http.StatusOK)
	receiver.Wait(before + 5)
	assert.Len(t, receiver.ByID(), 5, "a replay of the new hook still reaches older events")
}
