package e2e

import (
	"encoding/base64"
	"fmt"
	"html"
	"io"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/pkg/signature"
)

func TestAReceiverOfSvixKeepsItsSecretAndItsPayload(t *testing.T) {
	t.Parallel()
	const payload = `{"event_type":"invoice.paid","id":"é"}`
	a, receiver := serve(t, nil), testbed.NewReceiver(t, nil)
	secretOf := func(size int) string {
		return "whsec_" + base64.StdEncoding.EncodeToString([]byte(strings.Repeat("s", size)))
	}
	id := printed[client.CreatedEndpoint](a, "endpoints", "create", "--url", receiver.URL, "--format", "raw", "--secret", secretOf(18)).ID
	path := endpointsOf("default") + "/" + id + "/secret/"
	a.mustCall(http.MethodPost, path+"rotate", "the first release took any body")
	assert.Contains(t, a.mustCall(http.MethodPost, path+"rotate", `{"secret":"`+secretOf(64)+`"}`).body, secretOf(64))
	a.mustCall(http.MethodPost, path+"activate", "")
	a.emit("invoice.paid", payload)
	got := receiver.Wait(1)[0]
	assert.Equal(t, []string{payload, "invoice.paid"}, []string{got.Body, got.Header.Get("X-Ledgerhook-Event")})
	for _, size := range []int{18, 64} {
		assert.Equal(t, payload+"\n"+payload+"\n", node(t, capture(got, secretOf(size)), "svixraw.js"))
	}
}

// A strictReceiver requires a client certificate and a bearer token.
type strictReceiver struct {
	url               string
	authority, client *testbed.Issued
	accepted          chan testbed.Request
}

func newStrictReceiver(t *testing.T) *strictReceiver {
	t.Helper()
	b := &strictReceiver{authority: testbed.NewAuthority(t, "the bank"), accepted: make(chan testbed.Request, 10)}
	b.client = b.authority.Issue("the ledger", testbed.ExpiringIn(72*time.Hour))
	server := b.authority.Issue("server", nil).Server(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch _, secret, _ := r.BasicAuth(); {
		case r.URL.Path == "/token" && secret == "client-secret":
			w.Header().Set("Content-Type", "application/json")
			fmt.Fprint(w, `{"access_token":"the-token","token_type":"bearer"}`)
		case r.Header.Get("Authorization") != "Bearer the-token":
			w.WriteHeader(http.StatusUnauthorized)
		default:
			body, _ := io.ReadAll(r.Body)
			w.Header().Set("X-Request-Id", "ref-1")
			b.accepted <- testbed.Request{Header: r.Header, Body: string(body)}
		}
	}), b.authority)
	server.StartTLS()
	b.url = server.URL
	return b
}

const largeAmounts = `{"data":{"amount":{"$gt":9007199254740992}}}`

// requireOnlyTheLargeAmount publishes an event on each side of largeAmounts, and returns the one request.
func (b *strictReceiver) requireOnlyTheLargeAmount(t *testing.T, a *app, id, publicKey string) testbed.Request {
	t.Helper()
	a.emitFor("acme", "payout.new", `{"amount":9007199254740992}`)
	a.emitFor("acme", "payout.new", `{"amount":"9007199254740993"}`)
	a.waitForState(id, attempt.Filtered, 1)
	a.waitForState(id, attempt.Delivered, 1)
	require.Len(t, b.accepted, 1)
	got := <-b.accepted
	assert.Contains(t, got.Body, "9007199254740993")
	verifier, err := signature.NewVerifier(signature.Standard, publicKey)
	require.NoError(t, err)
	require.NoError(t, verifier.Verify(got.Header, []byte(got.Body)))
	assert.Regexp(t, `UNACCOUNTED +FILTERED\n(?s:.*)1 delivered, 1 filtered, 0 waiting`, a.run("", "audit").stdout)
	assert.Contains(t, a.run("", "status").stdout, id+": the client certificate expires on")
	return got
}

func TestTheCommandLineSetsUpAnEndpointForABank(t *testing.T) {
	t.Parallel()
	a, b := serve(t, nil), newStrictReceiver(t)
	id := printed[client.CreatedEndpoint](a, "endpoints", "create", "--tenant", "acme", "--url", b.url, "--signing", "ed25519", "--filter", largeAmounts,
		"--tls-certificate", writeFile(t, "c", []byte(b.client.Certificate)), "--tls-key", writeFile(t, "k", []byte(b.client.Key)),
		"--tls-ca", writeFile(t, "a", []byte(b.authority.Certificate)),
		"--oauth2-token-url", b.url+"/token", "--oauth2-client-id", "me", "--oauth2-client-secret-file", writeFile(t, "s", []byte("client-secret\n"))).ID
	publicKey := a.endpoint("acme", id).PublicKey
	got := b.requireOnlyTheLargeAmount(t, a, id, publicKey)
	assert.NotRegexp(t, "PRIVATE|client-secret|whsk_", a.mustCall(http.MethodGet, endpointsOf("acme"), "").body)
	assert.Contains(t, a.run("", "endpoints", "try-filter", "--tenant", "acme", largeAmounts).stdout, "takes 1 of the latest 2")
	refused := a.call(http.MethodPatch, endpointsOf("acme")+"/"+id, `{"filter":{"data":{"amount":{"$above":1}}}}`)
	assert.Equal(t, http.StatusBadRequest, refused.status)
	assert.Contains(t, refused.body, "at data.amount.$above")

	for extension, command := range map[string][]string{
		"mjs": {"node", "--input-type=module", "-e", `const r = JSON.parse(process.argv[1]);
			for (const body of [r.body, r.body + " "]) console.log(verify(r.secret, r.headers, Buffer.from(body)));`},
		"py": {"python3", "-c", "import json, sys\nr = json.loads(sys.argv[1])\n" +
			"for body in r['body'], r['body'] + ' ': print(verify(r['secret'], r['headers'], body.encode()))"},
	} {
		t.Run("the snippet in "+extension, func(t *testing.T) {
			code, err := os.ReadFile("../internal/web/portal/snippets/ed25519." + extension)
			require.NoError(t, err)
			last := len(command) - 1
			args := slices.Concat(command[1:last], []string{string(code) + command[last], capture(got, publicKey)})
			out, err := exec.CommandContext(t.Context(), testbed.Tool(t, command[0]), args...).CombinedOutput()
			if strings.Contains(string(out), "No module named 'cryptography'") {
				t.Skip("it needs Python's package cryptography")
			}
			require.NoError(t, err, string(out))
			assert.Equal(t, "true\nfalse\n", strings.ToLower(string(out)))
		})
	}
}

