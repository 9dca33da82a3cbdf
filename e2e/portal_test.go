package e2e

import (
	"fmt"
	"html"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/delivery/format"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/hook"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// A visitor is a browser without a script.
type visitor struct {
	t      *testing.T
	client *http.Client
	base   string
	token  string
	// at is the address of the last page.
	at string
}

func newVisitor(t *testing.T, origin string, transport http.RoundTripper) *visitor {
	t.Helper()
	jar, err := cookiejar.New(nil)
	require.NoError(t, err)
	return &visitor{t: t, client: &http.Client{Jar: jar, Transport: transport}, base: origin + "/portal"}
}

func (a *app) link(tenant, key string, readOnly bool) string {
	a.t.Helper()
	link, err := a.goClient(tenant, key).PortalLink(a.t.Context(), client.PortalSpec{ReadOnly: readOnly})
	require.NoError(a.t, err)
	return link.URL
}

func (a *app) visit(t *testing.T, link string) *visitor {
	t.Helper()
	v := newVisitor(t, a.env["URL"], a.client.Transport)
	require.Equal(t, http.StatusOK, v.do(http.MethodGet, link, "").status)
	return v
}

func (v *visitor) do(method, address, body string, headers ...string) response {
	v.t.Helper()
	request, err := http.NewRequestWithContext(v.t.Context(), method, address, strings.NewReader(body))
	require.NoError(v.t, err)
	request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	answer, err := v.client.Do(request)
	require.NoError(v.t, err)
	defer answer.Body.Close()
	text, err := io.ReadAll(answer.Body)
	require.NoError(v.t, err)
	if match := regexp.MustCompile(`name="token" value="(\w+)"`).FindSubmatch(text); match != nil {
		v.token = string(match[1])
	}
	v.at = answer.Request.URL.String()
	return response{answer.StatusCode, answer.Header, string(text)}
}

func (v *visitor) get(path string) response { return v.do(http.MethodGet, v.base+path, "") }

// post sends a form, given as names and values.
func (v *visitor) post(path string, fields ...string) response {
	form := url.Values{"token": {v.token}}
	for i := 0; i < len(fields); i += 2 {
		form.Add(fields[i], fields[i+1])
	}
	return v.do(http.MethodPost, v.base+path, form.Encode())
}

// changes are the forms that act on one endpoint, and its delivery of a sequence.
func changes(id string, sequence int) (paths []string) {
	for action := range strings.FieldsSeq("edit pause resume rotate activate test retry-failed retry-now replay recover delete") {
		paths = append(paths, "/endpoints/"+id+"/"+action)
	}
	return append(paths, fmt.Sprintf("/deliveries/%s/%d/retry", id, sequence))
}

func TestALinkWorksOnceAndItsSessionOnAnyReplicaUntilItsKeyIsRevoked(t *testing.T) {
	t.Parallel()
	settings := env{"NATS_URL": testbed.StartNATS(t).URL}
	a, b := serve(t, settings), serve(t, settings)
	keyID, key := a.createKey("acme")
	link, unopened := a.link("acme", key, false), a.link("acme", key, false)
	require.Equal(t, http.StatusOK, a.request(http.MethodHead, link, "").status)

	v := a.visit(t, link)
	assert.Equal(t, v.base+"/endpoints", v.at)
	again := newVisitor(t, a.env["URL"], a.client.Transport).do(http.MethodGet, link, "")
	assert.Equal(t, http.StatusGone, again.status)
	assert.Contains(t, again.body, "To get a new link")

	v.base = b.env["URL"] + "/portal" // cookies do not tell ports apart
	assert.Contains(t, v.get("/endpoints").body, "No endpoints yet")
	other := a.visit(t, a.link("acme", apiKey, false))
	require.NoError(t, a.goClient("acme", apiKey).RevokeKey(t.Context(), keyID))
	assert.Equal(t, http.StatusUnauthorized, v.get("/endpoints").status)
	assert.Equal(t, http.StatusGone, v.do(http.MethodGet, unopened, "").status)

	address, err := url.Parse(other.base + "/")
	require.NoError(t, err)
	cookie := other.client.Jar.Cookies(address)[0].String()
	require.Equal(t, http.StatusOK, a.request(http.MethodGet, other.base+"/endpoints", "", "Cookie", cookie).status)
	other.post("/sign-out")
	assert.Equal(t, http.StatusUnauthorized, a.request(http.MethodGet, other.base+"/endpoints", "", "Cookie", cookie).status)
}

func TestASessionCannotSeeOrChangeWhatIsNotItsOwn(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, testbed.Status(http.StatusBadRequest))
	a := serve(t, env{"WEBHOOK_URL": receiver.URL, "RETRY_SCHEDULE": "1ms"})
	own, theirs := a.createEndpoint("acme", receiver.URL, ""), a.createEndpoint("globex", receiver.URL+"/their-path", "")
	hookID := a.createHook(hookBody(receiver.URL, hook.Post, ""), "X-Ledgerhook-Tenant", "acme")
	a.emitFor("globex", "a.b", `{"transaction_id":"their-transaction"}`)
	a.emitFor("acme", "a.b", "1")
	for id, n := range map[string]int{own: 1, theirs: 1, "global": 2} {
		a.waitForState(id, attempt.Failed, n)
	}
	job := a.replay(theirs, "--from-seq", "1", "--events", "x.y")
	state := func() string {
		return fmt.Sprint(a.mustCall(http.MethodGet, endpointsOf("globex"), "").body, a.mustCall(http.MethodGet, endpointsOf("acme"), "").body, receiver.Count())
	}
	before := state()
	valid := []string{"url", receiver.URL, "format", "blnk", "which", "all", "replay.since", "1h", "tenant", "globex"}

	v := a.visit(t, a.link("acme", apiKey, false))
	for _, path := range []string{"/endpoints?tenant=globex", "/deliveries?tenant=globex", "/deliveries?id=" + job.ID, "/endpoints/" + own} {
		assert.NotRegexp(t, "their-|global|"+hookID+"|"+theirs, v.get(path).body, path)
	}
	assert.Contains(t, v.get("/deliveries?id=their-transaction").body, "No delivery matches")
	for _, id := range []string{theirs, "global", hookID} {
		for _, path := range []string{"/endpoints/" + id, "/endpoints/" + id + "/edit", "/endpoints/" + id + "/delete", "/deliveries/" + id + "/1"} {
			assert.Equal(t, http.StatusNotFound, v.get(path).status, path)
		}
		assert.Contains(t, v.get("/deliveries?endpoint="+id).body, "There is no such endpoint")
		for _, path := range append(changes(id, 1), "/replays/"+job.ID+"/cancel") {
			assert.Equal(t, http.StatusNotFound, v.post(path, valid...).status, path)
		}
	}
	for _, path := range []string{"/monitors", "/set-aside", "/audit?since="} {
		assert.Equal(t, http.StatusForbidden, v.get(path).status, path)
	}

	reader := a.visit(t, a.link("acme", apiKey, true))
	assert.Equal(t, 1, strings.Count(reader.get("/endpoints/"+own).body, "<form"), "only the one that signs out")
	form := url.Values{"url": {receiver.URL}, "format": {"blnk"}, "which": {"all"}}.Encode()
	for _, path := range append(changes(own, 2), "/endpoints/new") {
		assert.Equal(t, http.StatusForbidden, reader.post(path, valid...).status, path)
		for label, r := range map[string]response{
			"no token":        v.do(http.MethodPost, v.base+path, form),
			"another's token": v.do(http.MethodPost, v.base+path, form+"&token="+reader.token),
			"another site":    v.do(http.MethodPost, v.base+path, form+"&token="+v.token, "Sec-Fetch-Site", "cross-site"),
			"another origin":  v.do(http.MethodPost, v.base+path, form+"&token="+v.token, "Origin", "https://elsewhere.example"),
		} {
			assert.Equal(t, http.StatusForbidden, r.status, label+path)
		}
	}
	require.Equal(t, before, state())

	assert.Contains(t, v.post("/endpoints/"+own+"/retry-failed", valid...).body, "1 delivery.")
	require.Equal(t, http.StatusOK, v.post("/endpoints/new", valid...).status)
	assert.Len(t, get[[]client.Endpoint](a, endpointsOf("globex")), 1)
}

