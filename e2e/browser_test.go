package e2e

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/cdproto/log"
	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/cdproto/runtime"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// prepareChromium returns the context for a tab of a Chromium that resolves no name but localhost.
func prepareChromium(t *testing.T, flags ...chromedp.ExecAllocatorOption) context.Context {
	t.Helper()
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(testbed.Tool(t, "chromium")),
		chromedp.Flag("no-sandbox", os.Geteuid() == 0), chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("host-resolver-rules", "MAP localhost 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))
	// Each wait has a shorter deadline of its own. This one only ends a browser that hangs.
	ctx, stop := context.WithTimeout(context.Background(), 8*time.Minute)
	t.Cleanup(stop)
	ctx, release := chromedp.NewExecAllocator(ctx, append(options, flags...)...)
	t.Cleanup(release)
	return ctx
}

// newBrowser starts Chromium. At the end of the test it must have had no complaint from a script or the policy, and no
// request to another origin.
func newBrowser(t *testing.T, origin string) context.Context {
	t.Helper()
	var mu sync.Mutex
	var faults []string
	ctx, closeTab := chromedp.NewContext(prepareChromium(t), chromedp.WithListener(func(event any) {
		mu.Lock()
		defer mu.Unlock()
		switch e := event.(type) {
		case *runtime.EventExceptionThrown:
			faults = append(faults, e.ExceptionDetails.Text)
		case *log.EventEntryAdded:
			if e.Entry.Source == "security" {
				faults = append(faults, e.Entry.Text)
			}
		case *network.EventRequestWillBeSent:
			// Chromium draws the icon of a date picker from a data: URL.
			if !strings.HasPrefix(e.Request.URL, origin+"/") && !strings.HasPrefix(e.Request.URL, "data:") {
				faults = append(faults, e.Request.URL)
			}
		}
	}))
	t.Cleanup(func() {
		closeTab()
		mu.Lock()
		defer mu.Unlock()
		assert.Empty(t, faults)
	})
	return ctx
}

func TestACustomerAddsMendsAndRotatesAnEndpointInABrowser(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, func(w http.ResponseWriter, _ testbed.Request) { http.Error(w, "no such account", http.StatusConflict) })
	a := newApp(t, env{"RETRY_SCHEDULE": "100ms"})
	browser := newBrowser(t, a.env["URL"])
	do := func(steps ...chromedp.Action[chromedp.Void]) {
		t.Helper()
		require.NoError(t, chromedp.Do(browser, steps...))
	}
	follow := func(selector string) {
		t.Helper()
		// In one step, since a live part can be replaced between finding it and clicking.
		_, err := chromedp.RunResponse(browser, chromedp.Evaluate[chromedp.Void](fmt.Sprintf("document.querySelector(%q).click()", selector)))
		require.NoError(t, err, selector)
	}
	read := func(selector string) string {
		text, err := chromedp.Run(browser, chromedp.Evaluate[string](fmt.Sprintf("document.querySelector(%q)?.textContent ?? ''", selector)))
		require.NoError(t, err)
		return text
	}
	see := func(selector, want string) {
		t.Helper()
		testbed.Eventually(t, want+" in "+selector, func() bool { return strings.Contains(read(selector), want) })
	}

	do(chromedp.Navigate(a.start().link("acme", apiKey, false)))
	see("main", "No endpoints yet")
	follow("#add")
	do(chromedp.SendKeys("#url", receiver.URL), chromedp.Click("#some"))
	follow("#save")
	see("#events-about", "Tick at least one type")
	do(chromedp.Click(`[value="transaction.applied"]`))
	follow("#save")
	first := read("#secret")
	see("#snippet-0", "webhook-signature")
	// The page's title stands in for the clipboard, which is the machine's.
	const copySecret = `[data-copy="secret"]`
	see(copySecret+":not([hidden])", "Copy")
	do(chromedp.Evaluate[chromedp.Void](`void (navigator.clipboard.writeText = async (text) => (document.title = text))`),
		chromedp.SendKeys(copySecret, kb.Enter))
	see("title", first)
	follow("#continue")

	a.emitFor("acme", "balance.created", "{}")
	a.emitFor("acme", "transaction.applied", `{"precise_amount":637831257272814404123}`)
	see("#latest .badge", "failed") // without a reload
	follow("#latest a")
	see("#attempts", "no such account")
	see("main", "637831257272814404123")
	receiver.SetResponder(nil)
	follow("#retry")
	follow("#confirm")
	see("#title .badge", "delivered")
	require.Equal(t, 3, receiver.Count())
	require.NoError(t, verifyStandard(receiver.Requests()[2], first))

	follow(".facts a")
	follow("#rotate")
	second := read("#secret")
	require.NotEqual(t, first, second)
	follow("#activate")
	follow("#test")
	see("#test-result", "was delivered")
	require.NoError(t, verifyStandard(receiver.Requests()[3], second))
	assert.Equal(t, second, a.secret("acme", get[[]client.Endpoint](a, endpointsOf("acme"))[0].ID))

	link := a.link("other", apiKey, false)
	do(chromedp.Evaluate[chromedp.Void](fmt.Sprintf("void fetch(%q)", link)))
	see("#stale:not([hidden])", "stopped refreshing")

	do(chromedp.EmulateViewport(360, 800))
	width, err := chromedp.Run(browser, chromedp.Evaluate[int]("document.documentElement.scrollWidth"))
	require.NoError(t, err)
	assert.LessOrEqual(t, width, 360)
}
