package e2e

import (
	"context"
	"fmt"
	"html"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/balances/monitor"
	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

func TestAnOperatorEditsHooksAndMonitorsInABrowser(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, testbed.Status(http.StatusServiceUnavailable))
	a := serve(t, env{"RETRY_SCHEDULE": "1h"})
	b := formTab{t: t, browser: newBrowser(t, a.env["URL"])}
	b.open(a.env["URL"] + "/")
	b.follow(`[href$="/sign-in"]`)
	b.fill("key", apiKey)
	b.follow("main button")

	b.follow(`nav [href$="/hooks"]`)
	b.follow("#add")
	b.fill("name", "Receipts", "url", "example.com", "timeout", "soon", "retry_count", "11")
	b.follow("#save")
	b.see("#problems", "3 fields need")
	b.waitFor("document.activeElement.id", "problems")
	b.inspect("hook-errors")
	b.fill("url", receiver.URL, "timeout", "5", "retry_count", "3")
	b.follow("#save")
	b.see("#list", "Receipts")
	hookID := get[[]client.Hook](a, "/hooks")[0].ID
	a.emit("balance.created", `{"balance_id":"bln_1","balance":"123456789012345678901","currency":"USD","precision":100}`)
	a.emit("transaction.applied", `{"transaction_id":"t","source":"a","destination":"b","precise_amount":1}`)
	a.waitForState(hookID, attempt.Waiting, 1)
	a.status()
	b.follow(`#list [href$="/edit"]`)
	b.fill("name", "Signed receipts")
	b.follow("#save")
	b.see("#list", "Signed receipts")
	b.inspect("hooks")
	b.follow(`#list [href$="/edit"]`)
	b.follow("#remove")
	b.see("main", "1 event, will never be sent")
	b.inspect("hook-delete")
	b.follow("#delete")
	b.see("main", "No hooks")

	a.waitUntilFolded()
	b.follow(`nav [href$="/monitors"]`)
	b.follow("#add")
	b.fill("balance_id", "bln_1", "description", "Low float", "condition.operator", "<=", "condition.value", "19.999")
	b.follow("#save")
	b.see("#problems", "Threshold in USD: 19.999 is finer than the precision 100")
	b.inspect("monitor-errors")
	b.fill("condition.value", "90071992547409931.99")
	b.follow("#save")
	b.see("#list", "<= 90071992547409931.99 USD")
	b.see("#list", "1234567890123456789.01 USD")
	assert.Equal(t, "9007199254740993199", get[[]monitor.View](a, "/balance-monitors")[0].Condition.Threshold.String())
	b.follow(`#list [href$="/edit"]`)
	b.fill("condition.value", "19.99")
	b.follow("#save")
	b.see("#list", "<= 19.99 USD")
	b.inspect("monitors")
	b.follow(`#list [href$="/edit"]`)
	b.follow("#remove")
	b.see("main", "no more alerts for balance <= 19.99 USD")
	b.follow("#delete")
	b.see("main", "No monitors")

	var actions []string
	for _, change := range get[client.ChangePage](a, "/v1/changes?tenant=default").Data {
		assert.Equal(t, client.ActorOperatorSession, change.Actor.Type)
		actions = append(actions, change.Action)
	}
	assert.Equal(t, []string{"monitor.delete", "monitor.update", "monitor.create", "hook.delete", "hook.update", "hook.create"}, actions)
}

// newDashboard serves an operator's own site, whose page embeds the address in its query. It returns the site's origin.
// For a browser, localhost is another site than the portal's 127.0.0.1.
func newDashboard(t *testing.T, host string) string {
	t.Helper()
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, `<!doctype html><h1>Dashboard</h1><iframe title="Webhooks" style="width:98%%;height:1500px" src="%s"></iframe>`, html.EscapeString(r.FormValue("src")))
	}))
	t.Cleanup(server.Close)
	return strings.Replace(server.URL, "127.0.0.1", host, 1)
}

// newStrictBrowser starts a Chromium that blocks third-party cookies. It keeps frames in their page's process, where a
// formTab can reach them.
func newStrictBrowser(t *testing.T) context.Context {
	t.Helper()
	ctx, closeTab := chromedp.NewContext(prepareChromium(t,
		chromedp.Flag("test-third-party-cookie-phaseout", true), chromedp.Flag("disable-site-isolation-trials", true)))
	t.Cleanup(closeTab)
	return ctx
}

