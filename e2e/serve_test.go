package e2e

import (
	"io"
	"log"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

func discardLog() *log.Logger { return log.New(io.Discard, "", 0) }

func TestAWrongSettingStopsStartUpAndNamesTheVariable(t *testing.T) {
	t.Parallel()
	const secret = "hunter2hunter2"
	external := "nats://" + testbed.Address(t)
	taken := strings.TrimPrefix(testbed.NewReceiver(t, nil).URL, "http://")
	for _, c := range []struct {
		settings env
		names    string
	}{
		{env{"TIMEOUT": "30"}, `LEDGERHOOK_TIMEOUT: "30" is not a positive duration`},
		{env{"CONCURRENCY": "0"}, "LEDGERHOOK_CONCURRENCY"},
		{env{"RETRY_SCHEDULE": "5s,,1m"}, "LEDGERHOOK_RETRY_SCHEDULE"},
		{env{"SYNC": "never"}, "LEDGERHOOK_SYNC"},
		{env{"REPLICAS": "3"}, "LEDGERHOOK_REPLICAS"},
		{env{"RETENTION": "1m", "DUPLICATE_WINDOW": "1h"}, "LEDGERHOOK_DUPLICATE_WINDOW"},
		{env{"HTTP_ADDR": "8080"}, "LEDGERHOOK_HTTP_ADDR"},
		{env{"HTTP_ADDR": taken}, "LEDGERHOOK_HTTP_ADDR"},
		{env{"HEALTH_ADDR": taken}, "LEDGERHOOK_HEALTH_ADDR"},
		{env{"NATS_LISTEN": taken}, "LEDGERHOOK_NATS_LISTEN"},
		{env{"NATS_LISTEN": "0.0.0.0:0"}, "LEDGERHOOK_NATS_PASSWORD"},
		{env{"NATS_URL": "http://u:" + secret + "@x"}, "LEDGERHOOK_NATS_URL"},
		{env{"NATS_URL": external, "NATS_CREDS": secret}, "LEDGERHOOK_NATS_CREDS"},
		{env{"NATS_URL": external, "API_KEY": ""}, "LEDGERHOOK_API_KEY: is required"},
		{env{"NATS_URL": external, "SIGNING_SECRET": "", "WEBHOOK_URL": "http://" + taken}, "LEDGERHOOK_SIGNING_SECRET: is required"},
		{env{"NATS_URL": testbed.StartNATS(t).URL, "REPLICAS": "3"}, "LEDGERHOOK_REPLICAS"},
		{env{"WEBHOOK_URL": "ftp://u:" + secret + "@x"}, "LEDGERHOOK_WEBHOOK_URL"},
		{env{"_BLNK_WEBHOOK_URL": "http://u:" + secret + "@x:port"}, "BLNK_WEBHOOK_URL"},
		{env{"WEBHOOK_HEADERS": "Bearer " + secret}, "LEDGERHOOK_WEBHOOK_HEADERS"},
		{env{"WEBHOOK_HEADERS": `{"A":"` + secret + `\n"}`}, "LEDGERHOOK_WEBHOOK_HEADERS"},
		{env{"WEBHOOK_EVENTS": "a.*.b"}, "LEDGERHOOK_WEBHOOK_EVENTS"},
		{env{"WEBHOOK_FORMAT": "xml"}, "LEDGERHOOK_WEBHOOK_FORMAT"},
		{env{"WEBHOOK_START": "last"}, "LEDGERHOOK_WEBHOOK_START"},
		{env{"BLNK_TENANT": "a.b"}, "LEDGERHOOK_BLNK_TENANT"},
		{env{"API_KEY": "", "API_KEY_FILE": "/no/such/file"}, "LEDGERHOOK_API_KEY_FILE"},
		{env{"CONFIG": writeFile(t, "blnk.json", []byte("{\n\"server\":{\"secret_key\":"+secret+"}}"))}, "blnk.json: line 2"},
		{env{"DATA_DIR": writeFile(t, "file", nil)}, "LEDGERHOOK_DATA_DIR"},
		{env{"LOG_LEVEL": "loud"}, "LEDGERHOOK_LOG_LEVEL"},
		{env{"_OTEL_EXPORTER_OTLP_ENDPOINT": "collector"}, "OTEL_EXPORTER_OTLP_ENDPOINT"},
	} {
		got := newApp(t, c.settings).run("", "serve")
		assert.Equal(t, 1, got.code, c.names)
		assert.Contains(t, got.stderr, c.names)
		assert.NotContains(t, got.stderr, secret)
	}
}

func TestWrongUsageExitsWith2(t *testing.T) {
	t.Parallel()
	for _, args := range []string{"sevre", "serve apu", "streams", "streams aply", "publish a b", "publish --tenant a.b", "listen --status 7", "demo --twice", "completion nope", "replay --endpoint global --from-seq 0"} {
		got := command(t, nil, "", strings.Fields(args)...)
		assert.Equal(t, 2, got.code, args)
		assert.Contains(t, got.stderr, "--help", args)
	}
	assert.Regexp(t, `^ledgerhook \S+\n$`, command(t, nil, "", "version").stdout)
	assert.Contains(t, command(t, nil, "", "completion", "bash").stdout, "complete ")
}

func TestTheDataFolderKeepsItsSecretsAndTakesOneProcess(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, nil)
	a := serve(t, env{"API_KEY": "", "SIGNING_SECRET": "", "WEBHOOK_URL": receiver.URL, "WEBHOOK_ULR": "misspelt"})
	a.waitForLog("LEDGERHOOK_WEBHOOK_ULR")
	read := func(name string) string {
		path := filepath.Join(a.env["DATA_DIR"], name)
		info, err := os.Stat(path)
		require.NoError(t, err)
		assert.Equal(t, os.FileMode(0o600), info.Mode().Perm())
		text, err := os.ReadFile(path)
		require.NoError(t, err)
		assert.NotContains(t, a.stderr.String(), strings.TrimSpace(string(text)))
		return strings.TrimSpace(string(text))
	}
	key, secret := read("api_key"), read("signing_secret")

	second := newApp(t, env{"DATA_DIR": a.env["DATA_DIR"]}).run("", "serve")
	assert.Equal(t, 1, second.code)
	assert.Contains(t, second.stderr, "another ledgerhook is using this folder")

	a.stop()
	a.start().emit("a.b", "1", "X-Blnk-Key", key)
	assert.True(t, receiver.Wait(1)[0].SignedByBlnk(secret))

	a.stop()
	require.NoError(t, os.WriteFile(filepath.Join(a.env["DATA_DIR"], "format"), []byte("99"), 0o600))
	assert.Contains(t, a.run("", "serve").stderr, "run a newer ledgerhook")
}

