package e2e

import (
	"bytes"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/streams"
)

func endpointsOf(tenant string) string { return "/v1/instances/" + tenant + "/webhook-endpoints" }

// endpointBody has more members that each start with a comma.
func endpointBody(url, more string) string { return fmt.Sprintf(`{"url":%q%s}`, url, more) }

func (a *app) createEndpoint(tenant, url, more string) string {
	a.t.Helper()
	return decode[client.CreatedEndpoint](a.t, a.call(http.MethodPost, endpointsOf(tenant), endpointBody(url, more)), http.StatusOK).ID
}

func (a *app) endpoint(tenant, id string) client.Endpoint {
	a.t.Helper()
	e, err := a.goClient(tenant, a.key).Endpoint(a.t.Context(), id)
	require.NoError(a.t, err)
	return e
}

func (a *app) patch(tenant, id, body string) {
	a.t.Helper()
	a.mustCall(http.MethodPatch, endpointsOf(tenant)+"/"+id, body)
}

func (a *app) secret(tenant, id string) string {
	a.t.Helper()
	key, err := a.goClient(tenant, a.key).Secret(a.t.Context(), id)
	require.NoError(a.t, err)
	return key
}

func (a *app) emitFor(tenant, eventType, data string) uint64 {
	a.t.Helper()
	return a.emit(eventType, data, "X-Ledgerhook-Tenant", tenant)
}

func TestAnEndpointGetsItsTenantsMatchingEventsOnceFromItsCreationOn(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, nil)
	a := serve(t, env{"DEFAULT_FORMAT": "blnk"})
	a.emitFor("acme", "payout.new", "0")
	ids := []string{
		a.createEndpoint("acme", receiver.URL+"/all", `,"events":[]`),
		a.createEndpoint("acme", receiver.URL+"/overlap", `,"events":["payout.*","payout.new","payout.new","payout.fee.*"]`),
		a.createEndpoint("acme2", receiver.URL+"/other", `,"events":["*"]`),
	}
	assert.Nil(t, a.endpoint("acme", ids[0]).LastEventAt)
	for _, eventType := range []string{"payout.new", "payout.fee.paid", "payout", "payin.new"} {
		a.emitFor("acme", eventType, "1")
		a.emitFor("default", eventType, "1")
	}
	last := receiver.Wait(6)[5].At
	for _, id := range ids {
		a.waitUntilIdle(id)
	}
	assert.ElementsMatch(t, []string{
		"/all payout.new", "/all payout.fee.paid", "/all payout", "/all payin.new", "/overlap payout.new", "/overlap payout.fee.paid",
	}, pathsAndTypes(receiver.Requests()))
	e := a.endpoint("acme", ids[0])
	assert.WithinRange(t, *e.LastEventAt, e.CreatedAt, last)
	assert.Regexp(t, `^\[\{"id":"whep_\w+","instance_id":"acme2","url":".*","events":\["\*"\],.*"last_event_at":null,`, a.mustCall(http.MethodGet, endpointsOf("acme2"), "").body)
}

func TestPausingHoldsEventsAndChangingTheFilterLosesNoneThatWereOwed(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, failFirstAttempt)
	a := serve(t, env{"RETRY_SCHEDULE": "1s"})
	id := a.createEndpoint("acme", receiver.URL, `,"events":["old.*"]`)
	a.emitFor("acme", "old.one", `"retried"`)
	receiver.Wait(1)
	a.patch("acme", id, `{"active":false}`)
	before := receiver.Count()
	receiver.SetResponder(nil)
	a.flood("acme", "old.one", "owed", 50)
	a.flood("acme", "new.one", "early", 5)
	a.patch("acme", id, `{"events":["new.*"]}`)
	a.flood("acme", "old.one", "late", 5)
	a.flood("acme", "new.one", "owed", 50)
	a.stop()
	a.start()
	time.Sleep(1500 * time.Millisecond) // past the retry's time
	require.Equal(t, before, receiver.Count())
	assert.Equal(t, "paused", a.endpoint("acme", id).State)

	a.patch("acme", id, `{"active":true}`)
	a.waitForState(id, attempt.Delivered, 101)
	a.waitUntilIdle(id)
	assert.Len(t, receiver.With("owed"), 100)
	assert.Equal(t, 102, receiver.Count())
}

