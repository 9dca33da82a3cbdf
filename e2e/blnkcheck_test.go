package e2e

import (
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/balances/monitor"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

func TestBlnkCheckFindsWhatWebhooksLostOrAlteredAndRepairsWhatItCan(t *testing.T) {
	t.Parallel()
	pg, receiver := blnkWithAccounts(t), testbed.NewReceiver(t, nil)
	a := serve(t, env{"BLNK_SECRET": testbed.BlnkSecret, "WEBHOOK_URL": receiver.URL})
	a.env["BLNK_DATABASE_URL"] = pg.URL // for the commands only
	a.open("a", 0)
	a.open("b", 0)
	payEach(pg, 1, 4)
	send := func(body string) {
		require.Equal(t, http.StatusOK, a.fromBlnk(body, testbed.BlnkSecret, time.Now()).status)
	}
	for _, n := range []int{2, 1, 4} {
		send(webhookOfPayment(n))
	}
	found := a.run("", "blnk", "check")
	assert.Equal(t, 1, found.code)
	assert.Contains(t, found.stdout, "not in the log: 1\n  txn_3 (APPLIED)")
	assert.Contains(t, found.stdout, "b: balance is 4 in Blnk and 3 in Ledgerhook")
	assert.Len(t, a.loggedTransactions(), 3, "without --repair nothing is published")

	assert.Equal(t, 1, a.checkBlnk(0, "--repair").RepairedTransactions)
	receiver.WaitFor("txn_3")
	assert.Equal(t, "4", a.balance("b"))

	pg.Exec("SELECT blnk.pay('txn_5', 'a', 'b', 2)")
	send(webhookOfPayment(5))
	send(webhookOfPayment(6))
	report := a.checkBlnk(1, "--repair")
	assert.Equal(t, []string{"txn_6 (APPLIED)"}, report.Extra.Examples)
	require.Equal(t, 1, report.Different.Count)
	assert.Contains(t, report.Different.Examples[0], "txn_5")
	assert.Zero(t, report.Missing.Count)
}

func TestMovingFromWebhooksToTheDatabaseAndRepairingLosesNothing(t *testing.T) {
	t.Parallel()
	pg := blnkWithAccounts(t)
	pg.Exec(`INSERT INTO blnk.transactions (transaction_id, status, amount, created_at) VALUES ('old', 'REJECTED', 1, '2020-01-01')`)
	a := serve(t, env{"BLNK_SECRET": testbed.BlnkSecret})
	payEach(pg, 1, 2)
	a.fromBlnk(webhookOfPayment(1), testbed.BlnkSecret, time.Now())
	a.stop()
	a.env["BLNK_DATABASE_URL"] = pg.URL
	a.start()
	// The second was committed before the first start, and its webhook comes after it.
	require.Contains(t, a.fromBlnk(webhookOfPayment(2), testbed.BlnkSecret, time.Now()).body, "from_database")
	require.NotContains(t, a.fromBlnk(`{"event":"bulk_transaction.applied","data":{"batch_id":"1"}}`, testbed.BlnkSecret, time.Now()).body, "from_database")
	assert.Len(t, a.logged("bulk_transaction.applied"), 1)
	payEach(pg, 3, 3)

	assert.Equal(t, []string{"txn_2 (APPLIED)"}, a.checkBlnk(0, "--repair").Missing.Examples)
	assert.Equal(t, []string{"txn_1", "txn_3", "txn_2"}, a.loggedTransactions())
	assert.Equal(t, "3", a.balance("b"))
	assert.Zero(t, a.checkBlnk(0, "--since", "1h").Missing.Count)

	// A change that is hidden from the slot makes a balance differ.
	pg.Exec("ALTER TABLE blnk.balances ALTER credit_balance TYPE numeric(40) USING credit_balance + 5")
	assert.Equal(t, 2, a.checkBlnk(1).DifferentBalances.Count)
	assert.Equal(t, 2, a.checkBlnk(0, "--repair").RepairedBalances)
	assert.Zero(t, a.checkBlnk(0).DifferentBalances.Count)
}

func TestRefusalsAtIngestBlnkAreLoggedAndCounted(t *testing.T) {
	t.Parallel()
	a := serve(t, env{"BLNK_SECRET": testbed.BlnkSecret})
	for range 3 {
		require.Equal(t, http.StatusUnauthorized, a.fromBlnk(webhookOfPayment(1), "mistyped", time.Now()).status)
	}
	require.Equal(t, http.StatusBadRequest, a.fromBlnk(`{"event":"private words"}`, testbed.BlnkSecret, time.Now()).status)
	require.Equal(t, http.StatusOK, a.fromBlnk(webhookOfPayment(1), testbed.BlnkSecret, time.Now()).status)
	for reason, want := range map[string]float64{"signature": 3, "invalid": 1, "off": 0, "not_stored": 0} {
		assert.InDelta(t, want, a.metric(`ledgerhook_blnk_refusals_total{reason="`+reason+`"}`), 0, reason)
	}
	a.waitForLog(`"reason":"invalid"`)
	assert.Equal(t, 1, strings.Count(a.stderr.String(), "check that LEDGERHOOK_BLNK_SECRET is"), "a flood is logged once")
	assert.NotContains(t, a.stderr.String(), "private words")
}

func TestAMonitorOfADerivedBalanceIsCreatedWithAWarning(t *testing.T) {
	t.Parallel()
	a := serve(t, nil)
	warnings := func(id string) []string {
		a.waitUntilFolded()
		return decode[monitor.View](t, a.call(http.MethodPost, "/balance-monitors", monitorBody(id, "<", "5", "")), http.StatusCreated).Warnings
	}
	a.open("derived", 100)
	a.emit("balance.updated", `{"balance_id":"given","balance":100,"version":1}`)
	a.emit("balance.updated", `{"balance_id":"mills","balance":100,"version":1,"precision":1000}`)
	assert.Equal(t, []string{monitor.DerivedWarning}, warnings("derived"))
	a.waitForLog("states that the ledger never had")
	assert.Empty(t, warnings("given"))
	assert.Equal(t, []string{"the condition has the precision 100 and the balance's transactions have 1000; the threshold is 500 minor units"}, warnings("mills"))
}

func TestARepairAfterADisconnectSendsWhatWasNotRead(t *testing.T) {
	t.Parallel()
	for name, flags := range map[string][]string{"with the position": nil, "without it": {"--forget"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			pg := blnkWithAccounts(t)
			payEach(pg, 1, 1)
			a := serve(t, env{"BLNK_DATABASE_URL": pg.URL})
			want := []string{"txn_3"}
			if flags != nil {
				payEach(pg, 2, 2)
				want = []string{"txn_2", "txn_3"}
			}
			a.waitUntilRead()
			a.stop()
			pg.Exec("INSERT INTO blnk.transactions (transaction_id, status, amount) VALUES ('txn_3', 'REJECTED', 1)")
			require.Zero(t, a.run("", append([]string{"blnk", "disconnect"}, flags...)...).code)
			delete(a.env, "BLNK_DATABASE_URL")
			a.start()
			a.env["BLNK_DATABASE_URL"] = pg.URL
			a.checkBlnk(0, "--repair")
			assert.Equal(t, want, a.loggedTransactions())
		})
	}
}

