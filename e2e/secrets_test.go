package e2e

import (
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/hook"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

// serveWithGeneratedSecrets starts an app that has no secret in its settings.
func serveWithGeneratedSecrets(t *testing.T, settings env) *app {
	t.Helper()
	a := newApp(t, settings)
	for _, name := range []string{"API_KEY", "SIGNING_SECRET", "ENCRYPTION_KEY"} {
		delete(a.env, name)
	}
	a.key = a.start().readSecret("api_key")
	return a
}

func (a *app) secretPath(name string) string { return filepath.Join(a.env["DATA_DIR"], name) }

func (a *app) readSecret(name string) string {
	a.t.Helper()
	text, err := os.ReadFile(a.secretPath(name))
	require.NoError(a.t, err)
	return strings.TrimSpace(string(text))
}

func (a *app) writeSecret(name, text string) {
	a.t.Helper()
	require.NoError(a.t, os.WriteFile(a.secretPath(name), []byte(text), 0o600))
}

func (a *app) removeSecrets(names ...string) {
	a.t.Helper()
	for _, name := range names {
		require.NoError(a.t, os.Remove(a.secretPath(name)))
	}
}

// startWithoutSecret starts the app, and checks that the log and /readyz name the file and the way out.
func (a *app) startWithoutSecret(name string) {
	a.t.Helper()
	a.launch().waitForLog(`"msg":"started"`)
	ready := a.probe("/readyz")
	require.Equal(a.t, http.StatusServiceUnavailable, ready.status)
	for _, text := range []string{a.secretPath(name), "put the file back or set LEDGERHOOK_" + strings.ToUpper(name)} {
		require.Contains(a.t, ready.body, text)
		require.Contains(a.t, a.stderr.String(), text)
	}
	require.Equal(a.t, http.StatusOK, a.probe("/healthz").status)
}

// secretLosses are the ways in which a secret's file is lost beyond repair.
var secretLosses = map[string]func(a *app, name string){
	"deleted":                      func(a *app, name string) { a.removeSecrets(name) },
	"deleted with its fingerprint": func(a *app, name string) { a.removeSecrets(name, name+".fingerprint") },
	"truncated":                    func(a *app, name string) { a.writeSecret(name, a.readSecret(name)[:30]) },
	"zeroed":                       func(a *app, name string) { a.writeSecret(name, strings.Repeat("\x00", 48)) },
}

func TestALostSigningSecretHoldsOnlyTheGlobalWebhookAndHooks(t *testing.T) {
	t.Parallel()
	for name, lose := range secretLosses {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			signed, tenant := testbed.NewReceiver(t, nil), testbed.NewReceiver(t, nil)
			a := serveWithGeneratedSecrets(t, env{"WEBHOOK_URL": signed.URL + "/global"})
			a.createHook(hookBody(signed.URL+"/hook", hook.Post, ""))
			a.createHook(hookBody(signed.URL+"/check", hook.Pre, `,"blocking":true`))
			a.createEndpoint("default", tenant.URL, "")
			secret := a.readSecret("signing_secret")
			a.stop()
			lose(a, "signing_secret")

			a.startWithoutSecret("signing_secret")
			a.emit("transaction.applied", "{}")
			tenant.Wait(1)
			status := a.run("", "status")
			assert.Equal(t, 1, status.code)
			assert.Contains(t, status.stderr, "signing_secret")
			decision, err := a.goClient("", a.key).Check(t.Context(), []byte(checked))
			require.NoError(t, err)
			assert.False(t, decision.Allowed)
			assert.Contains(t, decision.Reason, "lost its signing secret")
			decision, err = a.goClient("acme", a.key).Check(t.Context(), []byte(checked))
			require.NoError(t, err)
			assert.True(t, decision.Allowed, "this tenant has no hook to call")
			a.stop()
			require.Zero(t, signed.Count())

			a.writeSecret("signing_secret", secret)
			a.start()
			assert.ElementsMatch(t, []string{"/global transaction.applied", "/hook transaction.applied"}, pathsAndTypes(signed.Wait(2)))
			for _, r := range signed.Requests() {
				assert.True(t, r.SignedByBlnk(secret))
				assert.Equal(t, 1, r.Attempt())
			}
		})
	}
}