func TestDeletingAnEndpointWithDeliveriesWaitingIsQuiet(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, testbed.Status(500))
	a := serve(t, nil)
	id := a.createEndpoint("acme", receiver.URL, `,"retry_schedule":["200ms","1h"],"rate_limit":50`)
	a.flood("acme", "a.b", "x", 1000)
	receiver.Wait(30)
	a.waitForLog("attempt failed")
	logged := len(a.stderr.String())
	assert.JSONEq(t, `{"success":true}`, a.mustCall(http.MethodDelete, endpointsOf("acme")+"/"+id, "").body)
	deleted := time.Now()
	time.Sleep(4 * time.Second) // longer than a fault takes to be logged
	assert.Empty(t, a.consumersOf(id))
	assert.Empty(t, a.stderr.String()[logged:])
	for _, record := range a.attempts(id) {
		assert.True(t, record.Time.Before(deleted), "a request began after the deletion")
	}
	assert.Equal(t, http.StatusNotFound, a.call(http.MethodGet, endpointsOf("acme")+"/"+id, "").status)
}

func TestTheLimitAndIdempotencyHoldUnderConcurrentCreatesOnTwoReplicas(t *testing.T) {
	t.Parallel()
	server, url := testbed.StartNATS(t), testbed.NewReceiver(t, nil).URL
	replicas := []*app{serve(t, env{"NATS_URL": server.URL, "MAX_ENDPOINTS": "5"}), serve(t, env{"NATS_URL": server.URL, "MAX_ENDPOINTS": "5"})}
	var created atomic.Int64
	var ids sync.Map
	var creating sync.WaitGroup
	for i := range 30 {
		creating.Go(func() {
			if answer := replicas[i%2].call(http.MethodPost, endpointsOf("acme"), endpointBody(url, "")); answer.status == http.StatusOK {
				created.Add(1)
			} else {
				assert.Contains(t, answer.body, "LEDGERHOOK_MAX_ENDPOINTS")
			}
			once, err := replicas[i%2].goClient("globex", apiKey).CreateEndpoint(t.Context(), client.EndpointSpec{URL: &url}, "the same key")
			assert.NoError(t, err)
			ids.Store(once.ID, true)
		})
	}
	creating.Wait()
	a := replicas[0]
	assert.Equal(t, int64(5), created.Load())
	assert.Len(t, decode[[]client.Endpoint](t, a.call(http.MethodGet, endpointsOf("acme"), ""), 200), 5)
	only := decode[[]client.Endpoint](t, a.call(http.MethodGet, endpointsOf("globex"), ""), 200)
	require.Len(t, only, 1)
	for id := range ids.Range {
		assert.Equal(t, only[0].ID, id)
	}
	assert.Equal(t, http.StatusConflict, a.call(http.MethodPost, endpointsOf("globex"), endpointBody(url+"/other", ""), "Idempotency-Key", "the same key").status)
	assert.NotContains(t, a.mustCall(http.MethodPost, endpointsOf("initech"), endpointBody(url, ""), "Idempotency-Key", "the same key").body, only[0].ID)
}