func TestARowThatIsDatedAheadDoesNotMakeACheckSinceThenMissEarlierEvents(t *testing.T) {
	t.Parallel()
	pg := blnkWithAccounts(t)
	a := serve(t, env{"BLNK_DATABASE_URL": pg.URL}).withoutDeduplication()
	pg.Exec("INSERT INTO blnk.transactions (transaction_id, status, amount, created_at) VALUES ('ahead', 'REJECTED', 1, now() + '2 days')")
	payEach(pg, 1, 2)
	a.waitUntilRead()
	report := a.checkBlnk(0, "--repair", "--since", time.Now().Add(time.Hour).UTC().Format(time.RFC3339))
	assert.Zero(t, report.Missing.Count)
	assert.Equal(t, []string{"ahead", "txn_1", "txn_2"}, a.loggedTransactions())
}

func TestARepairWhileTheSourceIsStoppedRepeatsNothingAndLosesNothing(t *testing.T) {
	t.Parallel()
	// Each QUEUED row leaves a gap among the repaired ones, and the checkpoint keeps 1,000 gaps.
	for name, payments := range map[string]int{"a few": 3, "more than the checkpoint has gaps": 1100} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			pg := blnkWithAccounts(t)
			a := serve(t, env{"BLNK_DATABASE_URL": pg.URL, "SYNC": "2m"}).withoutDeduplication()
			a.waitUntilRead()
			a.stop()
			delete(a.env, "BLNK_DATABASE_URL")
			a.start()
			a.env["BLNK_DATABASE_URL"] = pg.URL
			pg.Exec("INSERT INTO blnk.balances (balance_id) VALUES ('new')")
			pg.Exec(`DO $$ BEGIN FOR n IN 1..%d LOOP INSERT INTO blnk.transactions (transaction_id, status) VALUES ('queued_' || n, 'QUEUED');
				PERFORM blnk.pay('txn_' || n, 'a', 'new', 1); END LOOP; END $$`, payments)
			require.Equal(t, payments, a.checkBlnk(0, "--repair").RepairedTransactions)
			a.stop()
			a.start().waitUntilRead()
			assert.Equal(t, payments, len(a.loggedTransactions()))
			assert.Len(t, a.logged("balance.created"), 1)
			assert.Equal(t, strconv.Itoa(payments), a.balance("new"))
		})
	}
}
