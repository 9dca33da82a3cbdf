package e2e

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

// fromBlnk sends a body to /ingest/blnk as Blnk would have at the time.
func (a *app) fromBlnk(body, secret string, at time.Time, headers ...string) response {
	timestamp := fmt.Sprint(at.Unix())
	return a.request(http.MethodPost, a.env["URL"]+"/ingest/blnk", body,
		append(headers, "X-Blnk-Timestamp", timestamp, "X-Blnk-Signature", testbed.BlnkSignature(secret, timestamp, body))...)
}

// tokens spells JSON so that two texts are equal only if they have the same keys
// in the same order, the same strings and the same digits.
func tokens(t *testing.T, text string) string {
	t.Helper()
	decoder := json.NewDecoder(strings.NewReader(text))
	decoder.UseNumber()
	var spelled strings.Builder
	for token, err := decoder.Token(); err == nil; token, err = decoder.Token() {
		fmt.Fprintf(&spelled, "%T(%v) ", token, token)
	}
	require.NotZero(t, spelled.Len())
	return spelled.String()
}

func TestRecordedBlnkTrafficArrivesSignedAndEqual(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, nil)
	a := serve(t, env{"WEBHOOK_URL": receiver.URL, "BLNK_SECRET": testbed.BlnkSecret, "BLNK_TENANT": "acme"})

	want := map[string]int{}
	for _, sample := range testbed.BlnkRequests(t, "global") {
		answer := a.fromBlnk(sample.Body, testbed.BlnkSecret, time.Now(), "X-Ledgerhook-Tenant", "other")
		require.Equal(t, http.StatusOK, answer.status, answer.body)
		if key := tokens(t, sample.Body); strings.Contains(sample.Body, `"balance.monitor"`) {
			want[key]++
		} else {
			want[key] = 1
		}
	}
	a.waitUntilIdle("global")

	got := map[string]int{}
	for _, request := range receiver.Requests() {
		assert.True(t, request.SignedByBlnk(signingSecret))
		assert.Equal(t, "acme", request.Header.Get("X-Ledgerhook-Tenant"))
		got[tokens(t, request.Body)]++
	}
	assert.Equal(t, want, got)
	assert.Len(t, receiver.With(`"transaction.rejected"`), 1)
	assert.Len(t, receiver.With(`"balance.monitor"`), 5)
}

func TestBlnkHookRequestsBecomeTheEventsOfTheirStatus(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, nil)
	a := serve(t, env{"WEBHOOK_URL": receiver.URL, "BLNK_SECRET": testbed.BlnkSecret})
	for _, sample := range testbed.BlnkRequests(t, "hook") {
		answer := a.fromBlnk(sample.Body, testbed.BlnkSecret, time.Now())
		require.True(t, decode[struct{ Success bool }](t, answer, http.StatusOK).Success, "Blnk repeats a hook without it")
	}
	a.waitUntilIdle("global")

	types := map[string]int{}
	for _, request := range receiver.Requests() {
		eventType, _ := request.Event()
		types[eventType]++
	}
	assert.Equal(t, map[string]int{
		"transaction.queued": 7, "transaction.scheduled": 1, "transaction.applied": 6, "transaction.inflight": 1, "transaction.void": 1,
	}, types)
	assert.Len(t, receiver.With(`"precise_amount":123456789012345678901,`), 2)

	// The global webhook about the same transaction is the same event.
	sample := testbed.BlnkRequests(t, "global")[12]
	require.Contains(t, sample.Body, "txn_999967d9")
	assert.True(t, decode[struct{ Duplicate bool }](t, a.fromBlnk(sample.Body, testbed.BlnkSecret, time.Now()), http.StatusOK).Duplicate)
}

