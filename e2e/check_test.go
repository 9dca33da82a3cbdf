package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/hook"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/streams"
)

const checked = `{"transaction_id":"txn_1","precise_amount":637831257272814404,"meta_data":{"z":1,"a":"<mine>"}}`

func (a *app) goClient(tenant, key string) *client.Client {
	a.t.Helper()
	c, err := client.New(client.Config{URL: a.env["URL"], Key: key, Tenant: tenant, HTTPClient: a.client})
	require.NoError(a.t, err)
	return c
}

func TestBlockingHooksAreAskedTogetherOnceAndCanAddMetaData(t *testing.T) {
	t.Parallel()
	var together sync.WaitGroup
	together.Add(2)
	receiver := testbed.NewReceiver(t, func(w http.ResponseWriter, r testbed.Request) {
		together.Done()
		together.Wait()
		fmt.Fprintf(w, `{"success":true,"data":{"meta_data":{"z":%q,%[1]q:1234567890123456789012345}}}`, r.Path)
	})
	a := serve(t, nil)
	decision, err := a.goClient("", apiKey).Check(t.Context(), []byte(checked))
	require.NoError(t, err)
	assert.Equal(t, client.Decision{Allowed: true, MetaData: []byte(`{"z":1,"a":"<mine>"}`)}, decision, "with no blocking hook")

	first := a.createHook(hookBody(receiver.URL+"/1", hook.Pre, `,"blocking":true,"retry_count":3`))
	a.createHook(hookBody(receiver.URL+"/2", hook.Pre, `,"blocking":true`))
	a.createHook(hookBody(receiver.URL+"/other", hook.Pre, `,"blocking":true`), "X-Ledgerhook-Tenant", "acme")
	a.createHook(fmt.Sprintf(`{"url":%q,"type":"PRE_TRANSACTION","blocking":true}`, receiver.URL+"/inactive"))
	assert.Equal(t, 400, a.call(http.MethodPut, "/hooks/"+first, fmt.Sprintf(`{"url":%q,"type":"PRE_TRANSACTION"}`, receiver.URL)).status)
	// A client that knows only Blnk's fields leaves it blocking.
	a.mustCall(http.MethodPut, "/hooks/"+first, hookBody(receiver.URL+"/1", hook.Pre, ""))

	decision, err = a.publisher("").Check(t.Context(), []byte(checked))
	require.NoError(t, err)
	assert.True(t, decision.Allowed)
	assert.Equal(t, `{"z":"/2","a":"<mine>","/1":1234567890123456789012345,"/2":1234567890123456789012345}`, string(decision.MetaData))
	for _, got := range receiver.Requests() {
		assert.True(t, got.SignedByBlnk(signingSecret))
		assert.Contains(t, got.Body, `"hook_type":"PRE_TRANSACTION","transaction_id":"txn_1"`)
		assert.Contains(t, got.Body, `"data":`+checked)
	}

	watcher := testbed.NewReceiver(t, nil)
	a.createHook(hookBody(watcher.URL, hook.Pre, ""))
	a.emit("transaction.queued", checked)
	watcher.Wait(1)
	a.waitUntilIdle(first)
	assert.Equal(t, 2, receiver.Count(), "no second, asynchronous call")
	records := a.attempts(first)
	require.Len(t, records, 1)
	assert.Equal(t, attempt.Check, records[0].Cause)
	assert.Equal(t, "txn_1", records[0].Transaction)
	assert.True(t, a.hook(first).LastSuccess)

	traced := a.run("", "trace", "txn_1").stdout
	assert.Equal(t, 2, strings.Count(traced, "Checked by "), traced)
	assert.Contains(t, traced, "Checked by "+first)
	assert.Equal(t, http.StatusNotFound, a.call(http.MethodGet, "/v1/trace?id=txn_1", "", "X-Ledgerhook-Tenant", "acme").status)
}

