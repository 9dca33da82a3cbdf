package e2e

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chromedp/cdproto/cdp"
	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/cdproto/page"
	"github.com/chromedp/cdproto/runtime"
	"github.com/chromedp/chromedp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

// A formTab fills in forms in a browser. If its page has a frame, it acts inside that frame.
type formTab struct {
	t       *testing.T
	browser context.Context //nolint:containedctx // chromedp keeps the browser in a context
}

func (b formTab) open(address string) {
	b.t.Helper()
	require.NoError(b.t, chromedp.Do(b.browser, chromedp.Navigate(address)))
}

// evaluate returns the value of a script as text. It fails while a page is being replaced.
func (b formTab) evaluate(script string) (string, error) {
	tree, err := chromedp.Call(b.browser, page.GetFrameTree, cdp.Empty{})
	if err != nil {
		return "", err
	}
	frame := tree.FrameTree
	if len(frame.ChildFrames) > 0 {
		frame = frame.ChildFrames[0]
	}
	world, err := chromedp.Call(b.browser, page.CreateIsolatedWorld, page.CreateIsolatedWorldParams{FrameID: frame.Frame.ID, WorldName: "test"})
	if err != nil {
		return "", err
	}
	return chromedp.Run(b.browser, chromedp.Evaluate[string]("String("+script+")", func(p *runtime.EvaluateParams) { p.ContextID = world.ExecutionContextID }))
}

// waitFor waits until the page has loaded and the script's value contains want, and returns that value.
func (b formTab) waitFor(script, want string) (got string) {
	b.t.Helper()
	const loading = "(the page is loading)"
	defer func() {
		if !strings.Contains(got, want) {
			b.t.Logf("%s is %q", script, got)
		}
	}()
	testbed.Eventually(b.t, want+" in "+script, func() bool {
		var err error
		got, err = b.evaluate(fmt.Sprintf(`document.readyState == "complete" ? %s : %q`, script, loading))
		return err == nil && got != loading && strings.Contains(got, want)
	})
	return got
}

func (b formTab) see(selector, want string) string {
	b.t.Helper()
	return b.waitFor(fmt.Sprintf("document.querySelector(%q)?.innerText", selector), want)
}

// follow clicks a link or a button, and waits for the next page.
func (b formTab) follow(selector string) {
	b.t.Helper()
	b.waitFor(fmt.Sprintf("!!document.querySelector(%q)", selector), "true")
	_, err := b.evaluate(fmt.Sprintf("(document.body.dataset.left = 1, setTimeout(() => document.querySelector(%q).click()))", selector))
	require.NoError(b.t, err)
	b.waitFor("!document.body.dataset.left", "true")
}

// fill sets controls, given as ids and values.
func (b formTab) fill(fields ...string) {
	b.t.Helper()
	for i := 0; i < len(fields); i += 2 {
		got, err := b.evaluate(fmt.Sprintf("(document.getElementById(%[1]q).value = %[2]q, document.getElementById(%[1]q).value)", fields[i], fields[i+1]))
		require.NoError(b.t, err, fields[i])
		require.Equal(b.t, fields[i+1], got)
	}
}

// inspect checks that every control has a label and that the page fits the window, on a phone in the dark theme and on a
// desktop in the light one. It saves a screenshot of each in the folder that the variable SCREENSHOTS names, if it is set.
func (b formTab) inspect(name string) {
	b.t.Helper()
	const unlabelled = `[...document.querySelectorAll("input:not([type=hidden]), select, textarea")].filter((e) => !e.labels.length && !e.ariaLabel).map((e) => e.name)`
	assert.Empty(b.t, b.waitFor(unlabelled, ""), name)
	for _, look := range []struct {
		width  int64
		scheme string
	}{{width: 360, scheme: "dark"}, {width: 1280, scheme: "light"}} {
		_, err := chromedp.Call(b.browser, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
			Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: look.scheme}},
		})
		require.NoError(b.t, err)
		require.NoError(b.t, chromedp.Do(b.browser, chromedp.EmulateViewport(look.width, 800)))
		b.waitFor("document.documentElement.scrollWidth <= innerWidth", "true")
		folder := os.Getenv("SCREENSHOTS")
		if folder != "" {
			picture, err := chromedp.Run(b.browser, chromedp.FullScreenshot(100))
			require.NoError(b.t, err)
			require.NoError(b.t, os.WriteFile(filepath.Join(folder, fmt.Sprintf("%s-%d.png", name, look.width)), picture, 0o600))
		}
	}
}
