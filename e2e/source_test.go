package e2e

import (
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

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/balances/monitor"
	"github.com/ledgerhook/ledgerhook/internal/events/blnkdb"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/events/source"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/internal/tools/scratchdb"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

// blnkWithAccounts returns a database that has the balances "a" and "b".
func blnkWithAccounts(t *testing.T, settings ...string) *testbed.Postgres {
	t.Helper()
	pg := testbed.StartBlnkDatabase(t, settings...)
	pg.Exec("INSERT INTO blnk.balances (balance_id) VALUES ('a'), ('b')")
	return pg
}

// payEach commits, one at a time, the payments txn_FIRST to txn_LAST of one unit from "a" to "b".
func payEach(pg *testbed.Postgres, first, last int) {
	pg.Exec("DO $$ BEGIN FOR n IN %d..%d LOOP PERFORM blnk.pay('txn_' || n, 'a', 'b', 1); COMMIT; END LOOP; END $$", first, last)
}

// withoutDeduplication gives the log the shortest duplicate window that NATS allows, so that
// every fault outlasts it, and an event that is published twice is stored twice.
func (a *app) withoutDeduplication() *app {
	a.t.Helper()
	stream, err := a.nats().Stream(a.t.Context(), streams.Log)
	require.NoError(a.t, err)
	config := stream.CachedInfo().Config
	config.Duplicates = 100 * time.Millisecond
	_, err = a.nats().UpdateStream(a.t.Context(), config)
	require.NoError(a.t, err)
	return a
}

// waitForSource returns the app's only source once it satisfies the condition.
func (a *app) waitForSource(what string, done func(source.Status) bool) (status source.Status) {
	a.t.Helper()
	testbed.Eventually(a.t, "the source to "+what, func() bool {
		var all operations.Status
		if json.Unmarshal([]byte(a.call(http.MethodGet, "/v1/status", "").body), &all) != nil || len(all.Sources) != 1 {
			return false
		}
		status = all.Sources[0]
		return done(status)
	})
	return status
}

// waitUntilRead returns once all that the ledger has committed so far is in the log.
func (a *app) waitUntilRead() source.Status {
	a.t.Helper()
	asked := time.Now()
	return a.waitForSource("catch up", func(s source.Status) bool {
		return s.State == source.Running && s.Reported.Add(-time.Duration(s.Lag*float64(time.Second))).After(asked)
	})
}

// logged returns the log's events whose type matches a pattern of NATS subjects, in order.
func (a *app) logged(types string) (entries []*eventlog.Entry) {
	a.t.Helper()
	for msg, err := range store.NewStream(a.nats(), streams.Log).Scan(a.t.Context(), "ledger.*."+types, 1) {
		require.NoError(a.t, err)
		entry, err := eventlog.Read(msg)
		require.NoError(a.t, err)
		entries = append(entries, entry)
	}
	return entries
}

func (a *app) loggedTransactions() (ids []string) {
	a.t.Helper()
	for _, entry := range a.logged("transaction.*") {
		ids = append(ids, entry.TransactionID())
	}
	return ids
}

// requireSameAsBlnk compares the log and the balances with the tables, without the product's own check.
func (a *app) requireSameAsBlnk(pg *testbed.Postgres) {
	a.t.Helper()
	a.waitUntilRead()
	want, got := pg.Query("SELECT transaction_id FROM blnk.transactions"), a.loggedTransactions()
	slices.Sort(want)
	slices.Sort(got)
	require.Equal(a.t, want, got, "each committed transaction is in the log once")
	for _, row := range pg.Query("SELECT balance_id || ' ' || balance FROM blnk.balances") {
		id, figure, _ := strings.Cut(row, " ")
		require.Equal(a.t, figure, a.balance(id), id)
	}
}

func (a *app) checkBlnk(wantCode int, flags ...string) (report blnkdb.Report) {
	a.t.Helper()
	r := a.run("", append([]string{"blnk", "check", "--json"}, flags...)...)
	require.Equal(a.t, wantCode, r.code, r.stdout+r.stderr)
	require.NoError(a.t, json.Unmarshal([]byte(r.stdout), &report), r.stderr)
	return report
}

func TestARecordedBlnkRunArrivesExactlyAndRaisesOnlyTrueAlerts(t *testing.T) {
	t.Parallel()
	commits := testbed.BlnkCommits(t)
	before, after := commits[:len(commits)/3], commits[len(commits)/3:]
	final, owed := testbed.FinalBlnkBalances(commits), map[string]string{}
	var wallet string
	for id, row := range final {
		if strings.Contains(row["meta_data"], "never-negative") {
			wallet = id
		}
	}
	var order []string
	rises := 0
	for _, change := range slices.Concat(after...) {
		row := change.Row
		if change.Table == "transactions" && change.Op == "insert" && row["status"] != "QUEUED" && row["status"] != "SCHEDULED" {
			owed[row["transaction_id"]], order = row["precise_amount"], append(order, row["transaction_id"])
		}
		if row["balance_id"] == wallet && row["balance"] == "100" {
			rises++
		}
	}
	require.NotZero(t, rises)

	pg, receiver := testbed.StartBlnkDatabase(t), testbed.NewReceiver(t, nil)
	pg.Play(before)
	a := serve(t, env{"BLNK_DATABASE_URL": pg.URL, "BLNK_SECRET": testbed.BlnkSecret, "WEBHOOK_URL": receiver.URL})
	a.waitUntilRead()
	created := decode[monitor.View](t, a.call(http.MethodPost, "/balance-monitors", monitorBody(wallet, "<", "0", "")), http.StatusCreated)
	assert.Empty(t, created.Warnings)
	above := a.createMonitor(monitorBody(wallet, ">", "0", ""))
	pg.Play(after[:len(after)/2])
	a.kill()
	pg.Play(after[len(after)/2:])
	a.start().waitUntilRead()

	theirs := map[string]map[string]json.RawMessage{}
	for _, body := range testbed.ReadLines[json.RawMessage](t, "blnk/database/webhooks.jsonl") {
		var webhook struct{ Data map[string]json.RawMessage }
		require.NoError(t, json.Unmarshal(body, &webhook))
		if id := strings.Trim(string(webhook.Data["transaction_id"]), `"`); owed[id] != "" {
			theirs[id] = webhook.Data
			require.Contains(t, a.fromBlnk(string(body), testbed.BlnkSecret, time.Now()).body, `"from_database":true`)
		}
	}
	require.NotEmpty(t, theirs)
	require.Equal(t, order, a.loggedTransactions(), "commit order, and nothing from before the first start")
	alerts := a.alerts()
	assert.Empty(t, alerts[created.ID])
	assert.Len(t, alerts[above], rises)
	for id, row := range final {
		want := balance.Figures{
			Balance: row["balance"], CreditBalance: row["credit_balance"], DebitBalance: row["debit_balance"], InflightBalance: row["inflight_balance"],
			InflightCreditBalance: row["inflight_credit_balance"], InflightDebitBalance: row["inflight_debit_balance"],
		}
		assert.Equal(t, want, get[balance.View](a, "/v1/balances/"+id).Figures, id)
	}

	a.waitUntilIdle("global")
	exact, types := map[string]string{}, map[string]bool{}
	for _, request := range receiver.Requests() {
		eventType, text := request.Event()
		var data map[string]json.RawMessage
		require.NoError(t, json.Unmarshal([]byte(text), &data))
		types[eventType] = true
		if !strings.HasPrefix(eventType, "transaction.") {
			continue
		}
		id := strings.Trim(string(data["transaction_id"]), `"`)
		exact[id] = string(data["precise_amount"])
		assert.Subset(t, slices.Collect(maps.Keys(data)), slices.Collect(maps.Keys(theirs[id])), "a receiver finds every key of Blnk's own webhook")
	}
	assert.Equal(t, owed, exact)
	assert.True(t, types["balance.created"])
	assert.False(t, types["balance.updated"] || types["transaction.queued"])

	report := a.checkBlnk(0)
	assert.Equal(t, [2]int{len(owed), len(final)}, [2]int{report.Transactions, report.Balances})
	assert.NotContains(t, a.stderr.String(), scratchdb.Password)
}

func TestOnlyCommittedStatesOfABalanceAreEvents(t *testing.T) {
	t.Parallel()
	pg := blnkWithAccounts(t)
	a := serve(t, env{"BLNK_DATABASE_URL": pg.URL}).withoutDeduplication()
	a.waitUntilRead()
	negative := a.createMonitor(monitorBody("a", "<", "0", ""))
	opening := len(a.logged("balance.updated"))

	pg.Exec("SELECT blnk.pay('out', 'a', 'b', 500); SELECT blnk.pay('back', 'b', 'a', 700)")
	pg.Exec("BEGIN; SELECT blnk.pay('undone', 'a', 'b', 900); ROLLBACK")
	// A value this large is stored apart, and is left out of later updates.
	pg.Exec(`UPDATE blnk.balances SET meta_data = (SELECT jsonb_object_agg(n, md5(n::text)) FROM generate_series(1, 2000) n);
		UPDATE blnk.transactions SET meta_data = '{"note": 1}'`)
	a.waitUntilRead()
	a.kill()
	pg.Exec(`UPDATE blnk.balances SET identity_id = 'idt_1'`)
	a.start().requireSameAsBlnk(pg)
	assert.Len(t, a.logged("balance.updated"), opening+2, "one for each balance, and none for an update that changes no figure")
	assert.Empty(t, a.alerts())

	pg.Exec("SELECT blnk.pay('exact', 'a', 'b', 123456789012345678901234567891)")
	a.requireSameAsBlnk(pg)
	assert.Equal(t, []string{"-123456789012345678901234567691"}, a.alerts()[negative])
	assert.Contains(t, string(a.logged("transaction.applied")[2].Event.Data), `"amount":1234567890123456789012345678.91,`)
}

func TestATransactionWithHugeMetaDataIsSentWithoutItAndReported(t *testing.T) {
	t.Parallel()
	pg := blnkWithAccounts(t)
	a := serve(t, env{"BLNK_DATABASE_URL": pg.URL})
	pg.Exec(`INSERT INTO blnk.transactions (transaction_id, source, destination, amount, precise_amount, meta_data)
		VALUES ('huge', 'a', 'b', 0, 0, jsonb_build_object('text', repeat('x', 2000000)))`)
	payEach(pg, 1, 1)
	a.requireSameAsBlnk(pg)
	assert.Contains(t, string(a.logged("transaction.applied")[0].Event.Data), `"omitted":["description","meta_data"]`)
	assert.Contains(t, a.run("", "status").stdout, `("huge") was sent without its meta_data`)
}

func TestOneCommitThatIsLargerThanMemoryAllowsGivesEachBalancesLastState(t *testing.T) {
	t.Parallel()
	const balances = 25_000 // more than fit in memory, so that they go through the temporary file
	pg := testbed.StartBlnkDatabase(t)
	a := serveUnderLoad(t, env{"BLNK_DATABASE_URL": pg.URL, "SYNC": "2m"}).withoutDeduplication()
	pg.Exec(`INSERT INTO blnk.balances (balance_id, balance) SELECT 'bln_' || n, -1 FROM generate_series(1, %d) n;
		UPDATE blnk.balances SET balance = id, credit_balance = id, version = 1`, balances)
	testbed.Eventually(t, "the commit to be under way", func() bool { return get[operations.Status](a, "/v1/status").Log.Events > 0 })
	a.kill()
	a.start().waitUntilRead()

	entries := a.logged("balance.*")
	require.Len(t, entries, balances)
	for _, entry := range entries {
		var data struct {
			ID      string `json:"balance_id"`
			Balance int
		}
		require.NoError(t, json.Unmarshal(entry.Event.Data, &data))
		require.Equal(t, "balance.created "+data.ID, fmt.Sprint(entry.Event.Type, " bln_", data.Balance))
	}
	assert.Equal(t, balances, a.checkBlnk(0).Balances)
}

func TestTheSlotAdvancesWhileOnlyAnotherDatabaseIsBusyAndOneCommandRemovesIt(t *testing.T) {
	t.Parallel()
	pg := blnkWithAccounts(t)
	pg.Exec("CREATE DATABASE other")
	other := *pg
	other.URL = pg.Server.URL("postgres", "other")
	a := serve(t, env{"BLNK_DATABASE_URL": pg.URL, "BLNK_SECRET": testbed.BlnkSecret})
	end := other.Query("CREATE TABLE busy AS SELECT md5(n::text) FROM generate_series(1, 100000) n; SELECT pg_current_wal_lsn()")[0]
	testbed.Eventually(t, "the slot to advance", func() bool {
		return pg.Query("SELECT confirmed_flush_lsn >= '%s' FROM pg_replication_slots", end)[0] == "t"
	})
	assert.Positive(t, a.metric(`ledgerhook_source_held_wal_bytes{source="blnk"}`))
	assert.Less(t, a.metric(`ledgerhook_source_lag_seconds{source="blnk"}`), testbed.Timeout.Seconds())
	assert.Regexp(t, `blnk +running +\S+ +[\d.]+ MiB`, a.run("", "status").stdout)
	_, key := a.createKey("acme")
	assert.NotContains(t, a.call(http.MethodGet, "/v1/status", "", "Authorization", "Bearer "+key).body, "sources")
	assert.NotContains(t, a.visit(t, a.link("acme", key, false)).get("/endpoints").body, "Blnk's database")
	operator := newVisitor(t, a.env["URL"], a.client.Transport)
	require.Equal(t, http.StatusOK, operator.post("/sign-in", "key", apiKey).status)
	assert.Contains(t, operator.get("/endpoints").body, "Blnk's database")

	refused := a.run("", "blnk", "disconnect")
	assert.Equal(t, 1, refused.code)
	assert.Contains(t, refused.stderr, "a ledger-source service is at work")
	a.kill()
	assert.Equal(t, 1, command(t, env{"BLNK_DATABASE_URL": pg.URL, "NATS_LISTEN": "no address"}, "", "blnk", "disconnect").code)
	assert.Len(t, pg.Query("SELECT slot_name FROM pg_replication_slots"), 1, "a mistake in the settings removes nothing")
	removed := a.run("", "blnk", "disconnect")
	require.Zero(t, removed.code, removed.stderr)
	assert.Empty(t, pg.Query("SELECT slot_name FROM pg_replication_slots UNION ALL SELECT pubname FROM pg_publication"))

	// Webhooks are stored again, and connecting once more sends only what they did not bring.
	delete(a.env, "BLNK_DATABASE_URL")
	a.start().withoutDeduplication().waitForSource("be disconnected", func(s source.Status) bool { return s.State == source.Disconnected })
	payEach(pg, 1, 2)
	require.Equal(t, http.StatusOK, a.fromBlnk(webhookOfPayment(1), testbed.BlnkSecret, time.Now()).status)
	require.Equal(t, []string{"txn_1"}, a.loggedTransactions())
	a.stop()
	a.env["BLNK_DATABASE_URL"] = pg.URL
	a.start().requireSameAsBlnk(pg)
}

// webhookOfPayment is Blnk's webhook about one of payEach's payments.
func webhookOfPayment(n int) string {
	return fmt.Sprintf(`{"event":"transaction.applied","data":{"transaction_id":"txn_%d","source":"a","destination":"b",`+
		`"precise_amount":1,"precision":100,"currency":"USD","status":"APPLIED"}}`, n)
}

func TestRowsWithNullColumnsAreSentWithTheAmountsThatTheyHave(t *testing.T) {
	t.Parallel()
	pg := blnkWithAccounts(t)
	pg.Exec("UPDATE blnk.balances SET version = NULL, balance = 5")
	a := serve(t, env{"BLNK_DATABASE_URL": pg.URL})
	pg.Exec(`INSERT INTO blnk.transactions (transaction_id, source, destination, amount, precise_amount, precision) VALUES
		('1', 'a', 'b', 10.50, 1050, NULL), ('2', 'a', 'b', NULL, 10, 0), ('3', 'a', 'b', NULL, 1, 3), ('4', 'a', 'b', NULL, NULL, NULL)`)
	pg.Exec("UPDATE blnk.balances SET balance = 6 WHERE balance_id = 'a'")
	a.requireSameAsBlnk(pg)
	for i, want := range []string{"10.5", "10", "0.3333333333333333", "null"} {
		assert.Contains(t, a.loggedData("transaction.applied")[i], `"amount":`+want+",")
	}
	assert.Empty(t, get[balance.View](a, "/v1/balances/a").Warnings, "a precision that is not known conflicts with no other")
}

func TestABalanceThatIsDeletedAndMadeAgainHasItsNewFigures(t *testing.T) {
	t.Parallel()
	pg := blnkWithAccounts(t)
	payEach(pg, 1, 3)
	a := serve(t, env{"BLNK_DATABASE_URL": pg.URL})
	a.waitUntilRead()
	a.waitUntilFolded()
	pg.Exec("TRUNCATE blnk.balances; INSERT INTO blnk.balances (balance_id) VALUES ('a'), ('b')")
	payEach(pg, 4, 4)
	a.waitUntilRead()
	assert.Equal(t, []string{"-1", "1"}, []string{a.balance("a"), a.balance("b")})
}

func TestWhatWebhooksBroughtWhileTheSettingWasRemovedIsNotSentAgain(t *testing.T) {
	t.Parallel()
	pg := blnkWithAccounts(t)
	a := serve(t, env{"BLNK_DATABASE_URL": pg.URL, "BLNK_SECRET": testbed.BlnkSecret}).withoutDeduplication()
	a.waitUntilRead()
	a.stop()
	delete(a.env, "BLNK_DATABASE_URL")
	a.start()
	pg.Exec("INSERT INTO blnk.balances (balance_id) VALUES ('c'), ('d'); UPDATE blnk.balances SET balance = 7 WHERE balance_id = 'c'")
	payEach(pg, 1, 2)
	for _, body := range []string{webhookOfPayment(1), `{"event":"balance.created","data":{"balance_id":"c","balance":0}}`} {
		require.Equal(t, http.StatusOK, a.fromBlnk(body, testbed.BlnkSecret, time.Now()).status)
	}
	a.waitUntilFolded()
	a.stop()
	a.env["BLNK_DATABASE_URL"] = pg.URL
	a.start().requireSameAsBlnk(pg)
	assert.Len(t, a.logged("balance.created"), 2, "one for c and one for d")
}
