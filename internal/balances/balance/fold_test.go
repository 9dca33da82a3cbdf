package balance_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

func TestTheLargestHoldStillFitsItsRecord(t *testing.T) {
	t.Parallel()
	l := newLedger(t)
	const longest = 256
	require.Error(t, balance.CheckID(strings.Repeat("x", longest+1)))
	from, to, units := strings.Repeat(`"`, longest), strings.Repeat(`\`, longest), strings.Repeat("9", 997)
	for _, claims := range []int{200, 201} {
		l.nextTenant()
		lines := []string{fmt.Sprintf(`balance.created {"balance_id":%q}`, from)}
		for i := range claims {
			lines = append(lines, txn("applied", fmt.Sprint(i), "h", "", "", units, 2))
		}
		reasons := l.fold(t, append(lines, txn("inflight", "h", "", from, to, units+"000", 1))...)
		assert.Len(t, reasons, claims-200)
		assert.Equal(t, claims > 200, l.figures(t, from).Balance == "0")
	}
}

func TestNoMoreIsReleasedThanWasHeld(t *testing.T) {
	t.Parallel()
	l := newLedger(t)
	l.fold(t, `balance.created {"balance_id":"a"}`,
		txn("inflight", "h", "", "a", "b", 50, 1), txn("applied", "c", "h", "a", "b", 20, 2), txn("void", "v", "h", "", "", 50, 3))
	assert.Equal(t, "-20 0", l.short(t, "a"))
}

func TestOnlyOpenHoldsOutliveTheHorizon(t *testing.T) {
	t.Parallel()
	l := newLedger(t)
	l.fold(t, `balance.created {"balance_id":"a"}`, txn("inflight", "open", "", "a", "b", 50, 1), txn("applied", "p", "queued", "a", "b", 1, 1),
		txn("inflight", "closed", "", "a", "b", 5, 1), txn("void", "v", "closed", "", "", 5, 1))
	l.ahead = 2 * l.horizon
	reasons := l.fold(t, txn("inflight", "open", "", "a", "b", 50, 1), txn("applied", "c", "open", "", "", 50, 2),
		`balance.snapshot {"balance_id":"a","as_of":"2020-01-01T00:00:00Z"}`)
	assert.Equal(t, "-51 0", l.short(t, "a"))
	assert.Contains(t, reasons[0], "too far back")
}

func TestOfTwoFoldsOnlyTheFirstToCommitCounts(t *testing.T) {
	t.Parallel()
	l := newLedger(t)
	l.fold(t, `balance.created {"balance_id":"a"}`)
	late := l.verified(t)
	require.NoError(t, late.Load(t.Context(), openIndex(t, "", 0), ignore))
	fact, err := balance.Read(l.entry(txn("applied", "1", "", "a", "b", 5, 1)))
	require.NoError(t, err)
	_, reason := late.Apply(t.Context(), fact)
	require.NoError(t, reason)

	l.fold(t, txn("applied", "2", "", "a", "b", 1, 1))
	require.ErrorIs(t, late.Commit(t.Context(), 2, time.Now(), nil), store.ErrConflict)
	assert.Equal(t, "-1 0", l.short(t, "a"))
}