func TestThePortalSetsUpAnEndpointForABank(t *testing.T) {
	t.Parallel()
	a, b := serve(t, nil), newStrictReceiver(t)
	v := a.visit(t, a.link("acme", apiKey, false))
	shown := []string{
		"url", b.url, "format", "raw", "which", "all", "signing", "ed25519", "filter", largeAmounts, "oauth2.token_url", b.url + "/token", "oauth2.client_id", "me",
	}
	secrets := []string{"tls.certificate", b.client.Certificate, "tls.key", b.client.Key, "tls.ca", b.authority.Certificate, "oauth2.client_secret", "client-secret"}
	for name, wrong := range map[string]string{"filter": "{", "tls.key": b.authority.Key, "secret": "short"} {
		page := v.post("/endpoints/new", slices.Concat([]string{name, wrong}, shown, secrets)...)
		assert.Regexp(t, `id="`+name+`-about">\s*<p class="problem">`, page.body)
	}
	assert.Contains(t, v.post("/endpoints/new", slices.Concat(shown, secrets)...).body, "v1a,")
	e := get[[]client.Endpoint](a, endpointsOf("acme"))[0]
	self := "/endpoints/" + e.ID
	form := v.get(self + "/edit").body
	assert.NotRegexp(t, "client-secret|"+regexp.QuoteMeta(b.client.Key[30:50]), form)
	shown = append(shown, "was", html.UnescapeString(regexp.MustCompile(`name="was" value="([^"]*)"`).FindStringSubmatch(form)[1]))
	assert.Contains(t, v.post(self+"/edit", append(shown, "oauth2.scopes", "pay")...).body, "The client certificate expires on")

	b.requireOnlyTheLargeAmount(t, a, e.ID, e.PublicKey)
	assert.Contains(t, v.get("/deliveries/"+e.ID+"/1").body, "filter left it out")
	assert.Contains(t, v.get("/deliveries/"+e.ID+"/2").body, "X-Request-Id: ref-1")
	assert.Contains(t, v.post(self+"/edit", slices.Concat([]string{"try", "", "filter", `{"type":"x"}`}, shown)...).body, "It takes 0 of the latest 2 events")
	assert.JSONEq(t, largeAmounts, string(a.endpoint("acme", e.ID).Filter))
	assert.Contains(t, v.post(self+"/edit", append([]string{"signing", "hmac"}, shown...)...).body, "whsec_")
}

func TestTheGlobalWebhookReachesABank(t *testing.T) {
	t.Parallel()
	b := newStrictReceiver(t)
	a := serve(t, env{
		"WEBHOOK_URL": b.url, "WEBHOOK_FORMAT": "raw", "WEBHOOK_FILTER": largeAmounts,
		"WEBHOOK_SIGNING": "ed25519", "WEBHOOK_SECRET": "whsk_" + base64.StdEncoding.EncodeToString(make([]byte, 32)),
		"WEBHOOK_TLS_CERTIFICATE": b.client.Certificate, "WEBHOOK_TLS_KEY_FILE": writeFile(t, "k", []byte(b.client.Key)), "WEBHOOK_TLS_CA": b.authority.Certificate,
		"WEBHOOK_OAUTH2": `{"token_url":"` + b.url + `/token","client_id":"me"}`, "WEBHOOK_OAUTH2_CLIENT_SECRET": "client-secret",
	})
	b.requireOnlyTheLargeAmount(t, a, "global", a.status().Endpoints[0].PublicKey)

	for name, c := range map[string][2]string{
		"WEBHOOK_FILTER":  {`{"amount":1}`, "LEDGERHOOK_WEBHOOK_FILTER: at amount"},
		"WEBHOOK_SIGNING": {"ed25519", "needs a private key in LEDGERHOOK_WEBHOOK_SECRET"},
		"WEBHOOK_TLS_KEY": {b.client.Key, "LEDGERHOOK_WEBHOOK_TLS_CERTIFICATE: is required"},
	} {
		assert.Contains(t, newApp(t, env{"WEBHOOK_URL": b.url, name: c[0]}).run("", "serve").stderr, c[1])
	}
}