func TestMarkupStaysTextOnEveryPage(t *testing.T) {
	t.Parallel()
	const markup = `"'></title><script>alert(1)</script><img/src=x>`
	receiver := testbed.NewReceiver(t, func(w http.ResponseWriter, _ testbed.Request) { http.Error(w, markup, http.StatusBadRequest) })
	a := serve(t, nil)
	id := a.createEndpoint("default", receiver.URL+"/?"+markup, fmt.Sprintf(`,"description":%q`, markup))
	a.mustCall(http.MethodPut, "/v1/event-types/a.b", fmt.Sprintf(`{"description":%q,"example":{"a":%[1]q}}`, markup))
	a.createMonitor(monitorBody("bln_1", "<", "5", fmt.Sprintf(`,"description":%q`, markup)))
	a.open("bln_1", 637831257272814404)
	sequence := a.emit("a.b", fmt.Sprintf(`{"transaction_id":%q,"precise_amount":1234567890123456789012345.10}`, markup))
	a.waitForState(id, attempt.Waiting, 2)
	a.waitUntilFolded()

	v := newVisitor(t, a.env["URL"], a.client.Transport)
	assert.Equal(t, http.StatusUnauthorized, v.post("/sign-in", "key", "wrong").status)
	require.Equal(t, http.StatusOK, v.post("/sign-in", "key", apiKey).status)
	delivery := fmt.Sprintf("/deliveries/%s/%d", id, sequence)
	shown := []response{v.post("/endpoints/" + id + "/test"), v.post("/endpoints/" + id + "/rotate"), v.post("/endpoints/new", "url", markup)}
	for _, path := range []string{
		"/endpoints", "/endpoints/" + id, "/endpoints/" + id + "/edit", "/endpoints/" + id + "/delete", "/endpoints/new", "/catalogue", "/monitors",
		"/deliveries", "/deliveries?since=" + url.QueryEscape(markup), delivery, "/audit?since=" + url.QueryEscape(markup),
	} {
		shown = append(shown, v.get(path))
	}
	for _, page := range shown {
		assert.Contains(t, page.body, "&lt;script&gt;alert(1)")
		assert.NotRegexp(t, `<script>|<img/|style=|(src|href|action)="(https?:)?//`, page.body)
		assert.Contains(t, page.header.Get("Content-Security-Policy"), "default-src 'none'; script-src 'self'; style-src 'self'")
	}
	assert.Equal(t, 2, strings.Count(v.get(delivery).body, "1234567890123456789012345.10"))
	assert.Contains(t, v.get("/monitors").body, ">637831257272814404 minor units<")
	assert.Contains(t, v.get("/audit?since=").body, "0 unaccounted for")
	assert.Contains(t, v.get("/set-aside").body, "Nothing is set aside")
}

