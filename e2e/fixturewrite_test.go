package e2e

import (
	"archive/zip"
	"bytes"
	"encoding/json"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/hook"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

// TestWriteFixture stores every kind of record that lasts.
func TestWriteFixture(t *testing.T) {
	if !*writeFixture {
		t.Skip("it runs once for each format, with -write-fixture")
	}
	require.NoFileExists(t, fixturePath(streams.Format))
	a := fixtureApp(t, testbed.NewReceiver(t, func(w http.ResponseWriter, r testbed.Request) {
		if r.Path != "/global" && r.Path != "/hook" {
			http.Error(w, "not now", http.StatusConflict)
		}
	})).start()
	generated := func(name string) string {
		text, err := os.ReadFile(filepath.Join(a.env["DATA_DIR"], name))
		require.NoError(t, err)
		return strings.TrimSpace(string(text))
	}
	f := fixture{APIKey: generated("api_key"), SigningSecret: generated("signing_secret"), Secrets: map[string]string{}, Answers: map[string]json.RawMessage{}}
	a.key = f.APIKey
	_, f.TenantKey = a.createKey("acme")
	a.mustCall(http.MethodPut, "/v1/event-types/refund.sent", `{"description":"A refund has left.","example":{"amount":1}}`)
	failed := f.addEndpoints(a)
	f.addBalances(a)
	a.replay("global", "--from-seq", "1")
	for _, id := range []string{"global", failed} {
		a.waitUntilIdle(id)
	}

	a.stop()
	a.services = []string{"api"}
	a.start().status()
	for _, path := range []string{
		endpointsOf("acme"), endpointsOf("acme") + "/" + f.Retrying + "/secret", "/v1/instances/acme/keys", "/hooks", "/balance-monitors",
		"/v1/balances/wallet", "/v1/balances/old", "/v1/events", "/v1/deliveries", "/v1/attempts", "/v1/set-aside", "/v1/replays", "/v1/audit", "/v1/trace?id=txn_paid",
	} {
		f.Answers[path] = json.RawMessage(a.mustCall(http.MethodGet, path, "").body)
	}
	a.stop()

	var description, packed bytes.Buffer
	encoder := json.NewEncoder(&description)
	encoder.SetEscapeHTML(false)
	require.NoError(t, encoder.Encode(f))
	require.NoError(t, os.WriteFile(filepath.Join(a.env["DATA_DIR"], "fixture.json"), description.Bytes(), 0o600))
	archive := zip.NewWriter(&packed)
	require.NoError(t, archive.AddFS(os.DirFS(a.env["DATA_DIR"])))
	require.NoError(t, archive.Close())
	require.NoError(t, os.MkdirAll("testdata", 0o755))
	require.NoError(t, os.WriteFile(fixturePath(streams.Format), packed.Bytes(), 0o644))
}

func (f *fixture) addEndpoints(a *app) (failed string) {
	add := func(path, more string) string {
		id := a.createEndpoint("acme", "http://receiver.example"+path, `,"events":["payout.*"],"headers":{"X-Token":"a stored token"}`+more)
		a.mustCall(http.MethodPost, endpointsOf("acme")+"/"+id+"/secret/rotate", "")
		a.mustCall(http.MethodPost, endpointsOf("acme")+"/"+id+"/secret/activate", "")
		f.Secrets[path] = a.secret("acme", id)
		return id
	}
	f.Retrying = add("/retrying", `,"retry_schedule":["24h"],"rate_limit":10`)
	f.Ordered = add("/ordered", `,"retry_schedule":["24h"],"ordered":true,"format":"cloudevents"`)
	f.Paused = add("/paused", `,"format":"blindpay"`)
	failed = add("/failed", `,"retry_schedule":["10ms"]`)
	a.patch("acme", f.Paused, `{"active":false}`)
	for range 2 {
		a.emitFor("acme", "payout.new", `{"amount":637831257272814404123}`)
	}
	a.waitForState(f.Retrying, attempt.Waiting, 2)
	a.waitForState(f.Ordered, attempt.Waiting, 1)
	a.waitForState(failed, attempt.Failed, 2)
	a.patch("acme", failed, `{"events":["payin.*"]}`)
	return failed
}

func (f *fixture) addBalances(a *app) {
	hookID := a.createHook(hookBody("http://receiver.example/hook", hook.Post, ""))
	f.Monitor = a.createMonitor(monitorBody("wallet", "<", "100", ""))
	a.open("wallet", 15000)
	a.emit("balance.snapshot", `{"balance_id":"old","balance":"637831257272814404123","as_of":"2026-01-02T15:04:05Z","holds":["txn_old"]}`)
	a.emit("transaction.applied", payment("txn_paid", "wallet", -6000))
	a.emit("transaction.inflight", payment("txn_held", "wallet", -500))
	_, err := a.nats().Publish(a.t.Context(), streams.EventSubject("default", "balance.created"), []byte("no event"))
	require.NoError(a.t, err)
	a.waitUntilFolded()
	a.waitUntilIdle(hookID)
}