func TestBadEndpointsGet400NamingTheFieldAndChangeNothing(t *testing.T) {
	t.Parallel()
	a, url := serve(t, nil), testbed.NewReceiver(t, nil).URL
	id := a.createEndpoint("acme", url, "")
	before := a.mustCall(http.MethodGet, endpointsOf("acme"), "").body
	bodies := map[string]string{
		endpointBody("example.com", ""):                                 "url",
		endpointBody(strings.Replace(url, "//", "//u:hunter2@", 1), ""): "url",
		`{"url":5}`: "url",
	}
	for field, values := range map[string][]string{
		"format":         {`"xml"`, `""`},
		"events":         {`["a.*.b"]`, `["a.>"]`, `[""]`, `"a.b"`},
		"headers":        {`{"A B":"hunter2"}`, `{"A":"hunter2\r\nB: c"}`, `{"Webhook-Signature":"hunter2"}`, `{"Host":"x"}`, `{"a":"1","A":"2"}`, `[]`},
		"retry_schedule": {`"fast"`, `[]`, `["5s","-1s"]`, `[0]`, `["8d"]`, `5`},
		"timeout":        {`-1`, `61`, `1e300`, `"soon"`},
		"rate_limit":     {`-1`, `10001`, `"5"`},
		"description":    {`"` + strings.Repeat("x", 1025) + `"`},
		"ordered":        {`1`},
		"evnets":         {`[]`},
	} {
		for _, value := range values {
			bodies[endpointBody(url+"/changed", fmt.Sprintf(`,%q:%s`, field, value))] = field
		}
	}
	for body, field := range bodies {
		for method, path := range map[string]string{http.MethodPost: "", http.MethodPatch: "/" + id} {
			answer := a.call(method, endpointsOf("acme")+path, body)
			require.NotEmpty(t, decode[apiError](t, answer, 400).Errors, body)
			assert.Equal(t, field, decode[apiError](t, answer, 400).Errors[0].Field, body)
			assert.NotContains(t, answer.body, "hunter2")
		}
	}
	assert.Contains(t, decode[apiError](t, a.call(http.MethodPost, endpointsOf("acme"), `{}`), 400).Message, "url: is required")
	assert.Equal(t, before, a.mustCall(http.MethodGet, endpointsOf("acme"), "").body)
}

func TestATestEventGoesToOneEndpointAndNotIntoTheLog(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, func(w http.ResponseWriter, _ testbed.Request) { http.Error(w, "not today", http.StatusTeapot) })
	a := serve(t, env{"WEBHOOK_URL": receiver.URL + "/global", "RETRY_SCHEDULE": "10ms"})
	id := a.createEndpoint("acme", receiver.URL+"/mine", `,"events":["payout.*"],"active":false`)
	a.createEndpoint("acme", receiver.URL+"/other", "")
	result, err := a.goClient("acme", apiKey).TestEndpoint(t.Context(), id, "")
	require.NoError(t, err)
	assert.Equal(t, []any{"payout.complete", 418, "not today\n", false, "test"}, []any{result.Type, result.Status, result.Answer, result.Success, result.Cause})
	assert.Len(t, a.attempts(id), 1)

	requests := receiver.Requests()
	require.Len(t, requests, 1)
	assert.Equal(t, "/mine", requests[0].Path)
	assert.Equal(t, "true", requests[0].Header.Get("X-Ledgerhook-Test"))
	assert.Equal(t, uint64(1), a.emit("a.b", "1"))
}

func TestTheCatalogueWarnsOfUnknownTypesUntilTheyAreAdded(t *testing.T) {
	t.Parallel()
	a, url := serve(t, nil), testbed.NewReceiver(t, nil).URL
	warnings := func() []string {
		body := endpointBody(url, `,"events":["payout.completed","transaction.*","transactions.*","card.issued"]`)
		return decode[client.CreatedEndpoint](t, a.call(http.MethodPost, endpointsOf("acme"), body), 200).Warnings
	}
	require.Len(t, warnings(), 3)
	a.mustCall(http.MethodPut, "/v1/event-types/card.issued", `{"description":"A card was issued.","example":{"limit":637831257272814404}}`)
	assert.Equal(t, []string{
		`"payout.completed" matches no type in the catalogue; did you mean "payout.complete"?`,
		`"transactions.*" matches no type in the catalogue; did you mean "transaction.*"?`,
	}, warnings())

	types, err := a.goClient("", apiKey).EventTypes(t.Context())
	require.NoError(t, err)
	assert.Len(t, types, 57)
	assert.Contains(t, types, client.EventType{Name: "card.issued", Description: "A card was issued.", Example: []byte(`{"limit":637831257272814404}`)})
	a.mustCall(http.MethodDelete, "/v1/event-types/card.issued", "")
	assert.Len(t, warnings(), 3)
}