func TestAFormKeepsItsInputBesideItsErrorAndChangesOnlyWhatWasEdited(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, nil)
	a := serve(t, nil)
	v := a.visit(t, a.link("acme", apiKey, false))
	good := []string{
		"url", receiver.URL, "description", "Orders", "format", "bluvo", "which", "some", "type", "transaction.applied", "events", "payout.*",
		"timeout", "2.5", "rate_limit", "100", "retry_schedule", "1s,2s", "ordered", "on", "key", "once",
	}
	for name, wrong := range map[string]string{"url": "ftp://x", "events": "a.*.b", "timeout": "soon", "rate_limit": "NaN", "retry_schedule": "x", "headers": "no colon"} {
		page := v.post("/endpoints/new", append([]string{name, wrong}, good...)...)
		assert.Equal(t, http.StatusUnprocessableEntity, page.status, name)
		assert.Regexp(t, `id="`+name+`-about">\s*<p class="problem">`, page.body)
		assert.Equal(t, name != "headers", strings.Contains(page.body, wrong), "only a secret is not kept: %s", name)
		for _, kept := range []string{`value="Orders"`, `value="transaction.applied" checked`, `selected>bluvo`} {
			assert.Contains(t, page.body, kept, name)
		}
	}
	for range 2 {
		require.Contains(t, v.post("/endpoints/new", append(good, "headers", "X-Token: abc")...).body, "whsec_")
	}
	all := get[[]client.Endpoint](a, endpointsOf("acme"))
	require.Len(t, all, 1)
	e, self := all[0], "/endpoints/"+all[0].ID
	assert.NotContains(t, v.get(self).body+v.get(self+"/edit").body, "whsec_")

	var unchanged []string
	form := v.get(self + "/edit").body
	for _, input := range regexp.MustCompile(`<input id="\w+" name="(\w+)" value="([^"]*)"|name="(\w+)" value="([^"]*)"[^>]* checked`).FindAllStringSubmatch(form, -1) {
		unchanged = append(unchanged, input[1]+input[3], html.UnescapeString(input[2]+input[4]))
	}
	unchanged = append(unchanged, "was", html.UnescapeString(regexp.MustCompile(`name="was" value="([^"]*)"`).FindStringSubmatch(form)[1]))
	e.URL += "/moved-meanwhile"
	a.patch("acme", e.ID, endpointBody(e.URL, ""))
	assert.NotContains(t, v.post("/endpoints/new", append(good, "headers", "X-Token: abc")...).body, "whsec_")
	assert.Contains(t, v.post(self+"/edit", append(unchanged, "format", "bluvo", "ordered", "on")...).body, "The changes are saved")
	saved := a.endpoint("acme", e.ID)
	saved.UpdatedAt = e.UpdatedAt
	assert.Equal(t, e, saved)

	v.post(self+"/edit", append([]string{"description", "Sales"}, append(unchanged, "format", "bluvo")...)...)
	saved = a.endpoint("acme", e.ID)
	assert.Equal(t, []any{e.URL, "Sales", false}, []any{saved.URL, saved.Description, saved.Ordered})

	shown := regexp.MustCompile(`name="fingerprint" value="(\w+)"`).FindStringSubmatch(v.post(self + "/rotate").body)[1]
	v.post(self + "/rotate")
	assert.Contains(t, v.post(self+"/activate", "fingerprint", shown).body, "a later rotation has replaced that secret")

	assert.Regexp(t, `(?s)value="12/01/2026".*ambiguous`, v.post(self+"/replay", "replay.since", "12/01/2026").body)
	assert.Contains(t, v.post(self+"/pause").body, "This endpoint is paused")
	a.emitFor("acme", "payout.new", "1")
	assert.Contains(t, v.post(self+"/replay", "replay.since", "1h").body, "0 of 1 sent")
	job := printed[[]operations.Replay](a, "replay", "list")[0]
	assert.Contains(t, v.post("/replays/"+job.ID+"/cancel").body, "The replay is cancelled")
	assert.Contains(t, v.get(self+"/delete").body, "1 event, will never be sent")
	assert.Contains(t, v.post(self+"/delete").body, "No endpoints yet")
}