func TestALostEncryptionKeyHoldsOnlyTenantsEndpoints(t *testing.T) {
	t.Parallel()
	losses := map[string]func(*app, string){"replaced": func(a *app, name string) { a.writeSecret(name, encryptionKey) }}
	maps.Copy(losses, secretLosses)
	for name, lose := range losses {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			global, tenant := testbed.NewReceiver(t, nil), testbed.NewReceiver(t, nil)
			a := serveWithGeneratedSecrets(t, env{"WEBHOOK_URL": global.URL})
			id := a.createEndpoint("acme", tenant.URL, "")
			key := a.readSecret("encryption_key")
			secret := decode[struct{ Key string }](t, a.call(http.MethodGet, endpointsOf("acme")+"/"+id+"/secret", ""), http.StatusOK).Key
			a.stop()
			lose(a, "encryption_key")

			a.startWithoutSecret("encryption_key")
			a.emitFor("acme", "a.b", "1")
			global.Wait(1)
			for _, refusal := range []response{
				a.call(http.MethodPost, endpointsOf("acme"), endpointBody(tenant.URL, "")),
				a.call(http.MethodGet, endpointsOf("acme")+"/"+id+"/secret", ""),
				a.call(http.MethodPost, endpointsOf("acme")+"/"+id+"/test", ""),
				a.call(http.MethodPost, "/v1/encryption/reseal", ""),
			} {
				assert.Equal(t, http.StatusServiceUnavailable, refusal.status)
				assert.Contains(t, refusal.body, "lost its encryption key")
				assert.NotContains(t, refusal.body, a.env["DATA_DIR"])
			}
			a.stop()
			require.Zero(t, tenant.Count())

			a.writeSecret("encryption_key", key)
			a.start()
			require.NoError(t, verifyStandard(tenant.Wait(1)[0], secret))
		})
	}
}

func TestAnEncryptionKeyThatIsGoneForGoodIsReplacedOnceTheEndpointsAreDeleted(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, nil)
	a := serveWithGeneratedSecrets(t, nil)
	id := a.createEndpoint("acme", receiver.URL, "")
	a.stop()
	a.removeSecrets("encryption_key")
	a.startWithoutSecret("encryption_key")
	a.mustCall(http.MethodDelete, endpointsOf("acme")+"/"+id, "")
	a.stop()
	a.start().createEndpoint("acme", receiver.URL, "")
	a.stop()
	a.start().emitFor("acme", "a.b", "1")
	receiver.Wait(1)
}

func TestALostMasterKeyAsksItsCallersToTryAgainAndStopsNothingElse(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, nil)
	a := serveWithGeneratedSecrets(t, env{"WEBHOOK_URL": receiver.URL})
	tenantKey := printed[struct{ Key string }](a, "keys", "create", "--tenant", "acme", "--name", "dashboard").Key
	a.emit("a.b", "1")
	a.stop()
	a.removeSecrets("api_key")

	a.startWithoutSecret("api_key")
	assert.Equal(t, http.StatusServiceUnavailable, a.call(http.MethodPost, "/v1/events", `{"event":"a.b","data":2}`).status)
	assert.Contains(t, a.run("", "status").stderr, "lost its master key")
	a.mustCall(http.MethodGet, endpointsOf("acme"), "", "Authorization", "Bearer "+tenantKey)
	a.flood("acme", "a.b", "over NATS", 1)
	receiver.WaitFor("over NATS")
	a.stop()

	a.writeSecret("api_key", apiKey)
	assert.Equal(t, http.StatusUnauthorized, a.start().call(http.MethodGet, endpointsOf("acme"), "").status)
	a.key = apiKey
	a.emit("a.b", "3")
}

