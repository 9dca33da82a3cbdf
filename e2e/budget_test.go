package e2e

import (
	"fmt"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

func (a *app) callWithKey(key, method, path, body string) response {
	return a.request(method, a.env["URL"]+path, body, "Authorization", "Bearer "+key)
}

// openStalled opens a connection to the API that sends the text and then nothing.
func (a *app) openStalled(text string) net.Conn {
	a.t.Helper()
	c, err := new(net.Dialer).DialContext(a.t.Context(), "tcp", a.env["HTTP_ADDR"])
	require.NoError(a.t, err)
	a.t.Cleanup(func() { _ = c.Close() })
	_, err = c.Write([]byte(text))
	require.NoError(a.t, err)
	return c
}

func TestAScriptThatSetsUpATenantIsWithinItsBudget(t *testing.T) {
	t.Parallel()
	a, receiver := serve(t, nil), testbed.NewReceiver(t, testbed.Status(http.StatusOK))
	_, key := a.createKey("acme")
	var script sync.WaitGroup
	for i := range 25 {
		script.Go(func() {
			c, url := a.goClient("acme", key), fmt.Sprint(receiver.URL, "/", i)
			var created client.CreatedEndpoint
			assert.NoError(t, c.Do(t.Context(), http.MethodPost, endpointsOf("acme"), client.EndpointSpec{URL: &url}, &created))
			assert.NoError(t, c.Do(t.Context(), http.MethodPost, endpointsOf("acme")+"/"+created.ID+"/test", nil, nil))
			assert.NoError(t, c.Do(t.Context(), http.MethodGet, "/v1/attempts?endpoint="+created.ID, nil, nil))
		})
	}
	script.Wait()
	assert.Equal(t, 25, receiver.Count())
}

func TestATenantThatHoldsConnectionsOpenGets429AndKeepsNoOneElseOut(t *testing.T) {
	t.Parallel()
	a := serve(t, env{"MAX_CONNECTIONS": "32"})
	_, noisy := a.createKey("noisy")
	_, quiet := a.createKey("quiet")
	portal := a.visit(t, a.link("noisy", noisy, false))
	var stalled []net.Conn
	for range 40 {
		stalled = append(stalled, a.openStalled(""), a.openStalled(fmt.Sprintf(
			"POST %s HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer %s\r\nContent-Length: 500000\r\n\r\n{", endpointsOf("noisy"), noisy)))
	}
	var refused response
	testbed.Eventually(t, "the refusal", func() bool {
		refused = a.callWithKey(noisy, http.MethodGet, endpointsOf("noisy"), "")
		return refused.status == http.StatusTooManyRequests
	})
	assert.Equal(t, "1", refused.header.Get("Retry-After"))
	assert.Contains(t, refused.body, "the tenant noisy is over its budget of 8 requests in progress or waiting")
	page := portal.get("/endpoints")
	assert.Equal(t, http.StatusTooManyRequests, page.status)
	assert.Equal(t, "1", page.header.Get("Retry-After"))
	a.waitForLog("requests are being refused")

	large := endpointBody("http://127.0.0.1:1/", strings.Repeat(" ", 400_000))
	a.client.CloseIdleConnections()
	assert.Equal(t, http.StatusOK, a.callWithKey(quiet, http.MethodPost, endpointsOf("quiet"), large).status)
	assert.Equal(t, http.StatusOK, a.call(http.MethodPost, endpointsOf("noisy"), large).status)
	assert.Equal(t, http.StatusOK, a.probe("/readyz").status)

	for _, c := range stalled {
		require.NoError(t, c.Close())
	}
	testbed.Eventually(t, "the tenant to be served again", func() bool {
		return a.callWithKey(noisy, http.MethodGet, endpointsOf("noisy"), "").status == http.StatusOK
	})
}

func TestTheMasterKeyHasNoRateAndATenantsStoredLinksHaveOne(t *testing.T) {
	t.Parallel()
	a := serve(t, env{"TENANT_CHANGE_RATE": "1", "SYNC": "2m"})
	_, key := a.createKey("acme")
	path := endpointsOf("acme") + "/portal-access"
	for range 100 {
		require.Equal(t, http.StatusOK, a.call(http.MethodGet, path, "").status)
	}
	answers := make(chan response, 120)
	for range cap(answers) {
		go func() { answers <- a.callWithKey(key, http.MethodGet, path, "") }()
	}
	for range cap(answers) {
		if answer := <-answers; answer.status != http.StatusOK {
			assert.Equal(t, http.StatusTooManyRequests, answer.status)
			assert.Contains(t, answer.body, "1 changes a second")
			assert.Contains(t, []string{"10", "11"}, answer.header.Get("Retry-After"))
			assert.Equal(t, http.StatusOK, a.callWithKey(key, http.MethodGet, endpointsOf("acme"), "").status, "reading is not a change")
			return
		}
	}
	t.Fatal("no request was refused")
}
