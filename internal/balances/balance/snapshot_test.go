package balance_test

import (
	"fmt"
	"math/big"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
)

func TestASnapshotOpensABalanceOlderThanTheLog(t *testing.T) {
	t.Parallel()
	l := newLedger(t)
	l.fold(t, txn("applied", "1", "", "a", "b", 5, 1), txn("applied", "2", "old", "a", "b", 10, 2))
	_, err := l.store.View(t.Context(), l.tenant, "a")
	require.ErrorContains(t, err, "waiting for the balance's opening values")

	// Without as_of, it has all that came before it in the log.
	l.fold(t, `balance.snapshot {"balance_id":"a","balance":"1000","inflight_balance":-90,"holds":["old"]}`)
	assert.Equal(t, "1000 -90", l.short(t, "a"))
	l.fold(t, txn("applied", "3", "old", "a", "b", 60, 3), txn("applied", "1", "", "a", "b", 5, 1), `balance.created {"balance_id":"a","balance":7}`)
	assert.Equal(t, "940 -30", l.short(t, "a"))
	l.fold(t, txn("void", "4", "old", "a", "b", 30, 4))
	assert.Equal(t, "940 0", l.short(t, "a"))
	l.fold(t, txn("inflight", "old", "", "a", "b", 100, 0))
	assert.Equal(t, "940 0", l.short(t, "a"), "the hold's own event, late, changes nothing")
}

func TestASnapshotHasOnlyWhatCanHaveBeenAppliedByItsTime(t *testing.T) {
	t.Parallel()
	l := newLedger(t)
	debit := func(id, times string) string {
		return `transaction.applied {"transaction_id":"` + id + `","source":"a","precise_amount":400,` + times + `}`
	}
	reasons := l.fold(t, fmt.Sprintf(`balance.snapshot {"balance_id":"a","balance":1000,"as_of":%q}`, at(5)),
		debit("scheduled", fmt.Sprintf(`"created_at":%q,"scheduled_for":%q`, at(1), at(9))),
		debit("earlier", fmt.Sprintf(`"created_at":%q,"scheduled_for":"0001-01-01T00:00:00Z"`, at(1))),
		debit("no zone", `"created_at":"2026-01-01T00:01:00"`),
		debit("due in no zone", fmt.Sprintf(`"created_at":%q,"scheduled_for":"2026-01-01T00:09:00"`, at(1))))
	assert.Equal(t, "600 0", l.short(t, "a"))
	require.Len(t, reasons, 2)
	assert.Contains(t, reasons[0], "created_at or scheduled_for:")

	l.nextTenant()
	reasons = l.fold(t, `balance.created {"balance_id":"a","balance":1000}`, debit("no zone", `"created_at":"2026-01-01T00:01:00"`),
		fmt.Sprintf(`balance.snapshot {"balance_id":"a","balance":600,"as_of":%q}`, at(5)))
	assert.Equal(t, "600 0", l.short(t, "a"))
	require.Len(t, reasons, 1)
	assert.Contains(t, reasons[0], "whose own time cannot be read")
}

func TestALongerHorizonDoesNotBringBackWhatAShorterOneDropped(t *testing.T) {
	t.Parallel()
	l := newLedger(t)
	l.horizon = time.Second
	snapshot := fmt.Sprintf(`balance.snapshot {"balance_id":"a","balance":1000,"as_of":%q}`, time.Now().Add(-time.Minute).Format(time.RFC3339))
	l.fold(t, `balance.created {"balance_id":"a","balance":1000}`, `transaction.applied {"source":"a","precise_amount":400}`)
	l.horizon, l.ahead = time.Hour, 3*time.Second
	assert.Equal(t, []string{"as_of: is too far back to add the transactions since; take a newer snapshot"}, l.fold(t, snapshot))
	assert.Equal(t, "600 0", l.short(t, "a"))
}

func TestABalanceThatAFloatHasRoundedIsRefused(t *testing.T) {
	t.Parallel()
	_, err := balance.Read(new(ledger).entry(`balance.snapshot {"balance_id":"a","balance":1.2345678901234568e+21}`))
	require.ErrorContains(t, err, "balance: has been rounded")
}

func TestABalanceThatIsUpdatedFollowsOnlyItsNewestUpdate(t *testing.T) {
	t.Parallel()
	l := newLedger(t)
	reasons := l.fold(t,
		`balance.updated {"balance_id":"a","balance":50,"version":10}`, txn("applied", "1", "", "a", "b", 5, 1),
		`balance.updated {"balance_id":"a","balance":70,"version":"9"}`, `balance.created {"balance_id":"a","balance":1}`,
		`balance.created {"balance_id":"b"}`, `balance.snapshot {"balance_id":"a","balance":2}`)
	assert.Equal(t, []string{"the balance follows balance.updated alone; publish one of those instead"}, reasons)
	assert.Equal(t, "50 0", l.short(t, "a"))
	assert.Equal(t, "5 0", l.short(t, "b"))
}

func TestASnapshotFromTheFutureIsRefused(t *testing.T) {
	t.Parallel()
	read := func(ahead time.Duration) error {
		_, err := balance.Read(new(ledger).entry(fmt.Sprintf(`balance.snapshot {"balance_id":"a","as_of":%q}`, time.Now().Add(ahead).Format(time.RFC3339))))
		return err
	}
	require.NoError(t, read(time.Minute))
	require.ErrorContains(t, read(time.Hour), "check its time zone")
}

func TestAfterAGapABalanceWaitsForAnEventThatItWouldTake(t *testing.T) {
	t.Parallel()
	head := balance.Head{Gap: 9}
	assert.Contains(t, head.Waiting(&balance.Balance{Opened: 1}), "waiting for balance.snapshot")
	assert.Contains(t, head.Waiting(&balance.Balance{Opened: 1, Version: big.NewInt(1)}), "waiting for balance.updated")
}
