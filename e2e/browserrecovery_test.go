package e2e

import (
	"fmt"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
)

// tick clicks a control that does not lead to another page.
func (b formTab) tick(selector string) {
	b.t.Helper()
	_, err := b.evaluate(fmt.Sprintf("document.querySelector(%q).click()", selector))
	require.NoError(b.t, err, selector)
}

// waitForRefresh waits until the page has dealt with a refresh that began after the call.
func (b formTab) waitForRefresh() {
	b.t.Helper()
	now := b.waitFor("performance.now()", "")
	b.waitFor(`performance.getEntriesByType("resource").filter((e) => e.initiatorType == "fetch" && e.startTime > `+now+`).length > 1`, "true")
}

func TestAnOutageIsRecoveredFromInABrowser(t *testing.T) {
	t.Parallel()
	d := newBadDay(t)
	b := formTab{t: t, browser: newBrowser(t, d.env["URL"])}
	const zone = "Pacific/Auckland"
	b.open(d.link("acme", d.key, false))
	_, err := chromedp.Call(b.browser, emulation.SetTimezoneOverride, emulation.SetTimezoneOverrideParams{TimezoneID: zone})
	require.NoError(t, err)
	b.follow("td.lead a")
	b.see("#standing", "4 waiting for a retry")
	b.see("#latest", "19.99 USD")
	b.inspect("outage")

	b.follow("#latest td.lead a")
	b.see("#amount", "49.99 USD")
	b.see(".request", "X-Ledgerhook-Attempt: 1")
	b.see(".response", "X-Request-Id: req-77")
	assert.NotContains(t, b.see("main", "GMT+1"), "their-cookie")
	b.inspect("delivery")
	b.follow("#skip")
	b.follow("#confirm")
	b.see("#title", "or was skipped")

	// The ticks outlast a refresh that has news.
	b.follow(".crumb a")
	b.tick(`[name=delivery][value$="/1"]`)
	b.tick(`[name=delivery][value$="/2"]`)
	d.receiver.SetResponder(nil)
	d.emitFor("acme", "payout.update", "{}")
	d.waitForState(d.id, attempt.Delivered, 1)
	b.waitForRefresh()
	b.inspect("deliveries")
	b.follow("#retry-selected")
	b.see("h1", "Send 2 deliveries")
	b.follow("#confirm")
	b.see(".banner.good", "2 deliveries")
	d.waitForState(d.id, attempt.Delivered, 3)

	b.open(d.env["URL"] + "/portal/endpoints/" + d.id)
	b.follow("#recover")
	b.see("#confirm", "Send 2 events")
	b.waitFor(`document.getElementById("last_day").checkVisibility()`, "false")
	require.NoError(t, chromedp.Do(b.browser, chromedp.SendKeys("#period", "D")))
	b.waitFor(`["last_day", "recount", "confirm"].map((id) => document.getElementById(id).checkVisibility())`, "true,true,false")
	b.fill("last_day", "2020-01-31")
	b.follow("#count")
	b.see("#preview .banner.warn", "nothing to send")
	b.see("#range-used", "until Jan 31, 2020, 23:59:59 UTC+13:00 ("+zone+")")
	b.fill("last_day", time.Now().In(must(time.LoadLocation(zone))).Format(time.DateOnly))
	b.follow("#count")
	b.inspect("recover")
	b.follow("#confirm")
	b.see("#result.good", "Queued 2 events")
	b.see(".figures", "nothing is waiting")
	d.waitForState(d.id, attempt.Delivered, 5)
	assert.Equal(t, 9, d.receiver.Count())

	b.follow("#replay")
	b.fill("replay.rate", "0.01")
	b.follow("#count")
	b.see("#confirm", "Replay 5 events")
	b.follow("#confirm")
	b.follow("#replays .cancel")
	b.see("main", "The replay will not deliver")
	b.follow("#confirm")
	b.see(".banner.good", "The replay is cancelled")

	b.open(d.env["URL"] + "/portal/sign-in")
	b.fill("key", d.key)
	b.follow("main button")
	b.follow(`nav a[href$="/events"]`)
	b.fill("id", "inv-3", "period", "1h")
	b.follow("#filter")
	b.see("#range-used", zone)
	b.see("#list", "39.99 USD")
	b.inspect("events")
	b.follow("#list td.lead a")
	b.see("#went", "200 OK")
}