func TestTheEmbeddedServerDemandsItsPassword(t *testing.T) {
	t.Parallel()
	a := serve(t, env{"NATS_USER": "ledger", "NATS_PASSWORD": "a password"})
	_, err := nats.Connect("nats://"+a.env["NATS_LISTEN"], nats.Timeout(testbed.Timeout))
	require.ErrorIs(t, err, nats.ErrAuthorization)
	assert.Zero(t, a.run(`{"event":"a.b","data":1}`, "publish").code)
}

func TestTheGlobalWebhookGetsEveryTenantWithItsHeaders(t *testing.T) {
	t.Parallel()
	server, receiver := testbed.StartNATS(t), testbed.NewReceiver(t, nil)
	// As microservices, each with only its own secret.
	api := newApp(t, env{"NATS_URL": server.URL, "SIGNING_SECRET": ""})
	api.services = []string{"api"}
	sender := newApp(t, env{
		"NATS_URL": server.URL, "API_KEY": "", "WEBHOOK_URL": receiver.URL,
		"WEBHOOK_HEADERS": "X-Team: payments, webhook-id: mine, X-Blnk-Signature: mine, X-Ledgerhook-Later: mine",
	})
	sender.services = []string{"global-webhook"}
	api.start().emit("a.b", `"acme"`, "X-Ledgerhook-Tenant", "acme")
	api.emit("c", `"default"`)
	sender.start()
	assert.Zero(t, sender.call(http.MethodGet, "/", "").status, "only the api service listens")

	for i, tenant := range []string{"acme", "default"} {
		got := receiver.WaitFor(tenant)
		assert.Equal(t, tenant, got.Header.Get("X-Ledgerhook-Tenant"))
		assert.Equal(t, uint64(i+1), got.Sequence())
		assert.Equal(t, "application/json", got.Header.Get("Content-Type"))
		assert.Equal(t, "payments", got.Header.Get("X-Team"))
		assert.Empty(t, got.Header.Get("X-Ledgerhook-Later"))
		assert.Regexp(t, `^msg_[0-9a-f]{32}$`, got.ID())
		assert.True(t, got.SignedByBlnk(signingSecret))
	}
}

func TestAChangedFilterAppliesFromItsSequenceOn(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, nil)
	a := serve(t, nil)
	restart := func(settings env) {
		a.stop()
		maps.Copy(a.env, settings)
		a.start()
	}
	emitAll := func(period string) {
		for _, eventType := range []string{"payout.new", "payout", "payin.new"} {
			a.emit(eventType, `"`+period+`"`)
		}
	}
	emitAll("before")
	restart(env{"WEBHOOK_URL": receiver.URL, "WEBHOOK_START": "new", "WEBHOOK_EVENTS": "payout.*, payout.new"})
	restart(env{"WEBHOOK_URL": ""})
	emitAll("old")
	restart(env{"WEBHOOK_URL": receiver.URL, "WEBHOOK_EVENTS": "payin.new"})
	emitAll("new")
	a.waitUntilIdle("global")

	var got []string
	for _, request := range receiver.Requests() {
		got = append(got, request.Body)
	}
	assert.ElementsMatch(t, []string{`{"event":"payout.new","data":"old"}`, `{"event":"payin.new","data":"new"}`}, got)
}
