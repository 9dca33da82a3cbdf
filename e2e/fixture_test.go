package e2e

import (
	"archive/zip"
	"encoding/json"
	"flag"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/signature"
	"github.com/ledgerhook/ledgerhook/streams"
)

var writeFixture = flag.Bool("write-fixture", false, "add the data folder of the present format to testdata")

// A fixture describes a data folder that a release has written. Neither is ever changed.
type fixture struct {
	APIKey, SigningSecret, TenantKey string
	// Each of these endpoints is in the middle of something.
	Retrying, Paused, Ordered string
	Secrets                   map[string]string
	Monitor                   string
	// Answers are what the API said, by path.
	Answers map[string]json.RawMessage
}

// fixtureApp keeps everything for a century, and uses the secrets in its folder.
// The receiver is its proxy, so that stored URLs need no port of today's.
func fixtureApp(t *testing.T, receiver *testbed.Receiver) *app {
	t.Helper()
	a := newApp(t, env{
		"RETENTION": "876000h", "BALANCE_HORIZON": "876000h", "EGRESS_PROXY": receiver.URL,
		"WEBHOOK_URL": "http://receiver.example/global", "WEBHOOK_EVENTS": "transaction.*,balance.*",
	})
	for _, name := range []string{"API_KEY", "SIGNING_SECRET", "ENCRYPTION_KEY"} {
		delete(a.env, name)
	}
	return a
}

func TestEveryReleasedDataFolderOpensWhole(t *testing.T) {
	t.Parallel()
	for format := 1; format <= streams.Format; format++ {
		for _, index := range []string{"kept", "lost"} {
			t.Run(fmt.Sprint("format ", format, ", index ", index), func(t *testing.T) {
				t.Parallel()
				receiver := testbed.NewReceiver(t, nil)
				a := fixtureApp(t, receiver)
				f := unpackFixture(t, format, a.env["DATA_DIR"])
				if index == "lost" {
					require.NoError(t, os.Remove(filepath.Join(a.env["DATA_DIR"], "index", "index.db")))
				}
				a.key, a.services = f.APIKey, []string{"api"}
				a.start().status()
				require.NotEmpty(t, f.Answers)
				for path, then := range f.Answers {
					requireHasAll(t, path, then, json.RawMessage(a.mustCall(http.MethodGet, path, "").body))
				}
				assert.Contains(t, a.mustCall(http.MethodGet, "/v1/event-types", "").body, `"refund.sent","description":"A refund has left.","example":{"amount":1}`)
				assert.Equal(t, http.StatusOK, a.call(http.MethodGet, endpointsOf("acme"), "", "Authorization", "Bearer "+f.TenantKey).status)
				a.stop()
				a.services = nil
				f.goOn(t, a.start(), receiver)
			})
		}
	}
}

// goOn checks that what was under way is finished, and that nothing that was done is repeated.
func (f *fixture) goOn(t *testing.T, a *app, receiver *testbed.Receiver) {
	t.Helper()
	a.patch("acme", f.Paused, `{"active":true}`)
	for _, id := range []string{f.Retrying, f.Ordered} {
		a.mustCall(http.MethodPost, "/v1/endpoints/"+id+"/retry-now", "")
	}
	for _, id := range []string{f.Retrying, f.Paused, f.Ordered} {
		a.waitForState(id, attempt.Delivered, 2)
	}
	var got []string
	for _, r := range receiver.Requests() {
		got = append(got, fmt.Sprintf("%s #%d attempt %d", r.Path, r.Sequence(), r.Attempt()))
		assert.NoError(t, verifyStandard(r, f.Secrets[r.Path]))
		assert.Contains(t, r.Body, `"amount":637831257272814404123`)
		assert.Equal(t, "a stored token", r.Header.Get("X-Token"))
	}
	assert.ElementsMatch(t, []string{
		"/retrying #1 attempt 2", "/retrying #2 attempt 2", "/paused #1 attempt 1", "/paused #2 attempt 1", "/ordered #1 attempt 2", "/ordered #2 attempt 1",
	}, got)
	assert.Less(t, slices.Index(got, "/ordered #1 attempt 2"), slices.Index(got, "/ordered #2 attempt 1"))

	// The transaction is remembered, the hold is known, and the monitor has fired already.
	first := a.emit("transaction.applied", payment("txn_paid", "wallet", -6000))
	a.emit("transaction.applied", `{"transaction_id":"txn_commit","parent_transaction":"txn_held","precise_amount":500}`)
	assert.Equal(t, "8500", a.balance("wallet"))
	assert.Equal(t, map[string][]string{f.Monitor: {"9000"}}, a.alerts())

	verifier, err := signature.NewVerifier(signature.Blnk, f.SigningSecret)
	require.NoError(t, err)
	for _, r := range receiver.Wait(6 + 4)[6:] {
		assert.NoError(t, verifier.Verify(r.Header, []byte(r.Body)), r.Path)
		assert.GreaterOrEqual(t, r.Sequence(), first)
	}
	audit := a.run("", "audit")
	assert.Zero(t, audit.code, audit.stdout)
}

// requireHasAll allows an answer new members, and no other change.
func requireHasAll(t *testing.T, where string, then, now json.RawMessage) {
	t.Helper()
	var members, membersNow map[string]json.RawMessage
	var items, itemsNow []json.RawMessage
	switch {
	case json.Unmarshal(then, &members) == nil && json.Unmarshal(now, &membersNow) == nil:
		for name := range members {
			requireHasAll(t, where+"."+name, members[name], membersNow[name])
		}
	case json.Unmarshal(then, &items) == nil && json.Unmarshal(now, &itemsNow) == nil:
		require.Len(t, itemsNow, len(items), where)
		for i := range items {
			requireHasAll(t, fmt.Sprint(where, "[", i, "]"), items[i], itemsNow[i])
		}
	default:
		require.Equal(t, string(then), string(now), where)
	}
}

func fixturePath(format int) string { return fmt.Sprintf("testdata/format-%d.zip", format) }

func unpackFixture(t *testing.T, format int, dir string) (f fixture) {
	t.Helper()
	archive, err := zip.OpenReader(fixturePath(format))
	require.NoError(t, err, "for a new format, run: go test ./e2e -run WriteFixture -write-fixture")
	defer archive.Close()
	require.NoError(t, os.CopyFS(dir, archive))
	text, err := os.ReadFile(filepath.Join(dir, "fixture.json"))
	require.NoError(t, err)
	require.NoError(t, json.Unmarshal(text, &f))
	return f
}
