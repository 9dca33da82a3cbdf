package balance_test

import (
	"encoding/json"
	"fmt"
	"math/big"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/platform/rawjson"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

func recorded(t *testing.T, name string) (lines []string) {
	t.Helper()
	for _, body := range testbed.ReadLines[json.RawMessage](t, name) {
		eventType, data := testbed.Request{Body: string(body)}.Event()
		lines = append(lines, eventType+" "+data)
	}
	return lines
}

func TestAQueuedHoldIsReleasedThroughItsQueuedRowInEitherOrder(t *testing.T) {
	t.Parallel()
	l := newLedger(t)
	for name, want := range map[string]string{"expires": "0 0", "bulk-void": "0 0", "bulk-commit": "-500 0"} {
		lines := recorded(t, "blnk/holds/"+name+".jsonl")
		source, _ := rawjson.Text(rawjson.Field([]byte(lines[2][len("transaction.inflight "):]), "source"))
		for _, order := range [][]int{{0, 1, 2, 3}, {0, 1, 3, 2}} {
			l.nextTenant()
			for _, i := range order {
				require.Empty(t, l.fold(t, lines[i]))
			}
			assert.Equal(t, want, l.short(t, source), "%s in the order %v", name, order)
		}
	}
}

func TestTheLegsOfASplitAreReleasedEachByItself(t *testing.T) {
	t.Parallel()
	l := newLedger(t)
	l.fold(t, `balance.created {"balance_id":"a"}`, `balance.created {"balance_id":"b"}`, `balance.created {"balance_id":"c"}`,
		txn("inflight", "leg1", "q", "a", "b", 30, 1), txn("inflight", "leg2", "q", "a", "c", 70, 1), txn("void", "v", "q", "a", "c", 70, 2))
	assert.Equal(t, []string{"0 -30", "0 30", "0 0"}, []string{l.short(t, "a"), l.short(t, "b"), l.short(t, "c")})
}

func TestAHoldThatItsParentReleasedDoesNotOutliveTheHorizon(t *testing.T) {
	t.Parallel()
	l := newLedger(t)
	l.fold(t, `balance.created {"balance_id":"a"}`, txn("inflight", "h", "q", "a", "b", 50, 1))
	l.fold(t, txn("void", "v", "q", "a", "b", 50, 2))
	head, err := l.store.Head(t.Context())
	require.NoError(t, err)
	assert.Zero(t, head.Packs.Open)
	l.ahead = 2 * l.horizon
	l.fold(t, txn("inflight", "h", "q", "a", "b", 50, 1))
	assert.Equal(t, "0 -50", l.short(t, "a"), "beyond the horizon, it is a new hold")
}

func TestTheWebhooksOfARecordedRunGiveBlnksBalancesOrAWarning(t *testing.T) {
	t.Parallel()
	l := newLedger(t)
	l.source = eventlog.BlnkSource
	for batch := range slices.Chunk(recorded(t, "blnk/database/webhooks.jsonl"), 100) {
		require.Empty(t, l.fold(t, batch...))
	}
	final := testbed.FinalBlnkBalances(testbed.BlnkCommits(t))
	require.Len(t, final, 51)
	for id, row := range final {
		view := l.view(t, id)
		if strings.Contains(fmt.Sprint(view.Warnings), "may have been rounded") {
			assert.Equal(t, "ETH", view.Currency, "only amounts with 18 places are in doubt")
			continue
		}
		assert.Equal(t, []string{row["balance"], row["credit_balance"], row["inflight_balance"]}, []string{view.Balance, view.CreditBalance, view.InflightBalance}, id)
	}
}

func TestARateIsAppliedAsBlnkAppliesItOrReported(t *testing.T) {
	t.Parallel()
	l := newLedger(t)
	for _, c := range []struct{ source, kind, rate, want, warning string }{
		{"blnk", "applied", "0.5", "5000 0", ""},
		{"blnk", "applied", `"2"`, "20000 0", ""},
		{"blnk", "applied", "1.0", "10000 0", ""},
		{"blnk", "applied", "0", "10000 0", ""},
		{"blnk", "applied", "null", "10000 0", ""},
		{"blnk", "applied", "0.7", "6999 0", "cut to 6999"},
		{"blnk", "applied", "0.33333", "3333 0", "cut to 3333"},
		{"blnk", "applied", "-1", "10000 0", "out of range"},
		{"blnk", "applied", `"half"`, "10000 0", "not a decimal number"},
		{"blnk", "inflight", "0.5", "0 10000", "not applied to a hold"},
		{"own", "applied", "0.5", "10000 0", "was not applied"},
	} {
		l.nextTenant()
		l.source = c.source
		l.fold(t, `balance.created {"balance_id":"usd","currency":"USD"}`, `balance.created {"balance_id":"b"}`,
			fmt.Sprintf(`transaction.%s {"transaction_id":"1","source":"usd","destination":"b","precise_amount":10000,"currency":"USD","rate":%s}`, c.kind, c.rate))
		assert.Equal(t, c.want, l.short(t, "b"), c)
		assert.Contains(t, []string{"-10000 0", "0 -10000"}, l.short(t, "usd"))
		if c.warning == "" {
			assert.Empty(t, l.warnings, c)
		} else if assert.Len(t, l.warnings, 1, c) {
			assert.Contains(t, l.warnings[0], c.warning)
			assert.Len(t, l.view(t, "b").Warnings, 1)
		}
	}
}

func TestACommitIsCreditedWithoutItsRateInEitherOrder(t *testing.T) {
	t.Parallel()
	l := newLedger(t)
	l.source = eventlog.BlnkSource
	hold := txn("inflight", "h", "q", "a", "b", 100, 1)
	for _, parent := range []string{"h", "q"} {
		commit := `transaction.applied {"transaction_id":"c","parent_transaction":"` + parent + `","source":"a","destination":"b","precise_amount":100,"rate":3}`
		for _, order := range [][]string{{hold, commit}, {commit, hold}} {
			l.nextTenant()
			l.fold(t, append(order, `balance.created {"balance_id":"b"}`)...)
			assert.Equal(t, "100 0", l.short(t, "b"), order)
		}
	}
}

func TestAnAmountThatMayHaveBeenRoundedIsCountedAndReported(t *testing.T) {
	t.Parallel()
	l := newLedger(t)
	for _, c := range []struct {
		source, members string
		doubtful        bool
	}{
		{"blnk", `"precise_amount":637831257272814300`, true},
		{"blnk", `"precise_amount":637831257272814404`, false},
		{"blnk", `"precise_amount":637831257272814300,"amount_string":"6378312572728144.04","precision":100`, false},
		{"blnk", `"precise_amount":12345678901234568,"amount_string":"0.0123456789012346","precision":1e18`, true},
		{"blnk", `"precise_amount":1000000000000000051,"amount_string":"1.0000000000000001","precision":1e18`, false},
		{"blnk", `"precise_amount":9007199254740991`, false},
		{"own", `"precise_amount":637831257272814300`, true},
		{"own", `"precise_amount":"637831257272814300"`, false},
		{"own", `"precise_amount":5000000000000000000`, false},
		{"own", `"amount":1234567890123456.8,"precision":100`, true},
		{"own", `"amount":19.99,"precision":100`, false},
	} {
		l.nextTenant()
		l.source = c.source
		require.Empty(t, l.fold(t, `balance.created {"balance_id":"a"}`, `transaction.applied {"destination":"a",`+c.members+`}`))
		assert.NotEqual(t, "0", l.figures(t, "a").Balance)
		assert.Equal(t, c.doubtful, len(l.warnings) == 1, c)
		assert.Equal(t, c.doubtful, len(l.view(t, "a").Warnings) == 1, c)

		l.fold(t, `balance.snapshot {"balance_id":"a","balance":1}`)
		assert.Empty(t, l.view(t, "a").Warnings, "a snapshot ends the doubt")
	}
}

func TestABalanceHasTheUnitOfItsEventsAndReportsASecondOne(t *testing.T) {
	t.Parallel()
	l := newLedger(t)
	pay := func(currency string, precision int) string {
		return fmt.Sprintf(`transaction.applied {"destination":"a","precise_amount":1,"currency":%q,"precision":%d}`, currency, precision)
	}
	l.fold(t, `balance.created {"balance_id":"a","currency":"USD"}`, pay("usd", 100))
	assert.Equal(t, balance.Unit{Currency: "USD", Precision: big.NewInt(100)}, l.view(t, "a").Unit)
	assert.Empty(t, l.warnings)

	l.fold(t, pay("EUR", 100), pay("USD", 1000), pay("EUR", 1000))
	require.Len(t, l.warnings, 2, "each is reported once")
	assert.Contains(t, l.warnings[0], "USD and in EUR")
	assert.Contains(t, l.warnings[1], "100 and 1000")
	assert.Equal(t, balance.Unit{Currency: "USD", Precision: big.NewInt(100)}, l.view(t, "a").Unit)
	assert.Len(t, l.view(t, "a").Warnings, 2)
	assert.Equal(t, "4 0", l.short(t, "a"))

	l.nextTenant()
	l.fold(t, pay("EUR", 100), `balance.created {"balance_id":"a","currency":"USD"}`)
	assert.Equal(t, "USD", l.view(t, "a").Currency, "the balance's own event wins")
	assert.Len(t, l.warnings, 1)
}

func TestABalanceFromTheDatabaseFollowsTheNewestGeneration(t *testing.T) {
	t.Parallel()
	l := newLedger(t)
	give := func(generation int64, line string) string {
		l.generation = generation
		require.Empty(t, l.fold(t, line))
		return l.short(t, "a")
	}
	updated := func(figure, version int) string {
		return fmt.Sprintf(`balance.updated {"balance_id":"a","balance":%d,"version":%d}`, figure, version)
	}
	assert.Equal(t, "0 0", give(5, `balance.created {"balance_id":"a","version":1}`))
	assert.Equal(t, "0 0", give(5, txn("applied", "1", "", "a", "b", 5, 1)), "its transactions move nothing")
	assert.Equal(t, "10 0", give(5, updated(10, 8)))
	assert.Equal(t, "10 0", give(5, updated(9, 7)))
	assert.Equal(t, "11 0", give(5, updated(11, 8)), "a correction by hand keeps the version")
	assert.Equal(t, "3 0", give(6, updated(3, 2)), "a restored database has lower versions")
	assert.Equal(t, "3 0", give(5, updated(12, 9)))

	assert.Equal(t, "3 0", give(0, txn("applied", "2", "", "a", "b", 1, 1)))
	require.Len(t, l.warnings, 1)
	assert.Contains(t, l.warnings[0], "publish a balance.snapshot")
	assert.Equal(t, "2 0", give(0, `balance.snapshot {"balance_id":"a","balance":2}`))
	assert.Equal(t, "1 0", give(0, txn("applied", "3", "", "a", "b", 1, 1)))
}
