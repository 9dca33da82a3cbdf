package e2e

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/hook"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

// hookBody is an active hook, with more members that each start with a comma.
func hookBody(url, hookType, more string) string {
	return fmt.Sprintf(`{"url":%q,"type":%q,"active":true%s}`, url, hookType, more)
}

func (a *app) createHook(body string, headers ...string) string {
	a.t.Helper()
	return decode[hook.View](a.t, a.call(http.MethodPost, "/hooks", body, headers...), http.StatusCreated).ID
}

func (a *app) hook(id string) hook.View {
	a.t.Helper()
	return decode[hook.View](a.t, a.call(http.MethodGet, "/hooks/"+id, ""), http.StatusOK)
}

func (a *app) mustCall(method, path, body string, headers ...string) response {
	a.t.Helper()
	answer := a.call(method, path, body, headers...)
	require.Equal(a.t, http.StatusOK, answer.status, answer.body)
	return answer
}

// consumersOf lists the endpoint's consumers on every stream.
func (a *app) consumersOf(id string) (found []string) {
	a.t.Helper()
	for _, stream := range []string{streams.Log, streams.Retries} {
		names, err := store.NewStream(a.nats(), stream).Consumers(a.t.Context())
		require.NoError(a.t, err)
		found = append(found, slices.DeleteFunc(names, func(name string) bool { return !strings.Contains(name, id) })...)
	}
	return found
}

// pathsAndTypes sums requests up as "path type".
func pathsAndTypes(requests []testbed.Request) (seen []string) {
	for _, r := range requests {
		eventType, _ := r.Event()
		seen = append(seen, r.Path+" "+eventType)
	}
	return seen
}

func TestAHookGetsOnlyItsOwnTenantsTransactionsFromItsCreationOn(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, nil)
	a := serve(t, nil)
	a.emit("transaction.applied", `{}`)
	ids := []string{
		a.createHook(hookBody(receiver.URL+"/pre", hook.Pre, "")),
		a.createHook(hookBody(receiver.URL+"/post", hook.Post, "")),
		a.createHook(hookBody(receiver.URL+"/rejected", hook.Post, `,"events":["transaction.rejected"]`)),
		a.createHook(hookBody(receiver.URL+"/acme", hook.Post, `,"events":["transaction.*"]`), "X-Ledgerhook-Tenant", "acme"),
		a.createHook(fmt.Sprintf(`{"url":%q,"type":"POST_TRANSACTION"}`, receiver.URL+"/inactive")),
	}
	for _, eventType := range []string{"queued", "scheduled", "applied", "inflight", "void", "rejected"} {
		a.mustEmitAt("transaction."+eventType, `{"amount":1.50,"transaction_id":"txn_\u0031"}`, "2026-01-02T04:04:05.5+01:00")
	}
	for _, eventType := range []string{"transaction", "bulk_transaction.applied", "balance.created", "transaction.void"} {
		a.emit(eventType, `{}`, "X-Ledgerhook-Tenant", "acme")
	}
	receiver.Wait(7)
	for _, id := range ids {
		a.waitUntilIdle(id)
	}
	assert.ElementsMatch(t, []string{
		"/pre transaction.queued", "/pre transaction.scheduled", "/post transaction.applied", "/post transaction.inflight",
		"/post transaction.void", "/rejected transaction.rejected", "/acme transaction.void",
	}, pathsAndTypes(receiver.Requests()))

	got := receiver.WaitFor("transaction.queued")
	assert.Equal(t, `{"event":"transaction.queued","hook_type":"PRE_TRANSACTION","transaction_id":"txn_1",`+
		`"timestamp":"2026-01-02T03:04:05.5Z","data":{"amount":1.5,"transaction_id":"txn_1"}}`, got.Body)
	assert.Equal(t, ids[0], got.Header.Get("X-Hook-ID"))
	assert.Equal(t, hook.Pre, got.Header.Get("X-Hook-Type"))
	assert.True(t, got.SignedByBlnk(signingSecret))

	for _, method := range []string{http.MethodGet, http.MethodPut, http.MethodDelete} {
		for _, id := range []string{ids[3], "global", "*", "%3E"} {
			assert.Equal(t, http.StatusNotFound, a.call(method, "/hooks/"+id, hookBody(receiver.URL, hook.Pre, "")).status)
		}
	}
	assert.Len(t, decode[[]hook.View](t, a.call(http.MethodGet, "/hooks", ""), http.StatusOK), 4)
}

func (a *app) mustEmitAt(eventType, data, timestamp string) {
	a.t.Helper()
	answer := a.call(http.MethodPost, "/v1/events", fmt.Sprintf(`{"event":%q,"timestamp":%q,"data":%s}`, eventType, timestamp, data))
	require.Equal(a.t, http.StatusAccepted, answer.status, answer.body)
}

