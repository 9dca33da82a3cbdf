package e2e

import (
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/streams"
)

func actionsOf(found []client.Change) (actions []string) {
	for _, c := range found {
		actions = append(actions, c.Action)
	}
	return actions
}

func TestTheRecordHasOldAndNewValuesAndNoSecretsAndSurvivesARestore(t *testing.T) {
	t.Parallel()
	site := testbed.NewReceiver(t, testbed.Status(200)).URL
	a := serveUnderLoad(t, env{"WEBHOOK_URL": site + "/SECRET", "WEBHOOK_HEADERS": `{"X-Token":"SECRET-1"}`})
	key := a.keyWith("acme", "read", "manage")
	id := a.createEndpoint("acme", site+"/old?token=SECRET", `,"headers":{"X-Token":"SECRET-2"}`)
	update := fmt.Sprintf(`{"url":"%[1]s/new","headers":{"X-Token":"SECRET-3"},"oauth2":{"token_url":"%[1]s/t?k=SECRET","client_id":"c","client_secret":"SECRET-4"}}`, site)
	answer := a.request(http.MethodPatch, a.env["URL"]+endpointsOf("acme")+"/"+id, update, "X-Blnk-Key", key.Key, "X-Forwarded-For", "192.0.2.7")
	require.Equal(t, http.StatusOK, answer.status, answer.body)
	secret := a.secret("acme", id)
	hookID := a.createHook(`{"url":"`+strings.Replace(site, "//", "//user:SECRET@", 1)+`","type":"POST_TRANSACTION"}`, "X-Ledgerhook-Tenant", "acme")
	a.mustCall(http.MethodPost, "/v1/endpoints/"+hookID+"/retry-now", "")

	own, err := a.goClient("acme", key.Key).Changes(t.Context(), client.ChangeQuery{})
	require.NoError(t, err)
	require.Equal(t, []string{"secret.read", "endpoint.update", "endpoint.create", "key.create"}, actionsOf(own.Data))
	changed := own.Data[1]
	assert.Equal(t, client.Actor{Type: "key", KeyID: key.ID, Address: "127.0.0.1"}, changed.Actor)
	assert.Equal(t, client.Object{Type: "endpoint", ID: id}, changed.Object)
	assert.JSONEq(t, `"`+site+`/old?token=(hidden)"`, string(changed.Old["url"]))
	assert.JSONEq(t, `"`+site+`/new"`, string(changed.New["url"]))
	assert.JSONEq(t, `{"X-Token":"(changed)"}`, string(changed.New["headers"]))
	assert.NotContains(t, changed.New, "secret", "it was only encrypted anew")
	page := a.visit(t, a.link("acme", key.Key, true)).get("/changes").body
	assert.Contains(t, page, site+"/new")
	assert.NotContains(t, page, hookID)

	a.stop()
	a.env["WEBHOOK_HEADERS"] = `{"X-Token":"SECRET-5"}`
	a.env["DECRYPTION_KEYS"], a.env["ENCRYPTION_KEY"] = encryptionKey, strings.Replace(encryptionKey, "MDEy", "MDEz", 1)
	a.start()
	var all []client.Change
	testbed.Eventually(t, "both new settings on record", func() bool {
		all = printed[[]client.Change](a, "changes")
		return len(all) == 10
	})
	assert.ElementsMatch(t, []string{"global_webhook.configure", "encryption_key.configure"}, actionsOf(all[:2]))
	for msg, err := range store.NewStream(a.nats(), streams.Changes).Walk(t.Context(), ">") {
		require.NoError(t, err)
		for _, hidden := range []string{"SECRET", secret, key.Key, signingSecret, a.env["ENCRYPTION_KEY"]} {
			assert.NotContains(t, string(msg.Data), hidden)
		}
	}

	restored := newApp(t, env{"ENCRYPTION_KEY": a.env["ENCRYPTION_KEY"], "DECRYPTION_KEYS": encryptionKey, "WEBHOOK_URL": a.env["WEBHOOK_URL"], "WEBHOOK_HEADERS": a.env["WEBHOOK_HEADERS"]})
	after := printed[[]client.Change](restored.restoreFrom(a.takeBackup()).start(), "changes")
	assert.Equal(t, "backup.restore", after[0].Action)
	assert.Equal(t, all, after[1:])
}

func TestThePortalRecordsEachSecretThatItShowsAndWhatAFormActedOn(t *testing.T) {
	t.Parallel()
	a := serveUnderLoad(t, env{"RETRY_SCHEDULE": "1h"})
	v := a.visit(t, a.link("acme", a.key, false))
	newest := func(n int) []client.Change {
		return get[client.ChangePage](a, fmt.Sprint("/v1/changes?limit=", n)).Data
	}
	form := []string{"url", testbed.NewReceiver(t, testbed.Status(500)).URL, "format", "standard", "which", "all", "key", "twice"}
	for range 2 {
		assert.Contains(t, v.post("/endpoints/new", form...).body, `id="secret"`)
	}
	found := newest(3)
	require.Equal(t, []string{"secret.read", "secret.read", "endpoint.create"}, actionsOf(found))
	id := found[2].Object.ID
	assert.Equal(t, []string{id, "acme", "done"}, []string{found[0].Object.ID, found[0].Tenant, string(found[0].Outcome)})

	sequence := fmt.Sprint(a.emitFor("acme", "a.b", "{}"))
	a.waitForState(id, attempt.Waiting, 1)
	v.post("/deliveries/"+id+"/"+sequence+"/skip", "sequence", "77")
	a.mustCall(http.MethodPost, "/v1/endpoints/"+id+"/deliveries/"+sequence+"/retry", "")
	found = newest(2)
	require.Equal(t, []string{"delivery.retry", "delivery.skip"}, actionsOf(found))
	for _, c := range found {
		assert.Equal(t, client.ChangeValues{"sequence": []byte(sequence)}, c.Parameters, c.Action)
	}

	v.post("/endpoints/"+id+"/replay?replay.since=1h", "other.since", "1s", "replay.dry_run", "true")
	assert.Equal(t, client.ChangeValues{"since": []byte(`"1h"`)}, newest(1)[0].Parameters)
}

