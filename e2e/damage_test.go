package e2e

import (
	"bytes"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/hook"
	"github.com/ledgerhook/ledgerhook/internal/ops/audit"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/damage"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

func streamFolder(root, stream string) string {
	return filepath.Join(root, "jetstream", "$G", "streams", stream)
}

// changeBlock calls change with the last occurrence of the text in the first block of a stream.
func changeBlock(t testing.TB, root, stream, text string, change func([]byte)) {
	t.Helper()
	path := filepath.Join(streamFolder(root, stream), "msgs", "1.blk")
	content, err := os.ReadFile(path)
	require.NoError(t, err)
	at := bytes.LastIndex(content, []byte(text))
	require.Positive(t, at, "%s has no %q", stream, text)
	change(content[at : at+len(text)])
	require.NoError(t, os.WriteFile(path, content, 0o600))
}

func flipBit(text []byte) { text[len(text)-1] ^= 1 }

// blank is damage that no checksum can undo.
func blank(text []byte) { clear(text) }

func (a *app) spoil(stream, text string, change func([]byte)) {
	a.t.Helper()
	changeBlock(a.t, a.env["DATA_DIR"], stream, text, change)
}

// outcomes lists the incidents as "stream outcome".
func (a *app) outcomes() (found []string) {
	a.t.Helper()
	for _, i := range get[operations.Page[damage.Incident]](a, "/v1/damage").Data {
		found = append(found, fmt.Sprint(i.Stream, " ", i.Outcome))
	}
	return found
}

// eachStop runs the test with a clean stop, and with kill -9.
func eachStop(t *testing.T, test func(t *testing.T, stop func(*app))) {
	t.Helper()
	for name, stop := range map[string]func(*app){"stopped": (*app).stop, "killed": func(a *app) { a.kill() }} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, stop)
		})
	}
}

// holdEvents returns a paused endpoint that is owed 20 events, of which the second has the text TARGET.
func (a *app) holdEvents(receiver *testbed.Receiver) (id string) {
	a.t.Helper()
	id = a.createEndpoint("acme", receiver.URL, `,"active":false`)
	a.flood("acme", "a.b", "first", 1)
	a.flood("acme", "a.b", "TARGET", 1)
	a.flood("acme", "a.b", "later", 18)
	return id
}

func TestAFlippedBitInAnEventIsPutRight(t *testing.T) {
	t.Parallel()
	eachStop(t, func(t *testing.T, stop func(*app)) {
		t.Helper()
		receiver, a := testbed.NewReceiver(t, nil), serve(t, nil)
		id := a.holdEvents(receiver)
		stop(a)
		a.spoil(streams.Log, "TARGET", flipBit)
		a.start().patch("acme", id, `{"active":true}`)
		a.waitForState(id, attempt.Delivered, 20)
		assert.Len(t, receiver.With("TARGET"), 1)
		assert.Equal(t, figures{20, 20}, a.audit(id))
		assert.Equal(t, []string{"LEDGER repaired"}, a.outcomes())
		assert.Zero(t, a.run("", "damage").code)
	})
}

func TestALostEventIsNamedUntilItIsAcceptedAndTheOthersArrive(t *testing.T) {
	t.Parallel()
	eachStop(t, func(t *testing.T, stop func(*app)) {
		t.Helper()
		receiver, a := testbed.NewReceiver(t, nil), serve(t, env{"WEBHOOK_URL": testbed.NewReceiver(t, nil).URL})
		id := a.holdEvents(receiver)
		a.waitForState("global", attempt.Delivered, 20)
		stop(a)
		a.spoil(streams.Log, "TARGET", blank)
		a.start().patch("acme", id, `{"active":true}`)
		a.waitForState(id, attempt.Delivered, 19)

		for _, command := range []string{"audit", "status", "damage"} {
			r := a.run("", command)
			assert.Equal(t, 1, r.code, command)
			assert.Contains(t, r.stdout, "These sequences are missing: 2.", command)
		}
		report := get[audit.Report](a, "/v1/audit")
		assert.EqualValues(t, 1, report.Unaccounted)
		assert.EqualValues(t, 20, report.Endpoints[0].Delivered, "the global webhook had it before it was lost")
		assert.InDelta(t, 1, a.metric("ledgerhook_unaccounted"), 0)
		assert.InDelta(t, 1, a.metric(`ledgerhook_damage{outcome="lost"}`), 0)
		assert.Zero(t, a.run("", "audit", "--from-seq", "3").code)
		operator := newVisitor(t, a.env["URL"], a.client.Transport)
		require.Equal(t, http.StatusOK, operator.post("/sign-in", "key", apiKey).status)
		assert.Contains(t, operator.get("/audit?since=").body, "so more may be owed")
		assert.Contains(t, operator.get("/endpoints").body, "Storage is damaged in LEDGER")

		assert.Equal(t, 1, a.run("", "damage", "accept", "dmg_unknown").code)
		assert.Len(t, printed[damage.Acceptance](a, "damage", "accept").Accepted, 1)
		a.stop()
		a.start()
		assert.Equal(t, "2", printed[audit.Report](a, "audit").Lost.String())
		assert.Empty(t, a.status().Damage)
		assert.InDelta(t, 0, a.metric("ledgerhook_unaccounted"), 0)
	})
}