func TestAHookIsJudgedByItsStatusAndTriedOnceMoreThanItsRetryCount(t *testing.T) {
	t.Parallel()
	answering := func(status int, body string) *testbed.Receiver {
		return testbed.NewReceiver(t, func(w http.ResponseWriter, _ testbed.Request) {
			w.WriteHeader(status)
			fmt.Fprint(w, body)
		})
	}
	ok, failing, slow := answering(200, `{"ok":true}`), answering(500, `{"success":true}`), testbed.NewReceiver(t, respondAfter(time.Hour))
	a := serve(t, env{"RETRY_SCHEDULE": "10ms,400ms"})
	okID := a.createHook(hookBody(ok.URL, hook.Post, `,"retry_count":3`))
	failingID := a.createHook(hookBody(failing.URL, hook.Post, `,"retry_count":4`))
	slowID := a.createHook(hookBody(slow.URL, hook.Post, `,"timeout":1`))
	assert.Zero(t, a.hook(okID).LastRun)
	a.emit("transaction.applied", `{}`)

	assert.Equal(t, 5, a.waitForState(failingID, attempt.Failed, 1)[0].Number)
	assert.Equal(t, "no answer within 1s", a.waitForState(slowID, attempt.Failed, 1)[0].Error)
	a.waitForState(okID, attempt.Delivered, 1)
	assert.Equal(t, []int{1, 5, 1}, []int{ok.Count(), failing.Count(), len(a.attempts(slowID))})
	requests := failing.Requests()
	assert.GreaterOrEqual(t, requests[4].At.Sub(requests[3].At), 360*time.Millisecond, "the last step repeats")

	assert.True(t, a.hook(okID).LastSuccess)
	assert.False(t, a.hook(failingID).LastSuccess)
	assert.WithinRange(t, a.hook(failingID).LastRun, requests[3].At, requests[4].At)
}

func TestAChangeToAHookAppliesOnEveryReplicaAsSoonAsItReturns(t *testing.T) {
	t.Parallel()
	server, receiver := testbed.StartNATS(t), testbed.NewReceiver(t, nil)
	a, b := serve(t, env{"NATS_URL": server.URL}), serve(t, env{"NATS_URL": server.URL})
	id := a.createHook(hookBody(receiver.URL+"/first", hook.Post, ""))
	for _, step := range []struct {
		body string
		want int
	}{
		{hookBody(receiver.URL+"/second", hook.Post, ""), 40},
		{fmt.Sprintf(`{"url":%q,"type":"POST_TRANSACTION","active":false}`, receiver.URL+"/inactive"), 0},
		{hookBody(receiver.URL+"/third", hook.Pre, ""), 30},
	} {
		before := receiver.Count()
		a.mustCall(http.MethodPut, "/hooks/"+id, step.body)
		url := b.hook(id).URL
		require.Contains(t, step.body, url)
		b.flood("", "transaction.applied", "x", 40)
		b.flood("", "transaction.queued", "x", 30)
		receiver.Wait(before + step.want)
		a.waitUntilIdle(id)
		require.Equal(t, before+step.want, receiver.Count())
		for _, got := range receiver.Requests()[before:] {
			require.Equal(t, url, receiver.URL+got.Path)
		}
	}
}

func TestARetryUsesTheUpdatedHookAndDiesWithADeletedOne(t *testing.T) {
	t.Parallel()
	old, moved := testbed.NewReceiver(t, testbed.Status(500)), testbed.NewReceiver(t, testbed.Status(500))
	a := serve(t, env{"RETRY_SCHEDULE": "300ms,300ms,300ms,3s"})
	id := a.createHook(hookBody(old.URL, hook.Pre, `,"retry_count":10`))
	a.flood("", "transaction.queued", "x", 3)
	old.Wait(3)
	a.mustCall(http.MethodPut, "/hooks/"+id, hookBody(moved.URL, hook.Post, `,"name":"moved","retry_count":10`))
	assert.Equal(t, hook.Pre, moved.Wait(3)[0].Header.Get("X-Hook-Type"), "the event was owed to a PRE hook")
	assert.Equal(t, "moved", a.hook(id).Name)
	require.Greater(t, len(a.consumersOf(id)), 1)

	a.mustCall(http.MethodDelete, "/hooks/"+id, "")
	deleted := time.Now()
	time.Sleep(4 * time.Second) // longer than the longest wait
	for _, record := range a.attempts(id) {
		assert.True(t, record.Time.Before(deleted))
	}
	assert.Empty(t, a.consumersOf(id))
	assert.Equal(t, "[]", a.mustCall(http.MethodGet, "/hooks", "").body)
	waiting, err := store.NewStream(a.nats(), streams.Retries).Subjects(t.Context(), streams.AllRetries)
	require.NoError(t, err)
	assert.Empty(t, waiting)
	assert.Equal(t, http.StatusOK, a.probe("/readyz").status)
}

func TestADeletionThatACrashCutShortIsFinished(t *testing.T) {
	t.Parallel()
	a := serve(t, nil)
	id := a.createHook(hookBody(testbed.NewReceiver(t, nil).URL, hook.Pre, ""))
	a.waitUntilIdle(id)
	a.stop()
	a.services = []string{"api"}
	bucket, err := a.start().nats().KeyValue(t.Context(), streams.Endpoints)
	require.NoError(t, err)
	require.NoError(t, bucket.Delete(t.Context(), id))
	a.stop()
	a.services = nil
	a.start()
	testbed.Eventually(t, "the consumer to go", func() bool { return len(a.consumersOf(id)) == 0 })
}
