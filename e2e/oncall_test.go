package e2e

import (
	"fmt"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/ops/index"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// pages reads a whole list, a few items at a time.
func pages[T any](a *app, path string, headers ...string) (items []T) {
	a.t.Helper()
	for cursor := ""; ; {
		page := get[operations.Page[T]](a, path+"&limit=7&cursor="+url.QueryEscape(cursor), headers...)
		require.LessOrEqual(a.t, len(page.Data), 7)
		if items, cursor = append(items, page.Data...), page.Next; cursor == "" {
			return items
		}
	}
}

func TestTraceShowsEveryEndpointAndAttemptOfATransaction(t *testing.T) {
	t.Parallel()
	good, bad := testbed.NewReceiver(t, nil), testbed.NewReceiver(t, func(w http.ResponseWriter, _ testbed.Request) {
		http.Error(w, "no such account", http.StatusConflict)
	})
	a := serve(t, env{"WEBHOOK_URL": good.URL, "RETRY_SCHEDULE": "100ms,1h"})
	id := a.createEndpoint("default", bad.URL, `,"events":["transaction.applied"]`)
	a.emit("transaction.inflight", `{"transaction_id":"txn_1"}`)
	a.emit("transaction.applied", `{"transaction_id":"txn_2"}`)
	a.emit("transaction.applied", `{"transaction_id":"txn_1","precise_amount":637831257272814404123}`)
	a.waitForState(id, attempt.Waiting, 4)
	a.waitForState("global", attempt.Delivered, 3)

	trace := printed[operations.Trace](a, "trace", "txn_1")
	require.Len(t, trace.Events, 2)
	assert.Len(t, trace.Events[0].Deliveries, 1)
	applied := trace.Events[1]
	require.Len(t, applied.Deliveries, 2)
	refused := applied.Deliveries[1]
	assert.Equal(t, []any{id, "waiting", 2}, []any{refused.Endpoint, refused.Outcome, len(refused.History)})
	assert.WithinDuration(t, time.Now().Add(time.Hour), refused.Next, 10*time.Minute)
	for _, other := range []string{applied.ID, applied.WebhookID} {
		assert.Equal(t, []operations.TracedEvent{applied}, printed[operations.Trace](a, "trace", other).Events)
	}
	text := a.run("", "trace", "txn_1").stdout
	for _, want := range []string{"637831257272814404123", "global: delivered", "the next attempt is due at", "409", "no such account"} {
		assert.Contains(t, text, want)
	}
	assert.Equal(t, 1, a.run("", "trace", "txn_3").code)
	assert.Equal(t, 1, a.run("", "trace", "txn_1", "--tenant", "other").code)
}

func TestStatusAndGaugesShowWhatIsStuckAndWaitingRetriesCanBeSentNow(t *testing.T) {
	t.Parallel()
	eachKind(t, env{"RETRY_SCHEDULE": "1h"}, func(t *testing.T, a *app, id string, receiver *testbed.Receiver) {
		t.Helper()
		receiver.SetResponder(refusing("bad", http.StatusBadRequest))
		a.flood("default", "transaction.applied", "good", 2)
		a.flood("default", "transaction.applied", "bad", 3)
		a.waitForState(id, attempt.Delivered, 2)
		a.waitForState(id, attempt.Waiting, 3)
		stuck := a.status().Endpoints[0]
		assert.Equal(t, []any{id, 3, uint64(3)}, []any{stuck.ID, stuck.Backlog, stuck.Retries})
		assert.Regexp(t, id+` .* active +3 +3 +\d+s +0 `, a.run("", "status").stdout)
		labels := fmt.Sprintf(`{held="false",kind=%q}`, stuck.Kind)
		assert.InDelta(t, 3, a.metric("ledgerhook_backlog"+labels), 0)
		assert.Positive(t, a.metric("ledgerhook_oldest_waiting_seconds"+labels))
		assert.InDelta(t, 30*86400-300, a.metric("ledgerhook_retention_left_seconds"+labels), 300)
		assert.Positive(t, a.metric(`ledgerhook_stream_fullness_ratio{stream="LEDGER"}`))
		assert.NotRegexp(t, "whep_|hook_[a-z0-9-]{20}", a.probe("/metrics").body)

		receiver.SetResponder(nil)
		printed[operations.Queued](a, "failed", "retry", "--endpoint", id, "--seq", "4")
		assert.EqualValues(t, 4, a.waitForState(id, attempt.Delivered, 3)[2].Sequence)
		printed[operations.Queued](a, "failed", "retry", "--endpoint", id, "--waiting")
		a.waitForState(id, attempt.Delivered, 5)
		assert.Zero(t, a.status().Endpoints[0].Backlog)
		assert.Equal(t, 8, receiver.Count())
	})
}

func TestListsArePagedFilteredAndRebuiltFromTheStreams(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, refusing("bad", http.StatusBadRequest))
	a := serve(t, env{"WEBHOOK_URL": receiver.URL, "RETRY_SCHEDULE": "50ms"})
	id := a.createEndpoint("acme", receiver.URL, "")
	a.flood("acme", "a.b", "good", 20)
	a.flood("other", "a.b", "good", 5)
	middle := url.QueryEscape(get[operations.Page[operations.Event]](a, "/v1/events").Data[0].Stored.Add(1).Format(time.RFC3339Nano))
	a.flood("acme", "c.d", "bad", 4)
	a.waitForState("global", attempt.Delivered, 25)
	a.waitForState(id, attempt.Delivered, 20)
	a.waitForState("global", attempt.Failed, 4)
	a.waitForState(id, attempt.Failed, 4)
	testbed.Eventually(t, "a delivery.failed for each endpoint", func() bool { return len(pages[operations.Event](a, "/v1/events?tenant=system")) == 2 })

	check := func() {
		t.Helper()
		for query, want := range map[string]int{"": 31, "tenant=other": 5, "type=c.*": 4, "since=" + middle: 6, "until=" + middle: 25, "until=1h": 0} {
			assert.Len(t, pages[operations.Event](a, "/v1/events?"+query), want, query)
		}
		for query, want := range map[string][2]int{
			"": {53, 61}, "endpoint=" + id: {24, 28}, "tenant=other": {5, 5}, "type=c.d": {8, 16},
			"outcome=failed": {8, 8}, "outcome=delivered&endpoint=global": {25, 25}, "outcome=waiting": {0, 8}, "until=1h": {0, 0},
		} {
			deliveries, distinct := pages[operations.Delivery](a, "/v1/deliveries?"+query), map[string]bool{}
			for _, d := range deliveries {
				distinct[fmt.Sprint(d.Endpoint, d.Sequence)] = true
			}
			assert.Equal(t, want, [2]int{len(distinct), len(pages[client.Attempt](a, "/v1/attempts?"+query))}, query)
			assert.Len(t, deliveries, len(distinct), query)
		}
	}
	check()
	files, err := filepath.Glob(filepath.Join(a.env["DATA_DIR"], "index", "*.db"))
	require.NoError(t, err)
	require.Len(t, files, 1)
	for _, spoil := range []func() error{
		func() error { return os.Remove(files[0]) },
		func() error { return os.Truncate(files[0], 9000) },
		func() error { return os.WriteFile(files[0], []byte(strings.Repeat("no index ", 9000)), 0o600) },
	} {
		a.stop()
		require.NoError(t, spoil())
		a.start()
		check()
	}
	for _, query := range []string{"outcome=lost", "limit=0", "cursor=x", "since=12/01/2026", "typo=1", "type=a.*.b"} {
		assert.Equal(t, http.StatusBadRequest, a.call(http.MethodGet, "/v1/deliveries?"+query, "").status, query)
	}
}