func TestLostSecretsThatNothingNeedsAreReplacedWithAWarning(t *testing.T) {
	t.Parallel()
	a := serveWithGeneratedSecrets(t, nil)
	assert.NotContains(t, a.stderr.String(), `"WARN"`)
	a.emit("a.b", "1")
	a.stop()
	// This is how a folder looks that has only been given the streams of a backup.
	for _, name := range []string{"api_key", "signing_secret", "encryption_key"} {
		a.removeSecrets(name, name+".fingerprint")
	}
	a.key = a.start().readSecret("api_key")
	a.waitForLog(`"msg":"started"`)
	assert.Equal(t, 3, strings.Count(a.stderr.String(), `"WARN","msg":"a new secret was generated`))
	a.createEndpoint("acme", testbed.NewReceiver(t, nil).URL, "")
	a.stop()
	assert.NotContains(t, a.start().stderr.String(), "a new secret")
}

func TestOneDamagedByteInEachFileIsRepaired(t *testing.T) {
	t.Parallel()
	global, tenant := testbed.NewReceiver(t, nil), testbed.NewReceiver(t, nil)
	a := serveWithGeneratedSecrets(t, env{"WEBHOOK_URL": global.URL})
	a.createEndpoint("acme", tenant.URL, "")
	a.stop()
	originals := map[string]string{}
	for _, name := range []string{"api_key", "signing_secret", "encryption_key", "format"} {
		originals[name] = a.readSecret(name)
		content := []byte(originals[name] + "\n")
		content[len(content)/2] ^= 0x20
		a.writeSecret(name, string(content))
	}
	a.start().emitFor("acme", "a.b", "1")
	tenant.Wait(1)
	assert.True(t, global.Wait(1)[0].SignedByBlnk(originals["signing_secret"]))
	log := a.stderr.String()
	assert.Equal(t, 3, strings.Count(log, "recovered from its fingerprint"))
	assert.Contains(t, log, "format file is missing or damaged")
	for name, original := range originals {
		assert.Equal(t, original, a.readSecret(name))
		assert.False(t, name != "format" && strings.Contains(log, original[10:20]), "%s is in the log", name)
	}
}

func TestSecretsCanBeEditedOrMovedToVariables(t *testing.T) {
	t.Parallel()
	global, tenant := testbed.NewReceiver(t, nil), testbed.NewReceiver(t, nil)
	a := serveWithGeneratedSecrets(t, env{"WEBHOOK_URL": global.URL})
	a.createEndpoint("acme", tenant.URL, "")
	a.stop()
	a.env["DECRYPTION_KEYS"], a.key = a.readSecret("encryption_key"), apiKey
	edits := map[string]string{"api_key": apiKey, "signing_secret": "chosen by hand", "encryption_key": encryptionKey}
	for name, text := range edits {
		a.writeSecret(name, text+"\n")
	}
	a.start().emitFor("acme", "a.b", "1")
	assert.True(t, global.Wait(1)[0].SignedByBlnk("chosen by hand"))
	assert.Equal(t, 3, strings.Count(a.stderr.String(), "has been edited"))
	assert.Contains(t, a.run("", "encryption", "reseal").stdout, "Endpoints resealed: 1.")
	a.stop()

	a.env["DECRYPTION_KEYS"] = ""
	for name, text := range edits {
		a.env[strings.ToUpper(name)] = text
		a.removeSecrets(name)
	}
	a.start().emitFor("acme", "a.b", "2")
	tenant.Wait(2)
	assert.True(t, global.Wait(2)[1].SignedByBlnk("chosen by hand"))
	assert.NotContains(t, a.stderr.String(), `"WARN"`)
	assert.NoFileExists(t, a.secretPath("signing_secret"))
}
