package e2e

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/delivery/replay"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/hook"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

// eachKind runs a test for each kind of endpoint. All take the tenant default's transaction.applied.
func eachKind(t *testing.T, settings env, test func(t *testing.T, a *app, id string, receiver *testbed.Receiver)) {
	t.Helper()
	for _, kind := range []string{"global", "hook", "endpoint"} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			receiver, a := testbed.NewReceiver(t, nil), newApp(t, settings)
			id := kind
			switch kind {
			case "global":
				a.env["WEBHOOK_URL"], a.env["WEBHOOK_EVENTS"] = receiver.URL, "transaction.*"
				a.start()
			case "hook":
				id = a.start().createHook(hookBody(receiver.URL, hook.Post, `,"retry_count":1`))
			default:
				id = a.start().createEndpoint("default", receiver.URL, "")
			}
			test(t, a, id, receiver)
		})
	}
}

func (a *app) replay(id string, flags ...string) operations.Replay {
	a.t.Helper()
	return printed[operations.Replay](a, append([]string{"replay", "--endpoint", id}, flags...)...)
}

func TestAReplayFromTheSeventhOfTenSendsFour(t *testing.T) {
	t.Parallel()
	eachKind(t, nil, func(t *testing.T, a *app, id string, receiver *testbed.Receiver) {
		t.Helper()
		a.flood("default", "transaction.applied", "x", 10)
		a.waitForState(id, attempt.Delivered, 10)
		assert.EqualValues(t, 4, a.replay(id, "--from-seq", "7", "--dry-run").Total)
		require.Equal(t, 10, receiver.Count())

		job := a.replay(id, "--from-seq", "7")
		assert.Equal(t, []any{replay.Done, uint64(4)}, []any{job.State, job.Delivered})
		again := receiver.Requests()[10:]
		assert.ElementsMatch(t, []uint64{7, 8, 9, 10}, sequencesOf(again))
		for _, r := range again {
			first := receiver.ByID()[r.ID()][0]
			assert.Equal(t, []any{first.Body, first.Sequence(), job.ID}, []any{r.Body, r.Sequence(), r.Header.Get("X-Ledgerhook-Replay")})
		}
		assert.Equal(t, []operations.Replay{job}, printed[[]operations.Replay](a, "replay", "list"))
		testbed.Eventually(t, "the replay's consumer to go", func() bool { return len(a.consumersOf(id)) == 1 })
	})
}

func TestAReplayReachesBackButKeepsToTenantAndSubscription(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, nil)
	a := serve(t, nil)
	for _, tenant := range []string{"acme", "other"} {
		for _, eventType := range []string{"transaction.applied", "transaction.void", "balance.created"} {
			a.flood(tenant, eventType, tenant, 2)
		}
	}
	id := a.createEndpoint("acme", receiver.URL, `,"events":["transaction.*"]`)
	a.replay(id, "--since", "1h", "--events", "transaction.void,balance.*")
	assert.ElementsMatch(t, []uint64{3, 4}, sequencesOf(receiver.Requests()))
	a.replay(id, "--from-seq", "1", "--only-missing")
	assert.ElementsMatch(t, []uint64{1, 2, 3, 4}, sequencesOf(receiver.Requests()))
	assert.NoError(t, verifyStandard(receiver.Requests()[0], a.secret("acme", id)))
}

func TestAReplaySurvivesAKill(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, func(w http.ResponseWriter, r testbed.Request) {
		if r.Sequence() > 300 {
			respondAfter(time.Hour)(w, r)
		}
	})
	a := serve(t, nil)
	a.flood("acme", "a.b", "x", 600)
	id := a.createEndpoint("acme", receiver.URL, "")
	job := a.replay(id, "--from-seq", "1", "--rate", "200", "--detach")
	receiver.Wait(100)
	a.kill()
	require.Less(t, receiver.Count(), 600)
	receiver.SetResponder(nil)
	a.start()
	assert.Equal(t, replay.Done, printed[operations.Replay](a, "replay", "watch", job.ID).State)
	assert.Len(t, receiver.ByID(), 600)
}

func TestACancelledReplayLeavesTheFailedListAndLiveRetriesAsTheyWere(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, testbed.Status(http.StatusBadRequest))
	a := serve(t, env{"RETRY_SCHEDULE": "1h"})
	a.flood("acme", "a.b", "never owed", 3)
	id := a.createEndpoint("acme", receiver.URL, "")
	a.flood("acme", "a.b", "owed", 2)
	a.waitForState(id, attempt.Waiting, 2)
	assert.Zero(t, a.replay(id, "--only-missing", "--dry-run").Total, "they are waiting")

	printed[operations.Replay](a, "replay", "cancel", a.replay(id, "--from-seq", "1").ID)
	a.waitForState(id, attempt.Cancelled, 5)
	status := a.status().Endpoints[0]
	assert.Equal(t, []int{2, 0}, []int{status.Backlog, status.Failed})
	assert.Equal(t, figures{2, 0, 2}, a.audit(id))
	assert.Equal(t, 2+5, receiver.Count())
}

