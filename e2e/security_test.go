package e2e

import (
	"crypto/tls"
	"fmt"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/hook"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

func (a *app) createKey(tenant string) (id, key string) {
	a.t.Helper()
	made, err := a.goClient(tenant, a.key).CreateKey(a.t.Context(), client.KeySpec{})
	require.NoError(a.t, err)
	return made.ID, made.Key
}

// It walks the OpenAPI document, so a new route is covered as soon as it exists.
func TestATenantsKeyReachesNothingOfAnothersOnAnyRoute(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, testbed.Status(500))
	a := serve(t, env{"RETRY_SCHEDULE": "1ms"})
	theirs := a.createEndpoint("globex", receiver.URL+"/their-path", "")
	a.emitFor("globex", "a.b", `{"transaction_id":"their-transaction"}`)
	a.waitForState(theirs, attempt.Failed, 1)
	before, secret := a.mustCall(http.MethodGet, endpointsOf("globex"), "").body, a.secret("globex", theirs)
	keyID, key := a.createKey("acme")

	routes := 0
	for route, methods := range a.openAPI().Paths {
		for method, op := range methods {
			if op.Security == nil {
				continue
			}
			routes++
			call := func(tenant, key string, headers ...string) response {
				path := regexp.MustCompile(`\{\w+\}`).ReplaceAllString(strings.NewReplacer("{tenant}", tenant, "{sequence}", "1").Replace(route), theirs)
				return a.request(strings.ToUpper(method), a.env["URL"]+path, "{}", append(headers, "X-Blnk-Key", key)...)
			}
			label := method + " " + route
			assert.Equal(t, http.StatusUnauthorized, call("acme", key[:len(key)-1]+"!").status, label)
			assert.Equal(t, http.StatusForbidden, call("globex", key, "X-Ledgerhook-Tenant", "globex").status, label)
			switch own := call("acme", key); {
			case op.Description == "Needs the master key.":
				assert.Equal(t, http.StatusForbidden, own.status, label)
			case strings.Contains(route, "{id}"):
				assert.Equal(t, http.StatusNotFound, own.status, label)
			default:
				assert.NotRegexp(t, "globex|their-|"+theirs, own.body, label)
			}
			if strings.Contains(route, "{tenant}") {
				for _, wildcard := range []string{"*", "%3E", "a.b"} {
					assert.Equal(t, http.StatusBadRequest, call(wildcard, apiKey).status, label)
				}
			}
		}
	}
	assert.Greater(t, routes, 25)
	for _, id := range []string{"*", "%3E", "global", theirs + ".head"} {
		assert.Equal(t, http.StatusNotFound, a.call(http.MethodDelete, endpointsOf("globex")+"/"+id, "").status)
	}
	assert.Equal(t, before, a.mustCall(http.MethodGet, endpointsOf("globex"), "").body)
	assert.Equal(t, secret, a.secret("globex", theirs))
	assert.Equal(t, 2, receiver.Count())

	require.Error(t, a.goClient("globex", apiKey).RevokeKey(t.Context(), keyID))
	_, err := a.goClient("acme", key).Endpoints(t.Context())
	require.NoError(t, err)
	require.NoError(t, a.goClient("acme", apiKey).RevokeKey(t.Context(), keyID))
	_, err = a.goClient("acme", key).Endpoints(t.Context())
	require.ErrorContains(t, err, "401")
}

