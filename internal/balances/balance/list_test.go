package balance_test

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/streams"
)

func listAll(t *testing.T, l *ledger, limit int) (ids []string, last balance.Listing) {
	t.Helper()
	for more := true; more; more = last.Next != "" {
		var err error
		last, err = l.store.List(l.ctx, "t", last.Next, limit)
		require.NoError(t, err)
		require.LessOrEqual(t, len(last.Data), limit)
		for _, view := range last.Data {
			ids = append(ids, view.ID)
		}
	}
	return ids, last
}

// openShuffled opens n balances in a random order, and returns their ids in order.
func openShuffled(t *testing.T, l *ledger, n int) (ids []string) {
	t.Helper()
	var lines []string
	for i, shuffled := range rand.New(rand.NewPCG(1, 2)).Perm(n) {
		ids = append(ids, fmt.Sprintf("b%03d", i))
		lines = append(lines, fmt.Sprintf(`balance.created {"balance_id":"b%03d"}`, shuffled))
	}
	require.Empty(t, l.fold(t, lines...))
	return ids
}

func TestPagesOfAnySizeListEachOfATenantsBalancesOnce(t *testing.T) {
	t.Parallel()
	l := newLedger(t)
	want := openShuffled(t, l, 12)
	require.Empty(t, l.fold(t,
		`balance.snapshot {"balance_id":"b003","balance":5,"credit_balance":5,"debit_balance":0}`,
		`transaction.applied {"transaction_id":"x","source":"unopened","destination":"b004","precise_amount":7}`))
	l.nextTenant()
	l.fold(t, `balance.created {"balance_id":"of-another-tenant"}`)
	earlier := `{"v":1,"record":{"values":[0,0,0,0,0,0],"opened":1}}`
	_, err := l.stream.Swap(l.ctx, &nats.Msg{Subject: streams.BalanceSubject("0.balance.earlier"), Data: []byte(earlier)}, 0)
	require.NoError(t, err)
	fold, err := l.store.Begin(l.ctx, l.horizon)
	require.NoError(t, err)
	require.NoError(t, fold.Load(l.ctx, l.index, ignore))
	_, err = l.foldOn(t, fold, `balance.created {"balance_id":"one-more"}`)
	require.NoError(t, err)

	for _, limit := range []int{1, 5, 6, 12, 13} {
		ids, last := listAll(t, l, limit)
		assert.Equal(t, want, ids, limit)
		assert.Equal(t, 1, last.Waiting)
		assert.Equal(t, 1, last.Unnamed)
	}
}

func TestAListMissesNoBalanceThatChangesMeanwhile(t *testing.T) {
	t.Parallel()
	l := newLedger(t)
	want := openShuffled(t, l, 80)
	done := make(chan struct{})
	go func() {
		defer close(done)
		for round := range 10 {
			var lines []string
			for i := 0; i < len(want); i += 2 {
				lines = append(lines, fmt.Sprintf(`transaction.applied {"transaction_id":"%d-%d","source":%q,"destination":%q,"precise_amount":1}`, round, i, want[i], want[i+1]))
			}
			_, err := l.tryToFold(t, lines...)
			assert.NoError(t, err)
		}
	}()
	defer func() { <-done }()
	for changing := true; changing; {
		select {
		case <-done:
			changing = false
		default:
		}
		ids, _ := listAll(t, l, 100)
		require.Equal(t, want, ids)
	}
}