func TestTheAuditKnowsWhoWasOwedALostEvent(t *testing.T) {
	t.Parallel()
	receiver, a := testbed.NewReceiver(t, nil), serve(t, nil)
	id, other := a.holdEvents(receiver), a.createEndpoint("other", receiver.URL, "")
	a.stop()
	a.spoil(streams.Log, "TARGET", blank)
	r := a.start().run("", "audit")
	assert.Contains(t, r.stdout, id+": storage lost these while they were owed: 2\n")
	assert.NotContains(t, r.stdout, other+":")
	assert.Contains(t, r.stdout, "Of 20 owed from sequence 1 to 20: 0 delivered, 19 waiting, 0 failed, 0 expired, 1 unaccounted for.")
	printed[damage.Acceptance](a, "damage", "accept")
	assert.Contains(t, a.run("", "audit").stdout, "19 waiting, 0 failed, 0 expired, 1 lost, 0 unaccounted for.")
}

func TestALostStartOrEndOfTheLogIsNotCalledExpired(t *testing.T) {
	t.Parallel()
	for _, lost := range []string{"first", "newest"} {
		t.Run(lost, func(t *testing.T) {
			t.Parallel()
			a := serve(t, nil)
			a.holdEvents(testbed.NewReceiver(t, nil))
			a.flood("acme", "a.b", "newest", 1)
			a.stop()
			a.spoil(streams.Log, lost, blank)
			report := get[audit.Report](a.start(), "/v1/audit")
			require.Len(t, report.Damage, 1)
			assert.Equal(t, map[string]string{"first": "1", "newest": "21"}[lost], report.Damage[0].Sequences.String())
			assert.EqualValues(t, 1, report.Unaccounted)
			assert.Zero(t, report.Endpoints[0].Expired)
		})
	}
}

func TestALostChangeOfAnEndpointOrKeyIsPutBackFromItsCopy(t *testing.T) {
	t.Parallel()
	eachStop(t, func(t *testing.T, stop func(*app)) {
		t.Helper()
		former, current, a := testbed.NewReceiver(t, nil), testbed.NewReceiver(t, nil), serve(t, nil)
		id := a.createEndpoint("acme", former.URL, "")
		a.patch("acme", id, fmt.Sprintf(`{"url":%q}`, current.URL+"/current"))
		keyID, key := a.createKey("acme")
		require.NoError(t, a.goClient("acme", a.key).RevokeKey(t.Context(), keyID))
		require.Empty(t, a.outcomes())
		stop(a)
		a.spoil(damage.Endpoints, "/current", blank)
		a.spoil(damage.Keys, "KV-Operation", blank)

		a.start().flood("acme", "a.b", "x", 3)
		current.Wait(3)
		assert.Zero(t, former.Count())
		assert.Equal(t, http.StatusUnauthorized, a.request(http.MethodGet, a.env["URL"]+"/v1/status", "", "X-Blnk-Key", key).status)
		assert.Contains(t, a.outcomes(), damage.Endpoints+" repaired")
		assert.Zero(t, a.run("", "damage").code)
	})
}