func TestSecretsAreNowhereInTheClearAndTheirKeyCanBeChanged(t *testing.T) {
	t.Parallel()
	const token, otherKey = "a-token-in-a-header", "ZmVkY2JhOTg3NjU0MzIxMGZlZGNiYTk4NzY1NDMyMTA="
	collected := testbed.NewReceiver(t, nil)
	receiver := testbed.NewReceiver(t, nil)
	a := serve(t, env{"LOG_LEVEL": "debug", "_OTEL_EXPORTER_OTLP_ENDPOINT": collected.URL})
	id := a.createEndpoint("acme", receiver.URL, `,"headers":{"Authorization":"Bearer `+token+`"}`)
	secret := a.secret("acme", id)
	_, key := a.createKey("acme")
	receiver.SetResponder(func(w http.ResponseWriter, r testbed.Request) { fmt.Fprint(w, r.Header, secret) })
	a.emitFor("acme", "a.b", "1")
	a.waitForState(id, attempt.Delivered, 1)
	seen := a.mustCall(http.MethodGet, endpointsOf("acme"), "").body + a.mustCall(http.MethodGet, "/v1/instances/acme/keys", "").body +
		a.mustCall(http.MethodPost, endpointsOf("acme")+"/"+id+"/test", "").body
	a.stop()
	seen += a.stderr.String() + fmt.Sprint(collected.With("attempt"))
	require.NoError(t, filepath.WalkDir(a.env["DATA_DIR"], func(path string, _ fs.DirEntry, _ error) error {
		text, _ := os.ReadFile(path)
		seen += string(text)
		return nil
	}))
	require.Contains(t, seen, `"header_names":["Authorization"]`)
	for _, hidden := range []string{token, secret[6:], key, encryptionKey} {
		assert.False(t, strings.Contains(seen, hidden), "%s is in the clear", hidden)
	}

	a.env["ENCRYPTION_KEY"] = otherKey
	for _, service := range []string{"api", "endpoint-webhooks"} {
		refused := a.run("", "serve", service)
		assert.Equal(t, 1, refused.code)
		assert.Contains(t, refused.stderr, "LEDGERHOOK_ENCRYPTION_KEY is not the key")
	}
	a.env["DECRYPTION_KEYS"] = encryptionKey
	assert.Contains(t, a.start().run("", "encryption", "reseal").stdout, "Endpoints resealed: 1.")
	a.stop()
	a.env["DECRYPTION_KEYS"] = ""
	a.start().emitFor("acme", "a.b", `"after"`)
	require.NoError(t, verifyStandard(receiver.WaitFor("after"), secret))
	assert.Equal(t, "Bearer "+token, receiver.WaitFor("after").Header.Get("Authorization"))
}

func TestTenantsCannotReachLoopbackOrPlainHTTPButTheOperatorCan(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, nil)
	a := serve(t, env{"WEBHOOK_URL": receiver.URL + "/global"})
	id := a.createEndpoint("default", receiver.URL+"/tenant", "")
	a.stop()
	a.env["ALLOW_HTTP"], a.env["ALLOW_NETWORKS"] = "", ""
	refusal := decode[apiError](t, a.start().call(http.MethodPost, endpointsOf("acme"), endpointBody(receiver.URL, "")), 400)
	assert.Regexp(t, "^url: .*LEDGERHOOK_ALLOW_HTTP.*LEDGERHOOK_ALLOW_NETWORKS", refusal.Message)

	a.createHook(hookBody(receiver.URL+"/hook", hook.Post, ""))
	a.emit("transaction.applied", "{}")
	assert.Contains(t, a.waitForState(id, attempt.Waiting, 1)[0].Error, "LEDGERHOOK_ALLOW_NETWORKS")
	assert.Contains(t, a.mustCall(http.MethodPost, endpointsOf("default")+"/"+id+"/test", "").body, "LEDGERHOOK_ALLOW_NETWORKS")
	assert.ElementsMatch(t, []string{"/global transaction.applied", "/hook transaction.applied"}, pathsAndTypes(receiver.Wait(2)))
}

func TestAnExtraAuthorityIsTrusted(t *testing.T) {
	t.Parallel()
	certs, receiver := testbed.NewCertificates(t), testbed.NewReceiver(t, nil)
	secure := httptest.NewUnstartedServer(receiver)
	secure.TLS, secure.EnableHTTP2 = &tls.Config{Certificates: []tls.Certificate{certs.Pair}, MinVersion: tls.VersionTLS12}, true
	secure.StartTLS()
	t.Cleanup(secure.Close)
	a := serve(t, env{"ALLOW_HTTP": "", "CA_BUNDLE": certs.CertFile})
	a.createEndpoint("acme", secure.URL, "")
	a.emitFor("acme", "a.b", "1")
	receiver.Wait(1)
}

func TestAnEgressProxyTakesEveryRequestThoughItIsPrivate(t *testing.T) {
	t.Parallel()
	for _, variable := range []string{"EGRESS_PROXY", "_HTTP_PROXY"} {
		proxy := testbed.NewReceiver(t, nil)
		a := serve(t, env{variable: strings.Replace(proxy.URL, "//", "//user:password@", 1), "ALLOW_NETWORKS": ""})
		// No resolver is asked about a name with so long a label, so only the proxy can take it.
		a.createEndpoint("acme", "http://"+strings.Repeat("a", 64)+".test/path", "")
		a.emitFor("acme", "a.b", "1")
		got := proxy.Wait(1)[0]
		assert.Equal(t, "/path", got.Path)
		assert.NotEmpty(t, got.Header.Get("Proxy-Authorization"))
		assert.Equal(t, 400, a.call(http.MethodPost, endpointsOf("acme"), endpointBody(proxy.URL, "")).status)
		a.waitForLog("must itself refuse")
	}
}
