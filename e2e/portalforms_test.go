package e2e

import (
	"html"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/balances/monitor"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/hook"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// submit loads an edit form, calls meanwhile, and sends the form with the edits, which are names and values.
func (v *visitor) submit(path string, meanwhile func(), edits ...string) response {
	v.t.Helper()
	match := regexp.MustCompile(`name="was" value="([^"]*)"`).FindStringSubmatch(v.get(path).body)
	require.NotNil(v.t, match)
	was := html.UnescapeString(match[1])
	form := must(url.ParseQuery(was))
	for i := 0; i < len(edits); i += 2 {
		form.Set(edits[i], edits[i+1])
	}
	form.Set("was", was)
	form.Set("token", v.token)
	if meanwhile != nil {
		meanwhile()
	}
	return v.do(http.MethodPost, v.base+path, form.Encode())
}

// blamed returns the controls that a page's summary links to, and checks that each has its problem beside it too.
func blamed(t *testing.T, page response) (names []string) {
	t.Helper()
	assert.Equal(t, http.StatusUnprocessableEntity, page.status)
	for _, match := range regexp.MustCompile(`<li><a href="#([^"]+)">`).FindAllStringSubmatch(page.body, -1) {
		names = append(names, match[1])
		assert.Regexp(t, `id="`+match[1]+`-about">\s*<p class="problem">`, page.body)
	}
	return names
}

func TestEveryInvalidFieldIsReportedAtOnce(t *testing.T) {
	t.Parallel()
	a := serve(t, nil)
	namesOf := func(fields []client.FieldProblem) (names []string) {
		for _, f := range fields {
			names = append(names, f.Field)
		}
		return names
	}
	const auth = `"tls":{"certificate":"x","key":"y","ca":"z"},"oauth2":{"audience":"a"}`
	authNames := []string{"tls.certificate", "tls.key", "tls.ca", "oauth2.token_url", "oauth2.client_id"}
	refused := decode[struct {
		Message string
		Errors  []client.FieldProblem
	}](t, a.call(http.MethodPost, endpointsOf("acme"), `{"timeout":999,"filter":{"type":{"$no":1}},"secret":"short",`+auth+`}`), http.StatusBadRequest)
	assert.Equal(t, "url: is required", refused.Message)
	assert.Equal(t, append([]string{"url", "timeout", "filter", "secret"}, authNames...), namesOf(refused.Errors))

	for path, c := range map[string]struct {
		body  string
		names []string
	}{
		"/hooks": {body: `{"type":"x","url":"y","retry_count":11,` + auth + `}`, names: append([]string{"type", "url", "retry_count"}, authNames...)},
		"/balance-monitors": {
			body:  `{"trigger":"x","condition":{"field":"x","operator":"x","value":0.001,"precision":100}}`,
			names: []string{"balance_id", "trigger", "condition.field", "condition.operator", "condition.value"},
		},
	} {
		refused := decode[struct {
			Errors string
			Detail struct{ Fields []client.FieldProblem } `json:"error_detail"`
		}](t, a.call(http.MethodPost, path, c.body), http.StatusBadRequest)
		require.Equal(t, c.names, namesOf(refused.Detail.Fields))
		assert.Equal(t, c.names[0]+": "+refused.Detail.Fields[0].Message, refused.Errors)
	}

	v := newVisitor(t, a.env["URL"], a.client.Transport)
	v.post("/sign-in", "key", apiKey)
	page := v.post("/endpoints/new", "tenant", "no spaces", "url", "https://hooks.example/hunter2", "format", "slack", "which", "some", "description", "Orders",
		"timeout", "soon", "retry_schedule", "x", "secret", "hunter2", "headers", "X-Token: hunter2", "oauth2.client_secret", "hunter2",
		"tls.certificate", "-----BEGIN PRIVATE KEY-----hunter2", "tls.key", "hunter2")
	assert.Equal(t, []string{
		"tenant", "url", "events", "secret", "tls.certificate", "tls.key", "oauth2.token_url", "oauth2.client_id", "oauth2.client_secret", "timeout", "retry_schedule", "headers",
	}, blamed(t, page))
	assert.NotContains(t, page.body, "hunter2")
	assert.Contains(t, page.body, `value="Orders"`)

	page = v.post("/hooks/new", "tenant", "", "url", "https://me:hunter2@hooks.example", "type", hook.Post, "timeout", "1.5", "retry_count", "11", "blocking", "on")
	assert.Equal(t, []string{"tenant", "url", "timeout", "retry_count", "blocking"}, blamed(t, page))
	assert.NotContains(t, page.body, "hunter2")
	page = v.post("/monitors/new", "tenant", "acme", "condition.field", "balance", "condition.operator", "<", "condition.value", "1,000", "meta_data", "{")
	assert.Equal(t, []string{"balance_id", "condition.value", "condition.precision", "meta_data"}, blamed(t, page))

	id := a.createEndpoint("acme", "https://receiver.example", "")
	page = v.submit("/endpoints/"+id+"/edit", nil, "url", "ftp://x", "rate_limit", "many", "description", "never stored")
	assert.Equal(t, []string{"url", "rate_limit"}, blamed(t, page))
	assert.Empty(t, a.endpoint("acme", id).Description)
	page = v.post("/endpoints/"+id+"/rotate", "rotate.secret", "hunter2")
	assert.Equal(t, []string{"rotate.secret"}, blamed(t, page))
	assert.NotContains(t, page.body, "hunter2")
	assert.Len(t, get[client.ChangePage](a, "/v1/changes?tenant=acme").Data, 1, "only the endpoint's creation")
}

func TestAnEditInThePortalChangesOnlyWhatWasEditedAndShowsNoCredential(t *testing.T) {
	t.Parallel()
	a := serve(t, nil)
	v := newVisitor(t, a.env["URL"], a.client.Transport)
	v.post("/sign-in", "key", apiKey)

	const address, oauth2 = "https://me:hunter2@hooks.example/a", `,"oauth2":{"token_url":"https://id.example","client_id":"c","client_secret":"hunter2"}`
	hookID := a.createHook(hookBody(address, hook.Pre, `,"blocking":true,"fail_open":true`))
	hookPath := "/hooks/" + hookID
	assert.NotContains(t, v.get("/hooks").body+v.get(hookPath+"/edit").body+v.get(hookPath+"/delete").body, "hunter2")
	assert.Contains(t, v.get(hookPath+"/delete").body, "Transactions will no longer be checked")
	assert.Equal(t, []string{"url"}, blamed(t, v.submit(hookPath+"/edit", nil, "url", "https://me:xxxxx@hooks.example/b")))
	var want client.Hook
	page := v.submit(hookPath+"/edit", func() {
		want = decode[client.Hook](t, a.call(http.MethodPut, hookPath, hookBody(address, hook.Pre, `,"timeout":7,"name":" two\nlines"`+oauth2)), http.StatusOK)
	}, "fail_open", "", "retry_count", "2")
	assert.Contains(t, page.body, "The changes are saved")
	want.FailOpen, want.RetryCount = false, 2
	assert.Equal(t, want, get[client.Hook](a, hookPath))

	monitorID := a.createMonitor(monitorBody("bln_1", "==", "5", `,"call_back_url":"https://a.example","meta_data":{"n":12345678901234567890.10}`))
	before := get[monitor.View](a, "/balance-monitors/"+monitorID)
	assert.Contains(t, v.get("/monitors/"+monitorID+"/edit").body, `value="==" selected`)
	assert.Contains(t, v.submit("/monitors/"+monitorID+"/edit", nil, "description", "Low").body, "The changes are saved")
	before.Description = "Low"
	after := get[monitor.View](a, "/balance-monitors/"+monitorID)
	after.State = before.State
	assert.Equal(t, before, after)

	receiver := testbed.NewReceiver(t, testbed.Status(http.StatusBadRequest))
	slack := receiver.URL + "/services/hunter2"
	id := a.createEndpoint("acme", slack, `,"format":"slack"`)
	self := "/endpoints/" + id
	require.EqualValues(t, 1, a.emitFor("acme", "a.b", "{}"))
	testbed.Eventually(t, "the attempt", func() bool {
		return strings.Contains(v.get("/deliveries/"+id+"/1").body, "400 Bad Request")
	})
	pages := []response{v.post(self + "/secret"), v.post(self + "/test"), v.submit(self+"/edit", nil, "description", "Alerts")}
	for _, path := range []string{"/endpoints", self, self + "/edit", self + "/delete", self + "/statement", "/deliveries", "/deliveries.csv", "/deliveries/" + id + "/1", "/changes"} {
		pages = append(pages, v.get(path))
	}
	for i, page := range pages {
		assert.Equal(t, http.StatusOK, page.status, i)
		assert.NotContains(t, page.body, "hunter2", i)
	}
	assert.Equal(t, "no-store", pages[0].header.Get("Cache-Control"))
	assert.Equal(t, []string{"url"}, blamed(t, v.submit(self+"/edit", nil, "url", receiver.URL+"/…/more")))
	assert.Equal(t, slack, a.endpoint("acme", id).URL)
}

func TestHiddenTypesAndFormatsAreOfferedOnlyToAnEndpointThatHasThem(t *testing.T) {
	t.Parallel()
	a := serve(t, env{"PORTAL_BUILTIN_TYPES": "none", "PORTAL_FORMATS": "standard,raw"})
	v := a.visit(t, a.link("acme", apiKey, false))
	assert.Contains(t, v.get("/catalogue").body, "No event types are listed yet")
	a.mustCall(http.MethodPut, "/v1/event-types/invoice.paid", `{"description":"An invoice was paid.","example":{}}`)
	a.mustCall(http.MethodPut, "/v1/event-types/payin.new", `{"description":"Our own.","example":{}}`)
	const hidden = `(?i)blnk|blindpay|bluvo|payout\.|transaction\.`
	for _, path := range []string{"/catalogue", "/endpoints/new"} {
		assert.NotRegexp(t, hidden, v.get(path).body)
		assert.Regexp(t, `(?s)invoice\.paid.*payin\.new`, v.get(path).body)
	}
	assert.Equal(t, []string{"format"}, blamed(t, v.post("/endpoints/new", "url", "https://a.example", "which", "all", "format", "BLNK")))
	page := v.post("/endpoints/new", "url", "https://a.example", "format", "raw", "events", "payout.now")
	assert.Contains(t, html.UnescapeString(page.body), `did you mean "payin.new"`)

	id := a.createEndpoint("acme", "https://b.example", `,"format":"bluvo","events":["payout.new"]`)
	edit := "/endpoints/" + id + "/edit"
	assert.Contains(t, v.get(edit).body, "selected>bluvo")
	assert.Equal(t, []string{"format"}, blamed(t, v.submit(edit, nil, "format", "blnk")))
	assert.NotContains(t, v.submit(edit, nil, "description", "Payouts").body, "matches no type")
	e := a.endpoint("acme", id)
	assert.Equal(t, []string{"Payouts", "bluvo", "payout.new"}, append([]string{e.Description, e.Format}, e.Events...))
}

func TestTheAPIsPortLeadsToThePortalAndHasProbesThatGiveNoReason(t *testing.T) {
	t.Parallel()
	// This server never sends the greeting of NATS, so the process stays alive and does not become ready.
	silent := testbed.NewReceiver(t, nil)
	a := newApp(t, env{"NATS_URL": strings.Replace(silent.URL, "http", "nats", 1)}).launch()
	open := func(path string) response { return a.request(http.MethodGet, a.env["URL"]+path, "") }
	testbed.Eventually(t, "/healthz", func() bool { return open("/healthz").body == "ok\n" })
	assert.Equal(t, http.StatusServiceUnavailable, open("/readyz").status)
	assert.Equal(t, "not ready\n", open("/readyz").body)
	assert.Contains(t, a.probe("/readyz").body, "nats")

	a = serve(t, env{"PUBLIC_URL": "https://example.com/hooks"})
	assert.Equal(t, http.StatusOK, open("/readyz").status)
	assert.Equal(t, "ok\n", open("/readyz").body)
	assert.Equal(t, http.StatusNotFound, open("/metrics").status)
	v := newVisitor(t, a.env["URL"], a.client.Transport)
	assert.Contains(t, v.do(http.MethodGet, a.env["URL"], "").body, `href="/hooks/portal/sign-in"`)
	assert.Equal(t, a.env["URL"]+"/hooks/portal/", v.at)
}