func TestWithoutCopiesDamageStopsTheEndpointsAndKeysUntilItIsAccepted(t *testing.T) {
	t.Parallel()
	former, current, a := testbed.NewReceiver(t, nil), testbed.NewReceiver(t, nil), serve(t, nil)
	id := a.createEndpoint("default", former.URL, `,"active":false`)
	hookID := a.createHook(hookBody(current.URL+"/hook", hook.Post, ""))
	a.flood("default", "a.b", "x", 3)
	a.patch("default", id, fmt.Sprintf(`{"url":%q}`, current.URL+"/current"))
	keyID, key := a.createKey("default")
	require.NoError(t, a.goClient("default", a.key).RevokeKey(t.Context(), keyID))
	a.stop()
	a.spoil(damage.Endpoints, "/current", blank)
	a.spoil(damage.Keys, "KV-Operation", blank)
	require.NoError(t, os.RemoveAll(streamFolder(a.env["DATA_DIR"], "KV_"+streams.Copies)))

	a.launch()
	testbed.Eventually(t, "/readyz to give the reason", func() bool { return strings.Contains(a.probe("/readyz").body, "ledgerhook damage accept") })
	withKey := func() int { return a.request(http.MethodGet, a.env["URL"]+"/v1/status", "", "X-Blnk-Key", key).status }
	a.waitForLog("serving the API")
	assert.Equal(t, http.StatusServiceUnavailable, withKey())
	assert.Equal(t, http.StatusOK, a.probe("/healthz").status)
	assert.Contains(t, a.run("", "audit").stderr, "ledgerhook damage accept")
	assert.ElementsMatch(t, a.outcomes(), []string{damage.Endpoints + " stopped", damage.Keys + " stopped", "KV_" + streams.Copies + " repaired"})

	done := printed[damage.Acceptance](a, "damage", "accept")
	assert.Equal(t, [2]int{2, 1}, [2]int{done.Disabled, done.Revoked})
	a.waitUntilReady()
	assert.Equal(t, http.StatusUnauthorized, withKey())
	assert.Contains(t, a.endpoint("default", id).Reason, "storage was damaged")
	a.pay("b", 1)
	a.patch("default", id, fmt.Sprintf(`{"url":%q,"active":true}`, current.URL))
	a.waitForState(id, attempt.Delivered, 4)
	assert.Empty(t, a.attempts(hookID))
	a.mustCall(http.MethodPut, "/hooks/"+hookID, hookBody(current.URL+"/hook", hook.Post, ""))
	a.waitForState(hookID, attempt.Delivered, 1)
	assert.Zero(t, former.Count())
}

func TestKeysAreNotPutBackFromCopiesThatHaveLostARevocation(t *testing.T) {
	t.Parallel()
	a := serve(t, nil)
	keyID, key := a.createKey("acme")
	a.stop()
	restoreCopies := backUp(t, streamFolder(a.env["DATA_DIR"], "KV_"+streams.Copies))
	require.NoError(t, a.start().goClient("acme", a.key).RevokeKey(t.Context(), keyID))
	a.stop()
	restoreCopies()
	require.NoError(t, os.RemoveAll(streamFolder(a.env["DATA_DIR"], damage.Keys)))

	withKey := func() int { return a.request(http.MethodGet, a.env["URL"]+"/v1/status", "", "X-Blnk-Key", key).status }
	assert.Contains(t, a.start().outcomes(), damage.Keys+" stopped")
	assert.Equal(t, http.StatusServiceUnavailable, withKey())
	printed[damage.Acceptance](a, "damage", "accept")
	assert.Equal(t, http.StatusUnauthorized, withKey())
}

func TestDamagedBalancesAreRebuiltAndAlertNoOneAgain(t *testing.T) {
	t.Parallel()
	for name, spoil := range map[string]func(*app){
		"a flipped bit":  func(a *app) { a.spoil(streams.Balances, "667", flipBit) },
		"a lost balance": func(a *app) { a.spoil(streams.Balances, "667", blank) },
		"a lost head":    func(a *app) { a.spoil(streams.Balances, "balances.head", blank) },
		"a lost stream":  func(a *app) { require.NoError(a.t, os.RemoveAll(streamFolder(a.env["DATA_DIR"], streams.Balances))) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a := serve(t, nil)
			id := a.createMonitor(monitorBody("b", "<", "8", ""))
			a.open("b", 1000)
			for range 3 {
				a.pay("b", -111)
				a.waitUntilFolded()
			}
			a.stop()
			spoil(a)
			a.start().pay("b", 200, -100)
			assert.Equal(t, "767", a.balance("b"))
			assert.Equal(t, map[string][]string{id: {"778", "767"}}, a.alerts())
			assert.Contains(t, a.outcomes(), streams.Balances+" repaired")
			a.stop()
		})
	}
}

func TestNoBalanceIsDerivedOverAHole(t *testing.T) {
	t.Parallel()
	a := serve(t, nil)
	a.open("b", 1000)
	a.emit("transaction.applied", payment("TARGET", "b", -100))
	a.pay("b", -1)
	require.Equal(t, "899", a.balance("b"))
	a.stop()
	a.spoil(streams.Log, "TARGET", blank)
	a.start().pay("b", -1)
	assert.Equal(t, "898", a.balance("b"), "the event was counted before it was lost")

	assert.Contains(t, a.run("", "balances", "rebuild").stderr, "storage has lost 1 of the log's events")
	require.Zero(t, a.run("", "balances", "rebuild", "--force").code)
	assert.Contains(t, a.call(http.MethodGet, "/v1/balances/b", "").body, "storage lost events at sequence 2")
	a.emit("balance.snapshot", `{"balance_id":"b","balance":898}`)
	assert.Equal(t, "898", a.balance("b"))
}