func TestThePortalWorksBehindAProxyWithAPath(t *testing.T) {
	t.Parallel()
	for _, stripped := range []string{"/hooks/eu", ""} {
		a := newApp(t, nil)
		upstream, err := url.Parse(a.env["URL"])
		require.NoError(t, err)
		var cookie string
		proxy := httptest.NewTLSServer(&httputil.ReverseProxy{
			Rewrite: func(r *httputil.ProxyRequest) {
				assert.True(t, strings.HasPrefix(r.In.URL.Path, "/hooks/eu/portal"), r.In.URL)
				r.Out.URL.Path = strings.TrimPrefix(r.In.URL.Path, stripped)
				r.SetURL(upstream)
			},
			ModifyResponse: func(r *http.Response) error { cookie += r.Header.Get("Set-Cookie"); return nil },
		})
		t.Cleanup(proxy.Close)
		a.env["PUBLIC_URL"] = proxy.URL + "/hooks/eu/"
		id := a.start().createEndpoint("acme", "https://receiver.example", "")

		v := newVisitor(t, proxy.URL+"/hooks/eu", proxy.Client().Transport)
		page := v.do(http.MethodGet, a.link("acme", apiKey, false), "")
		assert.Equal(t, v.base+"/endpoints", v.at)
		assert.Regexp(t, `; Path=/hooks/eu/portal; Max-Age=28800; HttpOnly; Secure; SameSite=Lax$`, cookie)
		links := regexp.MustCompile(`(?:href|src)="(/[^"]*)"`).FindAllStringSubmatch(page.body+v.get("/endpoints/"+id).body, -1)
		require.Greater(t, len(links), 15)
		for _, link := range append(links, []string{1: "/hooks/eu/portal"}) {
			assert.Equal(t, http.StatusOK, v.do(http.MethodGet, proxy.URL+html.UnescapeString(link[1]), "").status, link[1])
		}
		assert.Contains(t, v.do(http.MethodPost, v.base+"/endpoints/"+id+"/pause", "token="+v.token, "Origin", proxy.URL).body, "This endpoint is paused")
	}
}

func TestThePortalsSnippetsVerifyEveryFormat(t *testing.T) {
	t.Parallel()
	requests, secrets := deliverInEveryFormat(t)
	for extension, c := range map[string]struct {
		command []string
		driver  string
	}{
		"mjs": {[]string{"node", "--input-type=module", "-e"}, `const r = JSON.parse(process.argv[1]);
			for (const body of [r.body, r.body + " "]) console.log(verify(r.secret, r.headers, Buffer.from(body)));`},
		"py": {[]string{"python3", "-c"}, "import json, sys\nr = json.loads(sys.argv[1])\n" +
			"for body in r['body'], r['body'] + ' ': print(verify(r['secret'], r['headers'], body.encode()))"},
	} {
		t.Run(extension, func(t *testing.T) {
			for name, r := range requests {
				code, err := os.ReadFile(fmt.Sprintf("../internal/web/portal/snippets/%s.%s", format.Format(name).Scheme(), extension))
				require.NoError(t, err)
				args := slices.Concat(c.command[1:], []string{string(code) + c.driver, capture(r, secrets[name])})
				out, err := exec.CommandContext(t.Context(), testbed.Tool(t, c.command[0]), args...).CombinedOutput()
				require.NoError(t, err, string(out))
				assert.Equal(t, "true\nfalse\n", strings.ToLower(string(out)), name)
			}
		})
	}
}

func TestThePortalLinkIsWhereBlindPaysSDKAsksForIt(t *testing.T) {
	t.Parallel()
	a := serve(t, nil)
	link := get[client.PortalLink](a, "/v1/instances/acme/webhook-endpoints/portal-access")
	assert.Equal(t, http.StatusOK, a.visit(t, link.URL).get("/").status)
}