func TestOnlyAClearYesOrFailOpenAllows(t *testing.T) {
	t.Parallel()
	const gzipMagic = "\x1f\x8b"
	a := serve(t, nil)
	for i, c := range []struct {
		status       int
		body, reason string
		// failure is set where fail_open turns the answer.
		failure bool
	}{
		{200, `{"ok":true}`, "", false},
		{204, ``, "", false},
		{200, `OK`, "", false},
		{200, `{"success":false,"message":"over the limit"}`, "over the limit", false},
		{200, "\uFEFF" + `{"Success":false,"message":7}`, "refused by the hook fraud", false},
		{500, `{"success":true}`, "the hook fraud failed: it answered 500", true},
		{200, `{"success":fal`, "the hook fraud failed: its answer is not valid JSON", true},
		{200, `{"Success":false,"message":"a` + "\n" + `b"}`, "the hook fraud failed: its answer is not valid JSON", true},
		{200, `[{"success":true}]`, "", false},
		{200, `[{"success":false}]`, "the hook fraud failed: its answer is not a JSON object", true},
		{200, `"{\"success\":false}"`, "the hook fraud failed: its answer is not a JSON object", true},
		{200, gzipMagic, "the hook fraud failed: its answer has a Content-Encoding", true},
		{200, `{"pad":"` + strings.Repeat("x", 70_000) + `","success":false}`, "the hook fraud failed: its answer broke off, or is 64 KiB or more", true},
		{0, ``, "the hook fraud failed: no answer within 2s", true},
	} {
		receiver := testbed.NewReceiver(t, func(w http.ResponseWriter, r testbed.Request) {
			if c.status == 0 {
				respondAfter(time.Hour)(w, r)
				return
			}
			if c.body == gzipMagic {
				w.Header().Set("Content-Encoding", "gzip")
			}
			w.WriteHeader(c.status)
			fmt.Fprint(w, c.body)
		})
		timeout := 30
		if c.status == 0 {
			timeout = 2
		}
		for _, failOpen := range []bool{false, true} {
			tenant := fmt.Sprintf("t%d%t", i, failOpen)
			a.createHook(hookBody(receiver.URL, hook.Pre, fmt.Sprintf(`,"name":"fraud","timeout":%d,"retry_count":2,"blocking":true,"fail_open":%t`, timeout, failOpen)),
				"X-Ledgerhook-Tenant", tenant)
			decision, err := a.goClient(tenant, apiKey).Check(t.Context(), []byte(checked))
			require.NoError(t, err)
			if c.failure && failOpen {
				c.reason = ""
			}
			assert.Equal(t, c.reason, decision.Reason)
			assert.Equal(t, c.reason == "", decision.Allowed)
		}
		assert.Len(t, receiver.Wait(2), 2, "a check is not retried")
	}
}

func TestACheckThatCannotBeMadeIsNeverAllowed(t *testing.T) {
	t.Parallel()
	a := serve(t, nil)
	assert.Contains(t, decode[apiError](t, a.call(http.MethodPost, "/v1/transactions/check", `[1]`), 400).Message, "transaction:")
	decision, err := a.publisher("").Check(t.Context(), []byte(`not JSON`))
	require.NoError(t, err)
	assert.False(t, decision.Allowed)

	// Its answer must not become a write to a subject that the asker chose.
	require.NoError(t, a.nats().Conn().PublishRequest(streams.CheckSubject("default"), "ledger.acme.a", []byte(checked)))
	_, err = a.publisher("").Check(t.Context(), []byte(checked))
	require.NoError(t, err)
	a.stop()
	a.services = []string{"api"}
	_, err = store.NewStream(a.start().nats(), streams.Log).Get(t.Context(), 1)
	require.ErrorIs(t, err, store.ErrNotFound)

	_, err = a.goClient("", apiKey).Check(t.Context(), []byte(checked))
	require.ErrorContains(t, err, "the transaction-hooks service is not running")
}