func TestAListByIDIsPagedAndIsNotCrowdedOutByOtherTenants(t *testing.T) {
	t.Parallel()
	receiver, a := testbed.NewReceiver(t, nil), serve(t, nil)
	for range 3 {
		a.createEndpoint("acme", receiver.URL, "")
	}
	for _, batch := range []struct {
		tenant string
		events int
	}{{"acme", 10}, {"globex", index.MaxFound}} {
		events := slices.Repeat([]string{`{"event":"a.b","data":{"transaction_id":"shared"}}`}, batch.events)
		got := a.call(http.MethodPost, "/v1/events", "["+strings.Join(events, ",")+"]", "X-Ledgerhook-Tenant", batch.tenant)
		require.Equal(t, http.StatusAccepted, got.status)
	}
	for _, e := range a.status().Endpoints {
		a.waitForState(e.ID, attempt.Delivered, 10)
	}
	events, deliveries := pages[operations.Event](a, "/v1/events?tenant=acme"), pages[operations.Delivery](a, "/v1/deliveries?tenant=acme")
	require.Len(t, deliveries, 30)
	assert.Equal(t, events, pages[operations.Event](a, "/v1/events?tenant=acme&id=shared"))
	assert.Equal(t, deliveries, pages[operations.Delivery](a, "/v1/deliveries?tenant=acme&id=shared"))
}