func TestABrandedPortalWorksInAFrameOfTheChosenOriginsAndOfNoOther(t *testing.T) {
	t.Parallel()
	chosen, sameSite, other := newDashboard(t, "localhost"), newDashboard(t, "127.0.0.1"), newDashboard(t, "localhost")
	logo := filepath.Join(t.TempDir(), "logo.svg")
	require.NoError(t, os.WriteFile(logo, []byte(`<svg xmlns="http://www.w3.org/2000/svg" width="64" height="64"><path d="M32 6 60 58H4z" style="fill:#123"/></svg>`), 0o600))
	a := serve(t, env{
		"PORTAL_EMBED_ORIGINS": chosen + "," + sameSite, "PORTAL_NAME": "Acme <Pay>", "PORTAL_LOGO": logo, "PORTAL_COLOR": "#ffd400",
		"PORTAL_BUILTIN_TYPES": "transaction.*", "PORTAL_FORMATS": "standard",
	})
	b := formTab{t: t, browser: newStrictBrowser(t)}
	embed := func(site, address string) { b.open(site + "/?src=" + url.QueryEscape(address)) }
	requireRefused := func(site, address string) {
		t.Helper()
		embed(site, address)
		b.waitFor("location.protocol", "chrome-error:")
	}

	embed(chosen, a.link("acme", apiKey, false))
	b.waitFor("window.top !== window", "true")
	b.see(".brand", "Acme <Pay>")
	assert.Empty(t, b.waitFor(`(document.cookie = "plain=1; SameSite=None; Secure", document.cookie)`, ""), "the browser must block third-party cookies")
	b.waitFor(`document.querySelector(".logo").naturalWidth`, "64")
	b.waitFor(`getComputedStyle(document.querySelector("#add")).backgroundColor`, "rgb(255, 212, 0)")
	b.follow("#add")
	assert.NotRegexp(t, "blnk|payout", b.waitFor("document.body.textContent", "transaction.applied"))
	b.fill("url", "example.com", "timeout", "999")
	b.follow("#save")
	b.see("#problems", "2 fields need")
	b.inspect("framed-errors")
	receiver := testbed.NewReceiver(t, nil)
	b.fill("url", receiver.URL, "timeout", "")
	b.follow("#save")
	b.follow("#continue")
	id := get[[]client.Endpoint](a, endpointsOf("acme"))[0].ID
	a.emitFor("acme", "a.b", "{}")
	b.see("#latest", "a.b") // without a reload, so the script's requests have the cookie too
	assert.NotContains(t, b.waitFor("document.body.innerHTML", id), a.secret("acme", id))
	b.follow("#reveal")
	assert.Equal(t, a.secret("acme", id), b.see("#secret", "whsec_"))
	b.see("#snippet-0", "webhook-signature")
	b.inspect("framed-secret")

	portal := a.env["URL"] + "/portal"
	requireRefused(other, portal+"/endpoints")
	requireRefused(other, a.link("acme", apiKey, false))
	requireRefused(chosen, portal+"/sign-in")
	b.open(portal + "/endpoints")
	b.see("h1", "You are not signed in") // the frame's session stays with the site that embeds it

	// On the portal's own site, a frame and a tab share their cookies. Each must show the link that was opened last.
	b.open(a.link("first", apiKey, false))
	b.see(".who", "first")
	embed(sameSite, a.link("second", apiKey, false))
	b.see(".who", "second")
	b.open(portal + "/sign-in")
	b.fill("key", apiKey)
	b.follow("main button")
	b.see(".who", "Operator")
	requireRefused(sameSite, portal+"/endpoints")

	// A site that may embed the portal still may not send its forms.
	v := a.visit(t, a.link("acme", apiKey, false))
	forged := v.do(http.MethodPost, portal+"/endpoints/"+id+"/delete", "token="+v.token, "Origin", chosen, "Sec-Fetch-Site", "cross-site")
	assert.Contains(t, forged.body, "This form is not from your session")

	requireRefused(chosen, serve(t, nil).link("acme", apiKey, false))
}