func TestIngestBlnkTakesOnlyFreshSignedRequests(t *testing.T) {
	t.Parallel()
	const body = `{"event":"ledger.created","data":{}}`
	a := serve(t, nil)
	off := a.fromBlnk(body, "", time.Now())
	assert.Equal(t, http.StatusNotFound, off.status)
	assert.Contains(t, off.body, "LEDGERHOOK_BLNK_SECRET")

	a.stop()
	a.env["BLNK_SECRET"] = signingSecret
	a.start().waitForLog("every receiver can publish")
	answers := map[string]response{
		"wrong secret": a.fromBlnk(body, "other", time.Now()),
		"old":          a.fromBlnk(body, signingSecret, time.Now().Add(-6*time.Minute)),
		"future":       a.fromBlnk(body, signingSecret, time.Now().Add(6*time.Minute)),
		"only the key": a.call(http.MethodPost, "/ingest/blnk", body),
	}
	for _, name := range slices.Sorted(maps.Keys(answers)) {
		assert.Equal(t, http.StatusUnauthorized, answers[name].status, name)
	}
	accepted := a.fromBlnk(body, signingSecret, time.Now().Add(-4*time.Minute))
	assert.Equal(t, 1, decode[struct{ Sequence int }](t, accepted, http.StatusOK).Sequence, "nothing was stored before it")
}

func TestALoopBackIntoIngestIsRefused(t *testing.T) {
	t.Parallel()
	a := newApp(t, env{"BLNK_SECRET": signingSecret})
	a.env["WEBHOOK_URL"] = strings.Replace(a.env["URL"], "127.0.0.1", "localhost", 1) + "/ingest/blnk/"
	refused := a.run("", "serve")
	assert.Equal(t, 1, refused.code)
	assert.Contains(t, refused.stderr, "LEDGERHOOK_WEBHOOK_URL: is Ledgerhook's own ingest address")

	// A proxy hides the address from the check at start-up.
	proxy := testbed.NewReceiver(t, func(w http.ResponseWriter, r testbed.Request) {
		var headers []string
		for name := range r.Header {
			headers = append(headers, name, r.Header.Get(name))
		}
		w.WriteHeader(cmp.Or(a.request(http.MethodPost, a.env["URL"]+"/ingest/blnk", r.Body, headers...).status, http.StatusBadGateway))
	})
	a.env["WEBHOOK_URL"] = proxy.URL
	a.start().emit("balance.monitor", `{}`)
	assert.Equal(t, http.StatusLoopDetected, a.waitForState("global", attempt.Waiting, 1)[0].Status)
	assert.Equal(t, uint64(2), a.emit("ledger.created", `{}`))
}

func TestBlnksOwnConfigurationIsEnough(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, nil)
	file := fmt.Sprintf(`{"project_name":"Blnk","server":{"secret_key":"from-file"},
		"notification":{"webhook":{"url":%q,"headers":{"Content-Type":"application/json","X-Team":"é, and more"}}}}`, receiver.URL+"/file")
	a := serve(t, env{"API_KEY": "", "SIGNING_SECRET": "", "CONFIG": writeFile(t, "blnk.json", testbed.Spellings(file)["UTF-16LE"])})
	a.emit("ledger.created", `"one"`, "X-Blnk-Key", "from-file")
	first := receiver.WaitFor("one")
	assert.Equal(t, "/file", first.Path)
	assert.Equal(t, "é, and more", first.Header.Get("X-Team"))
	assert.True(t, first.SignedByBlnk("from-file"))

	a.stop()
	maps.Copy(a.env, env{"_BLNK_WEBHOOK_URL": receiver.URL + "/env", "_BLNK_SERVER_SECRET_KEY": "from-env", "_BLNK_WEBHOOK_HEADERS": "A:1,B:x:y"})
	a.start().emit("ledger.created", `"two"`, "X-Blnk-Key", "from-env")
	second := receiver.WaitFor("two")
	assert.Equal(t, "/env", second.Path)
	assert.Equal(t, "x:y", second.Header.Get("B"))
	assert.True(t, second.SignedByBlnk("from-env"))
}