func TestAReplayOutsideTheLogIsRefusedWithItsRange(t *testing.T) {
	t.Parallel()
	a := serve(t, env{"WEBHOOK_URL": testbed.NewReceiver(t, nil).URL})
	a.flood("default", "a.b", "x", 3)
	a.removeEvents()
	a.flood("default", "a.b", "x", 2)
	for flags, want := range map[string]string{
		"--from-seq 6":            "6 is past the end: the log has sequences 4 to 5",
		"--from-seq 4 --to-seq 9": "9 is past the end: the log has sequences 4 to 5",
		"--from-seq 2":            "retention has removed 2: the log has sequences 4 to 5",
		"--from-seq 5 --to-seq 4": "before from_seq",
	} {
		r := a.run("", append([]string{"replay", "--endpoint", "global"}, strings.Fields(flags)...)...)
		assert.Equal(t, 1, r.code, flags)
		assert.Contains(t, r.stderr, want)
	}
	assert.Equal(t, http.StatusNotFound, a.call(http.MethodPost, "/v1/replays", `{"endpoint_id":"whep_none","from_seq":4}`).status)
	assert.Empty(t, printed[[]operations.Replay](a, "replay", "list"))
}

// removeEvents lets retention take all that the log has, and then sets the retention back.
func (a *app) removeEvents() {
	a.t.Helper()
	usual := a.shortenRetention()
	_, err := a.js.UpdateStream(a.t.Context(), usual)
	require.NoError(a.t, err)
}

// shortenRetention returns the log's former settings, once retention has taken all that the log has.
func (a *app) shortenRetention() jetstream.StreamConfig {
	a.t.Helper()
	log, err := a.nats().Stream(a.t.Context(), "LEDGER")
	require.NoError(a.t, err)
	usual := log.CachedInfo().Config
	brief := usual
	brief.MaxAge, brief.Duplicates = 100*time.Millisecond, 100*time.Millisecond
	_, err = a.js.UpdateStream(a.t.Context(), brief)
	require.NoError(a.t, err)
	testbed.Eventually(a.t, "an empty log", func() bool {
		info, err := log.Info(a.t.Context())
		return err == nil && info.State.Msgs == 0
	})
	return usual
}

func TestCancellingAReplayThatIsDeliveredChangesNothing(t *testing.T) {
	t.Parallel()
	a := serve(t, nil)
	a.flood("acme", "a.b", "x", 3)
	job := a.replay(a.createEndpoint("acme", testbed.NewReceiver(t, nil).URL, ""), "--from-seq", "1")
	assert.Equal(t, job, printed[operations.Replay](a, "replay", "cancel", job.ID))
}

func TestAReplayThatRetentionOvertakesDoesNotEndAsASuccess(t *testing.T) {
	t.Parallel()
	a := serve(t, nil)
	a.flood("acme", "a.b", "x", 3)
	id := a.createEndpoint("acme", testbed.NewReceiver(t, nil).URL, `,"active":false`)
	job := a.replay(id, "--from-seq", "1", "--detach")
	a.removeEvents()
	a.patch("acme", id, `{"active":true}`)
	r := a.run("", "replay", "watch", job.ID)
	assert.Equal(t, 1, r.code)
	assert.Contains(t, r.stderr, "3 of the replay's events were not sent")
}

func TestCancellingAReplayEndsTheEventThatHoldsItUp(t *testing.T) {
	t.Parallel()
	for name, patch := range map[string]string{"active": `{}`, "paused": `{"active":false}`} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a := serve(t, nil)
			a.flood("acme", "a.b", "never owed", 3)
			id := a.createEndpoint("acme", testbed.NewReceiver(t, testbed.Status(http.StatusBadRequest)).URL, `,"ordered":true,"retry_schedule":["1h"]`)
			job := a.replay(id, "--from-seq", "1", "--detach")
			a.waitForState(id, attempt.Waiting, 1)
			a.patch("acme", id, patch)
			printed[operations.Replay](a, "replay", "cancel", job.ID)
			a.waitForState(id, attempt.Cancelled, 1)
			assert.Zero(t, a.status().Endpoints[0].Backlog)
		})
	}
}

func TestWhatHasFailedIsMissingWhileAnEarlierRequestHangsAndIsReplayedOnce(t *testing.T) {
	t.Parallel()
	done := make(chan struct{})
	defer close(done)
	receiver := testbed.NewReceiver(t, func(w http.ResponseWriter, r testbed.Request) {
		if r.Has("slow") {
			<-done
		}
		w.WriteHeader(http.StatusBadRequest)
	})
	a := serve(t, nil)
	id := a.createHook(hookBody(receiver.URL, hook.Post, `,"timeout":300`))
	a.flood("default", "transaction.applied", "slow", 1)
	a.flood("default", "transaction.applied", "bad", 10)
	a.waitForState(id, attempt.Failed, 10)
	job := a.replay(id, "--only-missing", "--rate", "0.01", "--detach")
	assert.EqualValues(t, 10, job.Total)
	assert.Contains(t, a.run("", "replay", "--endpoint", id, "--only-missing").stderr, job.ID+" is sending what is missing")
}