func TestEndpointsAndKeysCanBeManagedFromTheCommandLine(t *testing.T) {
	t.Parallel()
	a, receiver := serve(t, env{"API_KEY": ""}), testbed.NewReceiver(t, nil)
	run := func(line string) string {
		got := a.run("", append(strings.Fields(line), "--tenant", "acme")...)
		require.Zero(t, got.code, "%s: %s", line, got.stderr)
		return strings.TrimSpace(got.stdout)
	}
	a.env["API_KEY"] = run("keys create --name ci")
	id := run("endpoints create --url " + receiver.URL + " --events payout.* --format bluvo --header X-Team:payments --retry-schedule svix")
	assert.Regexp(t, id+` +active +bluvo +payout.\* +`+receiver.URL, run("endpoints list"))
	assert.Regexp(t, `(?s)events +all\n.*headers +X-Team\n.*timeout +5\n.*retry schedule +svix`, run("endpoints update "+id+" --events= --timeout 5"))
	assert.Contains(t, run("endpoints pause "+id+" --json"), `"state":"paused"`)
	assert.Regexp(t, `state +active`, run("endpoints resume "+id))
	next := run("endpoints rotate " + id)
	run("endpoints activate " + id)
	assert.Equal(t, next, run("endpoints secret "+id))
	assert.Contains(t, run("endpoints test "+id), "ledger.created: HTTP 200")
	assert.Equal(t, "payments", receiver.Wait(1)[0].Header.Get("X-Team"))
	run("endpoints delete " + id)
	assert.Equal(t, "[]", run("endpoints list --json"))

	key := a.env["API_KEY"]
	a.env["API_KEY"] = ""
	run("keys revoke " + strings.Fields(strings.Split(run("keys list"), "\n")[1])[0])
	a.env["API_KEY"] = key
	assert.Contains(t, a.run("", "endpoints", "list", "--tenant", "acme").stderr, "the server refuses the key")
}

func TestTheGoClientsErrorsNameTheFieldAndBlnksCode(t *testing.T) {
	t.Parallel()
	api := serve(t, nil).goClient("acme", apiKey)
	var refusal *client.Error
	_, err := api.CreateEndpoint(t.Context(), client.EndpointSpec{}, "")
	require.ErrorAs(t, err, &refusal)
	assert.Equal(t, []client.FieldProblem{{Field: "url", Message: "is required"}}, refusal.Fields)
	require.ErrorAs(t, api.Do(t.Context(), http.MethodGet, "/balance-monitors/mon_none", nil, nil), &refusal)
	assert.Equal(t, "BAL_MONITOR_NOT_FOUND", refusal.Code)
}

func TestAnEndpointInALaterReleasesFormatIsHeldAndNotSentAnother(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, nil)
	a := serve(t, nil)
	id := a.createEndpoint("acme", receiver.URL, `,"format":"bluvo"`)
	subject := "$KV." + streams.Endpoints + "." + id
	stored, err := store.NewStream(a.nats(), "KV_"+streams.Endpoints).Last(t.Context(), subject)
	require.NoError(t, err)
	_, err = a.nats().Publish(t.Context(), subject, bytes.Replace(stored.Data, []byte(`"bluvo"`), []byte(`"later"`), 1))
	require.NoError(t, err)
	time.Sleep(endpoint.Lease)
	a.emitFor("acme", "a.b", "1")
	a.waitForLog("its events are held")
	assert.Zero(t, receiver.Count())

	_, err = a.nats().Publish(t.Context(), subject, stored.Data)
	require.NoError(t, err)
	assert.Equal(t, 1, receiver.Wait(1)[0].Attempt())
}

func TestATestEventIsNotTheLastEvent(t *testing.T) {
	t.Parallel()
	a := serve(t, nil)
	id := a.createEndpoint("acme", testbed.NewReceiver(t, nil).URL, "")
	test := endpointsOf("acme") + "/" + id + "/test"
	a.mustCall(http.MethodPost, test, "")
	assert.Nil(t, a.endpoint("acme", id).LastEventAt)
	a.emitFor("acme", "a.b", "1")
	sent := a.waitForState(id, attempt.Delivered, 2)[1].Time
	a.mustCall(http.MethodPost, test, "")
	assert.Equal(t, &sent, a.endpoint("acme", id).LastEventAt)
}
