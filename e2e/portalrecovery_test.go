package e2e

import (
	"fmt"
	"html"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/hook"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// A badDay is an endpoint of acme whose receiver has refused four payments, with the sequences 1 to 4. Each waits an
// hour for its retry.
type badDay struct {
	*app
	receiver *testbed.Receiver
	id       string
}

func newBadDay(t *testing.T) *badDay {
	t.Helper()
	receiver := testbed.NewReceiver(t, func(w http.ResponseWriter, _ testbed.Request) {
		w.Header().Set("X-Request-Id", "req-77")
		w.Header().Set("Set-Cookie", "session=their-cookie")
		http.Error(w, "no such account", http.StatusConflict)
	})
	a := serveUnderLoad(t, env{"RETRY_SCHEDULE": "1h,1h", "TENANT_REQUEST_RATE": "10000", "TENANT_CHANGE_RATE": "10000"})
	d := &badDay{app: a, receiver: receiver, id: a.createEndpoint("acme", receiver.URL, `,"description":"Orders"`)}
	for i := 1; i <= 4; i++ {
		require.EqualValues(t, i, a.emitFor("acme", "payout.new", fmt.Sprintf(
			`{"id":"po_%d","transaction_id":"txn_%[1]d","reference":"inv-%[1]d","precise_amount":%[1]d999,"precision":100,"currency":"USD"}`, i)))
	}
	a.waitForState(d.id, attempt.Waiting, 4)
	return d
}

// confirm sends the confirmation on a page as a browser would, with its hidden fields.
func (v *visitor) confirm(page response) response {
	v.t.Helper()
	_, content, _ := strings.Cut(page.body, "<main")
	require.Contains(v.t, content, `id="confirm"`)
	form := regexp.MustCompile(`(?s)method="post" action="/portal([^"]*)">(.*?)</form>`).FindStringSubmatch(content)
	var fields []string
	for _, input := range regexp.MustCompile(`type="hidden" name="([^"]*)" value="([^"]*)"`).FindAllStringSubmatch(form[2], -1) {
		fields = append(fields, input[1], html.UnescapeString(input[2]))
	}
	return v.post(form[1], fields...)
}

func TestWithoutAScriptThePortalCountsBeforeItSendsAndWarnsOfZero(t *testing.T) {
	t.Parallel()
	d := newBadDay(t)
	v, self := d.visit(t, d.link("acme", d.key, false)), "/endpoints/"+d.id
	const standing = "4 events have not been delivered: 4 waiting for a retry."
	page := v.get(self).body
	assert.Contains(t, page, standing)
	assert.Contains(t, page, "4 unsuccessful")
	assert.NotContains(t, page, "4 failed")

	for name, zero := range map[string]response{
		"retry the failures": v.post(self + "/retry-failed"),
		"replay":             v.post(self+"/replay", "replay.only_missing", "on"),
		"count a replay":     v.get(self + "/replay?period=24h&replay.only_missing=on"),
	} {
		assert.Regexp(t, `banner warn" role="status"><strong>[^<]*[Nn]othing[^<]*</strong> `+standing, zero.body, name)
		assert.NotRegexp(t, `banner good|id="confirm"`, zero.body, name)
	}
	for _, zero := range []response{v.get(self + "/recover?last_day=2020-01-31"), v.post(self+"/recover", "recover.until", "2020-01-31T23:59:59Z")} {
		assert.Regexp(t, `(?s)banner warn.*[Nn]othing.*until Jan 31, 2020, 23:59:59 UTC.*\b4 .*outside`, zero.body)
		assert.NotRegexp(t, `banner good|id="confirm"`, zero.body)
	}
	for query, control := range map[string]string{"recover?zone=Mars": "zone", "recover?first_day=2190-01-01": "period", "replay?period=all": "period", "replay?period=1h&replay.rate=x": "replay.rate"} {
		refused := v.get(self + "/" + query)
		assert.Equal(t, http.StatusUnprocessableEntity, refused.status, query)
		assert.Regexp(t, `id="`+control+`-about">\s*<p class="problem">`, refused.body, query)
	}

	skip := v.get("/deliveries/" + d.id + "/1/skip")
	assert.Regexp(t, `(?s)Skip 1 delivery\?.*19\.99 USD`, skip.body)
	v.confirm(skip)
	assert.Contains(t, v.get("/deliveries/"+d.id+"/1/skip").body, "Nothing to skip")
	assert.Regexp(t, `4 events, will never be sent.*1 failed \(out of attempts\) and 3 `, v.get(self+"/delete").body)

	// An event that is published after a count is neither recovered nor replayed.
	recovery, replay := v.get(self+"/recover"), v.get(self+"/replay?period=1h&replay.rate=0.01")
	assert.Contains(t, recovery.body, "Send 4 events")
	assert.Contains(t, replay.body, "Replay 4 events")
	d.emitFor("acme", "payout.new", "{}")
	d.waitForState(d.id, attempt.Waiting, 5)
	require.Equal(t, 5, d.receiver.Count(), "no preview has sent anything")
	d.receiver.SetResponder(nil)
	assert.Regexp(t, `(?s)id="result" class="banner warn".*<strong>Queued 4 events.*outside this range`, v.confirm(recovery).body)
	d.waitForState(d.id, attempt.Delivered, 4)
	recorded := get[client.ChangePage](d.app, "/v1/changes?limit=1").Data[0]
	assert.Equal(t, []string{"endpoint.recover", "4"}, []string{recorded.Action, string(recorded.Result["queued"])})

	v.post(self + "/pause")
	assert.Contains(t, v.confirm(replay).body, "started, with 4 events")
	cancel := "/replays/" + get[operations.Page[operations.Replay]](d.app, "/v1/replays").Data[0].ID + "/cancel"
	assert.Contains(t, v.get(cancel).body, "will not deliver 4 events")
	assert.Contains(t, v.confirm(v.get(cancel)).body, "The replay is cancelled")
	assert.Contains(t, v.get(cancel).body, "nothing left to cancel")
	assert.Regexp(t, `(?s)Nothing to send.*The endpoint is paused`, v.get("/deliveries/"+d.id+"/5/retry").body)
}

func TestARetryFromAListLeavesOutWhatWasDeliveredMeanwhileAndIsRecorded(t *testing.T) {
	t.Parallel()
	d := newBadDay(t)
	v := d.visit(t, d.link("acme", d.key, false))
	assert.NotRegexp(t, `name="delivery"|/retry`, d.visit(t, d.link("acme", d.key, true)).get("/deliveries").body)
	assert.Contains(t, v.get("/deliveries/retry").body, "No delivery was selected")
	for _, query := range []string{"delivery=x", "delivery=/1", strings.Repeat("&delivery="+d.id+"/1", 51)} {
		assert.Equal(t, http.StatusBadRequest, v.get("/deliveries/retry?"+query).status, query)
	}
	assert.Equal(t, http.StatusNotFound, v.post("/deliveries/retry", "delivery", d.id+"/1", "delivery", d.id+"/99").status)

	preview := v.get("/deliveries/retry?" + url.Values{"delivery": {d.id + "/3", d.id + "/1", d.id + "/2", d.id + "/1"}}.Encode())
	assert.Contains(t, preview.body, "Send 3 deliveries")
	d.receiver.SetResponder(nil)
	single := v.get("/deliveries/" + d.id + "/2/retry")
	assert.NotContains(t, single.body, "a second time")
	v.confirm(single)
	d.waitForState(d.id, attempt.Delivered, 1)
	stale := v.confirm(single)
	assert.Equal(t, http.StatusConflict, stale.status)
	assert.Contains(t, stale.body, "a second time")
	assert.Regexp(t, `(?s)Queued 2 deliveries.*1 delivery could not be queued.*txn_2.*It has been delivered`, v.confirm(preview).body)
	d.waitForState(d.id, attempt.Delivered, 3)
	assert.Equal(t, 7, d.receiver.Count())
	for i, c := range get[client.ChangePage](d.app, "/v1/changes?limit=3").Data {
		assert.Equal(t, []string{"delivery.retry", d.id, "acme", "312"[i : i+1]}, []string{c.Action, c.Object.ID, c.Tenant, string(c.Parameters["sequence"])})
	}

	// Whoever has seen the warning can send the event again.
	assert.Contains(t, v.confirm(stale).body, "Queued for another attempt")
	d.waitForState(d.id, attempt.Delivered, 4)
}

func TestTheAuditIsGreenOnlyWhenEverythingHasArrived(t *testing.T) {
	t.Parallel()
	d := newBadDay(t)
	v := newVisitor(t, d.env["URL"], d.client.Transport)
	v.post("/sign-in", "key", d.key)
	assert.Regexp(t, `banner warn.*not everything has been delivered.*4 waiting`, v.get("/audit?period=all").body)
	assert.Regexp(t, `banner warn.*Nothing is owed`, v.get("/audit?last_day=2020-01-31").body)
	d.receiver.SetResponder(nil)
	v.confirm(v.get("/endpoints/" + d.id + "/recover"))
	d.waitForState(d.id, attempt.Delivered, 4)
	assert.Regexp(t, `banner good.*4 delivered`, v.get("/audit?period=all").body)
}

func TestAPaymentIsFoundByEachKeyAndEachPageUsesItsRange(t *testing.T) {
	t.Parallel()
	d := newBadDay(t)
	d.emitFor("globex", "payout.new", `{"id":"po_2","reference":"inv-theirs","amount":1999,"currency":"EUR"}`)
	customer, operator := d.visit(t, d.link("acme", d.key, false)), newVisitor(t, d.env["URL"], d.client.Transport)
	operator.post("/sign-in", "key", d.key)
	second := get[client.DeliveryDetail](d.app, "/v1/endpoints/"+d.id+"/deliveries/2")
	for _, key := range []string{second.EventID, second.WebhookID, "txn_2", "po_2", " inv-2 "} {
		own, all := customer.get("/deliveries?id="+url.QueryEscape(key)).body, operator.get("/events?id="+url.QueryEscape(key)).body
		assert.Contains(t, own, "29.99 USD", key)
		assert.NotRegexp(t, "19.99|theirs", own, key)
		assert.Regexp(t, `(?s)29\.99 USD.*waiting.*/deliveries/`+d.id+`/2">Orders`, all, key)
		assert.Equal(t, key == "po_2", strings.Contains(all, "inv-theirs"), key)
	}
	assert.Contains(t, customer.get("/deliveries?id=inv-theirs&tenant=globex").body, "No delivery matches")
	assert.Contains(t, operator.get("/events?id=inv-theirs&tenant=acme").body, "No event matches")
	assert.Regexp(t, `(?s)No current endpoint is owed this event.*>1999<.*major or minor units of EUR`, operator.get("/events/5").body)
	assert.Equal(t, http.StatusNotFound, operator.get("/events/99").status)

	zone := must(time.LoadLocation("Pacific/Kiritimati"))
	day := func(t time.Time) string { return t.In(zone).Format(time.DateOnly) }
	created := d.endpoint("acme", d.id).CreatedAt
	within := "?zone=Pacific/Kiritimati&first_day=" + day(created) + "&last_day=" + day(time.Now())
	before := "?zone=Pacific/Kiritimati&last_day=" + day(created.Add(-24*time.Hour))
	for path, content := range map[string]string{
		"/events": "txn_1", "/deliveries": "txn_1", "/deliveries.csv": "txn_1", "/changes": "endpoint.create", "/audit": `"Owed" class="number">4<`,
		"/endpoints/" + d.id + "/statement": `id="count">4<`, "/endpoints/" + d.id + "/recover": "Send 4 events",
	} {
		assert.Contains(t, operator.get(path+within).body, content, path)
		empty := operator.get(path + before)
		assert.Equal(t, http.StatusOK, empty.status, path)
		assert.NotContains(t, empty.body, content, path)
		if path != "/deliveries.csv" {
			assert.Contains(t, html.UnescapeString(empty.body), "23:59:59 UTC+14:00 (Pacific/Kiritimati)", path)
		}
	}
}

func TestADeliverysPageHasTheHeadersThatWereSentAndNoSecret(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, nil)
	a := serveUnderLoad(t, env{"WEBHOOK_URL": receiver.URL + "/global"})
	ids := map[string]string{"/global": "global"}
	ids["/hook"] = a.createHook(hookBody(strings.Replace(receiver.URL, "//", "//user:hidden-password@", 1)+"/hook", hook.Post, ""))
	for _, format := range []string{"standard", "blnk", "bluvo", "cloudevents", "raw"} {
		ids["/"+format] = a.createEndpoint("default", receiver.URL+"/"+format,
			`,"format":"`+format+`","headers":{"authorization":"Bearer hidden-token","User-Agent":"hidden-agent"}`)
	}
	sequence := a.emit("transaction.applied", `{"transaction_id":"t"}`)
	v := newVisitor(t, a.env["URL"], a.client.Transport)
	v.post("/sign-in", "key", a.key)
	for _, request := range receiver.Wait(len(ids)) {
		a.waitForState(ids[request.Path], attempt.Delivered, 1)
		page := v.get(fmt.Sprintf("/deliveries/%s/%d", ids[request.Path], sequence)).body
		assert.NotRegexp(t, "hidden-(token|agent|password)|whsec_", page)
		sent := request.Header.Clone()
		sent.Set("Host", strings.TrimPrefix(receiver.URL, "http://"))
		sent.Del("Traceparent")
		for _, line := range regexp.MustCompile(`<li><code>([\w-]+): (.*?)</code> <span class="sub">(.*?)<`).FindAllStringSubmatch(page, -1) {
			name, value, basis := line[1], html.UnescapeString(line[2]), line[3]
			require.Contains(t, sent, name, request.Path)
			if basis == "recorded" || basis == "reconstructed" {
				assert.Equal(t, sent.Get(name), value, name)
			} else {
				assert.Equal(t, "…", value, name)
			}
			sent.Del(name)
		}
		assert.Empty(t, sent, "%s: the page lacks these", request.Path)
	}
}