func TestATenantsKeyReachesOnlyItsOwnEndpointsDeliveries(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, testbed.Status(http.StatusBadRequest))
	a := serve(t, env{"WEBHOOK_URL": receiver.URL, "RETRY_SCHEDULE": "50ms"})
	own, foreign := a.createEndpoint("acme", receiver.URL, ""), a.createEndpoint("other", receiver.URL, "")
	a.emitFor("acme", "a.b", "1")
	a.emitFor("other", "a.b", "2")
	for id, n := range map[string]int{own: 1, foreign: 1, "global": 2} {
		a.waitForState(id, attempt.Failed, n)
	}
	job := a.replay(foreign, "--from-seq", "1", "--events", "x.y")
	_, key := a.createKey("acme")
	as := []string{"Authorization", "Bearer " + key}

	for _, path := range []string{"/v1/deliveries", "/v1/attempts", "/v1/status", "/v1/replays"} {
		assert.NotRegexp(t, foreign+"|global|other", a.mustCall(http.MethodGet, path, "", as...).body, path)
	}
	for _, id := range []string{foreign, "global"} {
		for route, body := range map[string]string{
			"GET /v1/deliveries?endpoint=" + id: "", "GET /v1/endpoints/" + id + "/deliveries/2": "",
			"POST /v1/endpoints/" + id + "/deliveries/2/retry": "", "POST /v1/endpoints/" + id + "/retry-now": "",
			"POST /v1/deliveries/retry": `{"endpoint_id":"` + id + `"}`, "POST /v1/replays": `{"endpoint_id":"` + id + `","from_seq":1}`,
			"GET /v1/replays/" + job.ID: "", "POST /v1/replays/" + job.ID + "/cancel": "",
		} {
			method, path, _ := strings.Cut(route, " ")
			assert.Equal(t, http.StatusNotFound, a.call(method, path, body, as...).status, route)
		}
	}
	assert.EqualValues(t, 1, decode[operations.Queued](t, a.call(http.MethodPost, "/v1/deliveries/retry", "{}", as...), http.StatusOK).Count)
}

func TestNothingPutsControlCodesOnTheTerminal(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, func(w http.ResponseWriter, _ testbed.Request) {
		http.Error(w, "bad\x1b[2J\u009b\u202e\r", http.StatusBadRequest)
	})
	a := serve(t, env{"WEBHOOK_URL": receiver.URL, "RETRY_SCHEDULE": "50ms"})
	tail := spawn(t, checkedBinary, a.env, "", "events", "tail", "--events", "a.*")
	tail.waitForLog("Waiting for events")
	a.emit("c.d", `"passed over"`)
	a.emit("a.b", "{\"transaction_id\":\"\\u001b[31m\u009b\u202e\"}")
	_, err := a.nats().Publish(t.Context(), "ledger.default.a.b", []byte("\x1b]0;title\a"))
	require.NoError(t, err)
	a.waitForState("global", attempt.Failed, 2)
	testbed.Eventually(t, "the tail", func() bool { return strings.Contains(tail.stdout.String(), "#2 ") })
	assert.NotContains(t, tail.stdout.String(), "passed over")

	const control = `[\x00-\x08\x0b-\x1f\x7f-\x9f\x{202e}]`
	assert.NotRegexp(t, control, tail.stdout.String())
	for _, args := range [][]string{{"trace", "\x1b[31m\u009b\u202e"}, {"events", "list"}, {"events", "set-aside"}, {"failed", "list"}, {"status"}} {
		for _, format := range []string{"--json=false", "--json"} {
			r := a.run("", append(args, format)...)
			require.Zero(t, r.code, r.stderr)
			assert.Regexp(t, `a\.b|global`, r.stdout, args)
			assert.NotRegexp(t, control, r.stdout+r.stderr, args)
		}
	}
}

func TestStatusCanBeWatched(t *testing.T) {
	t.Parallel()
	a := serve(t, nil)
	watch := spawn(t, checkedBinary, a.env, "", "status", "--watch")
	testbed.Eventually(t, "the first table", func() bool { return strings.Contains(watch.stdout.String(), "Log: 0 events") })
	a.flood("acme", "a.b", "x", 2)
	testbed.Eventually(t, "a later one", func() bool { return strings.Contains(watch.stdout.String(), "Log: 2 events") })
	require.NoError(t, watch.cmd.Process.Signal(os.Interrupt))
	assert.Zero(t, watch.wait())
}

func TestAServerThatIsDownAndAnAmbiguousTimeEachGiveOneLine(t *testing.T) {
	t.Parallel()
	a := serve(t, nil)
	a.stop()
	for _, args := range []string{"status", "trace x", "audit", "events list", "events tail", "failed list", "failed retry", "replay --endpoint global --since 2h"} {
		r := a.run("", strings.Fields(args)...)
		assert.Equal(t, 1, r.code, args)
		assert.Regexp(t, `^[^\n]*does not answer[^\n]*\n$`, r.stderr, args)
	}
	r := a.run("", "audit", "--since", "2026-12-01 15:00")
	assert.Equal(t, 2, r.code)
	assert.Contains(t, r.stderr, "ambiguous without a time zone")
}