func TestNothingIsChangedOrRevealedWhileTheRecordCannotBeWritten(t *testing.T) {
	t.Parallel()
	a := serveUnderLoad(t, nil)
	id := a.createEndpoint("acme", testbed.NewReceiver(t, testbed.Status(200)).URL, "")
	path, session := endpointsOf("acme")+"/"+id, a.visit(t, a.link("acme", a.key, false))
	before := a.mustCall(http.MethodGet, endpointsOf("acme"), "").body
	info, err := store.NewStream(a.nats(), streams.Changes).Info(t.Context())
	require.NoError(t, err)
	info.Config.MaxBytes = int64(info.State.Bytes) + 1
	_, err = a.nats().UpdateStream(t.Context(), info.Config)
	require.NoError(t, err)

	for _, answer := range []response{
		a.call(http.MethodPatch, path, `{"description":"new"}`), a.call(http.MethodDelete, path, ""), a.call(http.MethodGet, path+"/secret", ""),
		a.call(http.MethodPost, "/v1/endpoints/"+id+"/retry-now", ""), session.post("/endpoints/" + id + "/pause"),
	} {
		assert.Equal(t, http.StatusInsufficientStorage, answer.status)
		assert.Contains(t, answer.body, "LEDGERHOOK_CHANGES_MAX_BYTES")
	}
	assert.Equal(t, before, a.mustCall(http.MethodGet, endpointsOf("acme"), "").body)
	a.emitFor("acme", "a.b", "{}")
}

func TestAPublishingKeyReachesOnlyItsOwnTenantAtItsRate(t *testing.T) {
	t.Parallel()
	a := serveUnderLoad(t, env{"KEY_PUBLISH_RATE": "2"})
	key, other := a.keyWith("acme", "publish").Key, a.keyWith("acme", "publish").Key
	cloudEvent := `{"specversion":"1.0","id":"1","source":"s","type":"a.b","tenant":"system","data":{"tenant":"globex"}}`
	require.Equal(t, http.StatusAccepted, a.callWithKey(key, http.MethodPost, "/v1/events", cloudEvent).status)
	batch := "[" + strings.Repeat(`{"event":"a.b","data":{}},`, 99) + `{"event":"a.b","data":{}}]`
	require.Equal(t, http.StatusAccepted, a.callWithKey(key, http.MethodPost, "/v1/events", batch).status)

	refused := a.callWithKey(key, http.MethodPost, "/v1/events", batch)
	require.Equal(t, http.StatusTooManyRequests, refused.status)
	assert.InDelta(t, 35, must(strconv.Atoi(refused.header.Get("Retry-After"))), 15)
	_, err := a.goClient("acme", key).Publish(t.Context(), must(event.New("s", "2", "a.b", struct{}{})))
	var refusal *client.Error
	require.ErrorAs(t, err, &refusal)
	assert.InDelta(t, 35, refusal.RetryAfter.Seconds(), 15)
	require.Equal(t, http.StatusAccepted, a.callWithKey(other, http.MethodPost, "/v1/events", batch).status)
	counts, err := store.NewStream(a.nats(), streams.Log).Subjects(t.Context(), ">")
	require.NoError(t, err)
	assert.Equal(t, map[string]uint64{"ledger.acme.a.b": 201}, counts)
	assert.NotNil(t, printed[[]client.Key](a, "keys", "list", "--tenant", "acme")[0].LastUsedAt)
}

func TestBadInputForKeysAndChangesNamesItsField(t *testing.T) {
	t.Parallel()
	a := serveUnderLoad(t, nil)
	check := func(field string, answer response) {
		t.Helper()
		problems := decode[struct{ Errors []client.FieldProblem }](t, answer, http.StatusBadRequest).Errors
		require.Len(t, problems, 1, answer.body)
		assert.Equal(t, field, strings.TrimSuffix(problems[0].Field, ".0"), answer.body)
	}
	for field, values := range map[string][]string{
		"scopes": {`[]`, `["admin"]`, `["Read"]`, `"read"`, `[1]`, `[null]`}, "scope": {`["read"]`},
		"expires_at": {`"2020-01-01T00:00:00Z"`, `"0001-01-01T00:00:00Z"`, `"tomorrow"`, `""`, `5`},
	} {
		for _, value := range values {
			check(field, a.call(http.MethodPost, "/v1/instances/acme/keys", fmt.Sprintf(`{%q:%s}`, field, value)))
		}
	}
	check("scopes", a.call(http.MethodPost, "/v1/instances/system/keys", `{"scopes":["publish"]}`))
	for _, query := range []string{"since=soon", "until=2020-01-01&since=1h", "limit=0", "limit=1001", "cursor=x", "refused=maybe", "tenant=*", "actor=me"} {
		field, _, _ := strings.Cut(query, "=")
		check(field, a.call(http.MethodGet, "/v1/changes?"+query, ""))
	}
	assert.Empty(t, get[client.ChangePage](a, "/v1/changes").Data)
}
