package e2e

import (
	"compress/gzip"
	"encoding/json"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/hook"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

func TestAHooksCertificateAndClientSecretAreUsedAndNeverShown(t *testing.T) {
	t.Parallel()
	const secret, token, otherKey = "the-client-secret", "the-access-token", "QUJDREVGR0hJSktMTU5PUFFSU1RVVldYWVowMTIzNDU="
	ca := testbed.NewAuthority(t, "bank")
	sender := ca.Issue("ledger", testbed.ExpiringIn(48*time.Hour))
	var fetches atomic.Int64
	bank := ca.Server(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, password, _ := r.BasicAuth()
		switch {
		case r.URL.Path == "/token" && password == secret:
			fetches.Add(1)
			fmt.Fprintf(w, `{"access_token":%q,"expires_in":3600}`, token)
		case r.Header.Get("Authorization") != "Bearer "+token:
			w.WriteHeader(http.StatusUnauthorized)
		case r.URL.Path == "/moved":
			http.SetCookie(w, &http.Cookie{Name: "session", Value: token + "-cookie"})
			http.Redirect(w, r, "/hook?t="+token, http.StatusFound)
		default:
			w.Header().Set("Content-Encoding", "gzip")
			packed := gzip.NewWriter(w)
			defer packed.Close()
			fmt.Fprintf(packed, `{"success":false,"message":"over the limit","echo":%q}`, token)
		}
	}), ca)
	bank.StartTLS()
	members := func(tls client.TLS, oauth2 client.OAuth2) string {
		tlsText, _ := json.Marshal(tls)
		oauth2Text, _ := json.Marshal(oauth2)
		return fmt.Sprintf(`,"blocking":true,"tls":%s,"oauth2":%s`, tlsText, oauth2Text)
	}
	a := serve(t, nil)
	id := a.createHook(hookBody(bank.URL+"/hook", hook.Pre, members(
		client.TLS{Certificate: sender.Certificate, Key: sender.Key, CA: ca.Certificate},
		client.OAuth2{TokenURL: bank.URL + "/token", ClientID: "ledger", ClientSecret: secret})))
	check := func() string {
		decision, err := a.goClient("default", apiKey).Check(t.Context(), []byte(`{"transaction_id":"txn_1"}`))
		require.NoError(t, err)
		return decision.Reason
	}
	assert.Equal(t, "over the limit", check())
	assert.Equal(t, []any{"CN=ledger", sender.Pair.Leaf.NotAfter, "ledger"}, []any{a.hook(id).TLS.Subject, a.hook(id).TLS.Expires, a.hook(id).OAuth2.ClientID})
	testbed.Eventually(t, "the warning", func() bool { return strings.Contains(a.stderr.String(), "the client certificate expires on") })
	assert.InDelta(t, 48*3600, a.metric(`ledgerhook_certificate_left_seconds{kind="hook"}`), 600)

	// Neither sending back what was read, nor a client that knows only Blnk's fields, loses the settings or the token.
	seen := a.mustCall(http.MethodGet, "/hooks/"+id, "").body
	seen += a.mustCall(http.MethodPut, "/hooks/"+id, seen).body
	a.mustCall(http.MethodPut, "/hooks/"+id, hookBody(bank.URL+"/moved", hook.Pre, ""))
	assert.Contains(t, check(), "it answered 302")
	assert.EqualValues(t, 1, fetches.Load())
	assert.Contains(t, a.waitForState(id, attempt.Delivered, 1)[0].Answer, `"echo":"[redacted]"`)
	traced := a.run("", "trace", "txn_1").stdout
	assert.Contains(t, traced, "Location: /hook?t=[redacted]\n")
	assert.Contains(t, traced, "Set-Cookie: [redacted]\n")

	for body, problem := range map[string]string{
		hookBody(bank.URL, hook.Pre, `,"tls":{"cert":"x"}`):                                                "tls: must be an object whose only fields",
		hookBody(bank.URL, hook.Pre, fmt.Sprintf(`,"tls":{"certificate":%q}`, ca.Certificate)):             "tls.key: does not match the certificate",
		hookBody(bank.URL, hook.Pre, fmt.Sprintf(`,"oauth2":{"token_url":%q,"client_id":"x"}`, "ftp://x")): "oauth2.token_url: must start with",
		hookBody(strings.Replace(bank.URL, "127.0.0.1", "localhost", 1), hook.Pre, ""):                     "url: is on another host",
	} {
		refused := a.call(http.MethodPut, "/hooks/"+id, body)
		assert.Equal(t, http.StatusBadRequest, refused.status)
		assert.Contains(t, refused.body, problem)
	}

	a.mustCall(http.MethodPut, "/hooks/"+id, hookBody(bank.URL+"/hook", hook.Pre, ""))
	a.stop()
	seen += traced + a.stderr.String()
	require.NoError(t, filepath.WalkDir(a.env["DATA_DIR"], func(path string, _ fs.DirEntry, _ error) error {
		text, _ := os.ReadFile(path)
		seen += string(text)
		return nil
	}))
	for _, hidden := range []string{secret, token, strings.Split(sender.Key, "\n")[2]} {
		assert.False(t, strings.Contains(seen, hidden), "%s is in the clear", hidden)
	}

	a.env["ENCRYPTION_KEY"], a.env["DECRYPTION_KEYS"] = otherKey, encryptionKey
	assert.Contains(t, a.start().run("", "encryption", "reseal").stdout, "resealed: 1.")
	a.stop()
	a.env["DECRYPTION_KEYS"] = ""
	a.start()
	assert.Equal(t, "over the limit", check())

	a.mustCall(http.MethodPut, "/hooks/"+id, hookBody(bank.URL, hook.Pre, members(client.TLS{CA: ca.Certificate}, client.OAuth2{})))
	assert.Nil(t, a.hook(id).OAuth2)
	assert.Contains(t, check(), "set tls.certificate and tls.key")
}
