package e2e

import (
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/streams"
)

func TestANewIndexAnswersForNewEventsAndSaysThatHistoryIsMissing(t *testing.T) {
	t.Parallel()
	a := serve(t, nil)
	id, js := a.createEndpoint("default", testbed.NewReceiver(t, nil).URL, ""), a.nats()
	// These messages have no records and fill more than a span. The first cannot be read, so the history stays missing.
	for i := range 12 {
		text := `{"v":1,"record":[]}`
		if i == 0 {
			text = `{"v":99}`
		}
		_, err := js.Publish(t.Context(), streams.AttemptSubject("removed", "delivered"), []byte(text+strings.Repeat(" ", 900_000)))
		require.NoError(t, err)
	}
	a.stop()
	a.env["INDEX_DIR"] = t.TempDir()
	a.start()
	a.waitForLog("read the history into the index")
	a.emit("transaction.applied", `{"transaction_id":"txn_new"}`)

	const building = "index is still being built"
	trace := a.run("", "trace", "txn_new")
	assert.Zero(t, trace.code)
	assert.Contains(t, trace.stdout, id)
	assert.Contains(t, trace.stderr, building)
	page := get[operations.Page[operations.Delivery]](a, "/v1/deliveries")
	require.Len(t, page.Data, 1)
	require.NotNil(t, page.Incomplete)
	assert.Positive(t, get[operations.Status](a, "/v1/status").IndexBehind)
	for _, got := range []response{
		a.call(http.MethodGet, "/v1/trace?id=txn_unknown", ""),
		a.call(http.MethodGet, "/v1/deliveries?cursor="+page.Next, ""),
		a.call(http.MethodPost, "/v1/deliveries/retry", "{}"),
	} {
		assert.Equal(t, http.StatusServiceUnavailable, got.status)
		assert.Contains(t, got.body, client.CodeIndexBehind)
		assert.Contains(t, got.body, building)
	}

	v := a.visit(t, a.link("default", apiKey, false))
	for _, path := range []string{"/endpoints", "/endpoints/" + id, "/deliveries", "/deliveries?outcome=failed"} {
		got := v.get(path)
		assert.Equal(t, http.StatusOK, got.status, path)
		assert.Contains(t, got.body, building, path)
		assert.NotContains(t, got.body, "No delivery matches", path)
	}
	export := v.get("/deliveries.csv")
	assert.Equal(t, http.StatusServiceUnavailable, export.status)
	assert.Contains(t, export.body, building)
}
