package balance_test

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/streams"
)

const leastBatch, leastPayload = 16, 64 << 10

// newTightLedger returns a ledger on a server with the lowest limits that Ledgerhook accepts.
func newTightLedger(t *testing.T) *ledger {
	t.Helper()
	n := testbed.NewNATS(t)
	n.Options.JetStreamLimits.MaxBatchSize, n.Options.MaxPayload = leastBatch, leastPayload
	n.Start()
	js := testbed.Connect(t, n.URL)
	_, err := streams.Ensure(t.Context(), js, streams.Settings{})
	require.NoError(t, err)
	l := ledgerOn(t, js)
	l.store = balance.NewStore(js) // with packs of the real size
	return l
}

// foldWithin folds the events, and commits whenever the Fold is full.
func (l *ledger) foldWithin(t *testing.T, messages int, lines []string) {
	t.Helper()
	l.maxCommit = messages
	require.Empty(t, l.fold(t, lines...))
	l.verified(t)
}

func snapshotListing(id string, holds int) string {
	names := make([]string, holds)
	for i := range names {
		names[i] = fmt.Sprintf(`"%d"`, i)
	}
	return fmt.Sprintf(`balance.snapshot {"balance_id":%q,"balance":7,"holds":[%s]}`, id, strings.Join(names, ","))
}

func TestCommitsFitTheLowestAtomicBatchLimit(t *testing.T) {
	t.Parallel()
	l := newTightLedger(t)
	random := rand.New(rand.NewPCG(1, 0))
	lines, paid := []string{`balance.created {"balance_id":"a"}`}, 0
	for i := range 50 {
		lines = append(lines, txn("inflight", fmt.Sprint("h", i), "bulk", "a", "b", 1, 1))
	}
	for i := range 300 {
		units := 1 + random.IntN(100)
		lines, paid = append(lines, txn("applied", fmt.Sprint("p", i), "", "a", fmt.Sprint("to", random.IntN(1000)), units, 2)), paid+units
	}
	// This one event changes all 50 holds.
	l.foldWithin(t, leastBatch, append(lines, txn("void", "v", "bulk", "a", "b", 50, 3)))
	assert.Equal(t, fmt.Sprint(-paid, " 0"), l.short(t, "a"))

	// No hold is open, so every pack goes once the horizon has passed.
	require.Positive(t, l.count(t, "0.pack.*"))
	l.ahead = 2 * l.horizon
	l.foldWithin(t, leastBatch, []string{`balance.created {"balance_id":"a"}`})
	assert.Zero(t, l.count(t, "0.pack.*"))
	head, err := l.store.Head(t.Context())
	require.NoError(t, err)
	assert.Zero(t, head.Packs.Open)
}

func TestALargeRecordAfterANearlyFullPackFitsTheLowestPayloadLimit(t *testing.T) {
	t.Parallel()
	l := newTightLedger(t)
	lines, units := []string{`balance.created {"balance_id":"a"}`}, strings.Repeat("9", 997)
	for i := range 60 {
		lines = append(lines, txn("applied", fmt.Sprint(i), "h", "", "", units, 2))
	}
	l.foldWithin(t, 1000, append(lines, txn("inflight", "h", "", "a", "b", units+"000", 1)))
	assert.Len(t, l.figures(t, "a").DebitBalance, 999)
}

func TestRecordsAndRequestsFitTheLowestPayloadLimit(t *testing.T) {
	t.Parallel()
	l := newTightLedger(t)
	reasons := l.fold(t, snapshotListing("fits", 1900), snapshotListing("large", 5000))
	assert.Equal(t, []string{"holds: the NATS server's max_payload leaves room for 1925; raise it, and rebuild the balances"}, reasons)
	assert.Equal(t, "7", l.figures(t, "fits").Balance)

	alerts := make([]balance.Alert, 200)
	for i := range alerts {
		e, err := event.New("test", fmt.Sprint(i), "balance.monitor", strings.Repeat("x", 10_000))
		require.NoError(t, err)
		alerts[i] = balance.Alert{Tenant: "t", Event: e}
	}
	fold, err := l.store.Begin(t.Context(), time.Hour)
	require.NoError(t, err)
	fold.LimitCommits(leastBatch)
	require.NoError(t, fold.Commit(t.Context(), 3, time.Now(), alerts[:30]))
	stored, err := fold.Outbox(t.Context())
	require.NoError(t, err)
	assert.Len(t, stored, 30)
	assert.True(t, fold.Full(200*10_000))
	err = fold.Commit(t.Context(), 4, time.Now(), alerts)
	require.ErrorIs(t, err, balance.ErrCommitTooLarge)
	assert.ErrorContains(t, err, "max_batch_size allows 16")
}

func TestBalancesThatAreTooLargeToReadAtOnceAreReadInParts(t *testing.T) {
	t.Parallel()
	l := newLedger(t)
	var snapshots, payments, ids []string
	for i := range 25 {
		id := fmt.Sprint("b", i)
		ids, snapshots = append(ids, id), append(snapshots, snapshotListing(id, 5000))
		payments = append(payments, txn("applied", "p"+id, "", "world", id, i, 1))
	}
	l.foldWithin(t, 1000, snapshots)
	l.foldWithin(t, 1000, payments)
	found, _, err := l.store.Get(t.Context(), l.tenant, ids...)
	require.NoError(t, err)
	for i, id := range ids {
		assert.Equal(t, fmt.Sprint(7+i), found[id].Values.Figures().Balance)
	}
}
