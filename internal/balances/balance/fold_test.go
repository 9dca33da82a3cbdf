package balance_test

import (
	"context"
	"errors"
	"fmt"
	"math/big"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/streams"
)

// A ledger folds events for one tenant at a time into a real store.
type ledger struct {
	ctx      context.Context //nolint:containedctx // the test's
	store    *balance.Store
	horizon  time.Duration
	tenant   string
	sequence uint64
	// source and generation are those of the next events.
	source     string
	generation int64
	// warnings are those of the last fold.
	warnings []string
}

func newLedger(t *testing.T) *ledger {
	t.Helper()
	return &ledger{ctx: t.Context(), store: balance.NewStore(testbed.Streams(t, streams.Settings{})), horizon: time.Hour, tenant: "t"}
}

func (l *ledger) nextTenant() { l.tenant = fmt.Sprint("t", l.sequence) }

// entry reads "type data", and gives each event an id of its own.
func (l *ledger) entry(line string) *eventlog.Entry {
	eventType, data, _ := strings.Cut(line, " ")
	l.sequence++
	return &eventlog.Entry{
		Event: event.Event{Source: l.source, Type: eventType, Data: []byte(data)}, Tenant: l.tenant, Sequence: l.sequence,
		WebhookID: fmt.Sprint(l.sequence), Stored: time.Now(), Generation: l.generation,
	}
}

// fold commits the events as one batch of a new Fold, as after a restart, and
// returns the reasons for those that were set aside.
func (l *ledger) fold(t require.TestingT, lines ...string) (reasons []string) {
	fold, err := l.store.Begin(l.ctx, l.horizon)
	require.NoError(t, err)
	var facts []*balance.Fact
	for _, line := range lines {
		if entry := l.entry(line); balance.Concerns(entry.Event.Type) {
			fact, err := balance.Read(entry)
			require.NoError(t, err, line)
			facts = append(facts, fact)
		}
	}
	require.NoError(t, fold.Prepare(l.ctx, facts))
	l.warnings = nil
	for _, fact := range facts {
		if _, reason := fold.Apply(l.ctx, fact); reason != nil && !errors.Is(reason, balance.ErrAwaitsHold) {
			reasons = append(reasons, reason.Error())
		}
		if warning := fold.Warning(); warning != nil {
			l.warnings = append(l.warnings, warning.Error())
		}
	}
	require.NoError(t, fold.Commit(l.ctx, l.sequence, time.Now(), nil))
	return reasons
}

func (l *ledger) view(t require.TestingT, id string) balance.View {
	view, err := l.store.View(l.ctx, l.tenant, id)
	require.NoError(t, err, id)
	return view
}

func (l *ledger) figures(t require.TestingT, id string) balance.Figures { return l.view(t, id).Figures }

// short is the balance and the inflight balance.
func (l *ledger) short(t require.TestingT, id string) string {
	f := l.figures(t, id)
	return f.Balance + " " + f.InflightBalance
}

func at(minute int) string {
	return time.Date(2026, 1, 1, 0, minute, 0, 0, time.UTC).Format(time.RFC3339)
}

func txn(kind, id, parent, from, to string, units any, minute int) string {
	return fmt.Sprintf(`transaction.%s {"transaction_id":%q,"parent_transaction":%q,"source":%q,"destination":%q,"precise_amount":%v,"created_at":%q}`,
		kind, id, parent, from, to, units, at(minute))
}

func TestBlnksTrafficGivesBlnksBalancesInAnyOrder(t *testing.T) {
	t.Parallel()
	type report struct {
		Step     string
		Balances map[string]balance.Figures
	}
	reports, samples := testbed.ReadLines[report](t, "blnk/balances.jsonl"), testbed.BlnkRequests(t, "global")
	l := newLedger(t)
	var lines []string
	final, checked := map[string]balance.Figures{}, 0
	for i, sample := range samples {
		eventType, data := testbed.Request{Body: sample.Body}.Event()
		lines = append(lines, eventType+" "+data)
		require.Empty(t, l.fold(t, lines[i]))
		for _, r := range reports {
			if r.Step == sample.Step && (i == len(samples)-1 || samples[i+1].Step != r.Step) {
				checked++
				for id, want := range r.Balances {
					require.Equal(t, want, l.figures(t, id), "%s after %s", id, r.Step)
					final[id] = want
				}
			}
		}
	}
	require.Len(t, reports, checked)
	for id := range final {
		final[id] = l.figures(t, id)
	}

	for seed := range uint64(20) {
		random, mixed := rand.New(rand.NewPCG(seed, 0)), slices.Concat(lines, lines[20:], lines[:40])
		random.Shuffle(len(mixed), func(i, j int) { mixed[i], mixed[j] = mixed[j], mixed[i] })
		l.nextTenant()
		for batch := range slices.Chunk(mixed, 10+random.IntN(50)) {
			require.Empty(t, l.fold(t, batch...))
		}
		for id, want := range final {
			require.Equal(t, want, l.figures(t, id), "seed %d", seed)
		}
	}
}

// A model is a plain ledger, which sees each transaction once and in order.
type model map[string]*[4]big.Int // credit, debit, and the same two inflight

func (m model) move(from, to string, inflight int, units *big.Int) {
	m[to][2*inflight].Add(&m[to][2*inflight], units)
	m[from][2*inflight+1].Add(&m[from][2*inflight+1], units)
}

func (m model) figures(id string) balance.Figures {
	v := m[id]
	return balance.Figures{
		Balance: new(big.Int).Sub(&v[0], &v[1]).String(), CreditBalance: v[0].String(), DebitBalance: v[1].String(),
		InflightBalance: new(big.Int).Sub(&v[2], &v[3]).String(), InflightCreditBalance: v[2].String(), InflightDebitBalance: v[3].String(),
	}
}

func (m model) event(eventType, id, more string) string {
	f := m.figures(id)
	return fmt.Sprintf(`%s {"balance_id":%q,"balance":%s,"credit_balance":%q,"debit_balance":%s,"inflight_balance":%s,`+
		`"inflight_credit_balance":%s,"inflight_debit_balance":%s%s}`,
		eventType, id, f.Balance, f.CreditBalance, f.DebitBalance, f.InflightBalance, f.InflightCreditBalance, f.InflightDebitBalance, more)
}

type openHold struct {
	id, parent, from, to string
	left                 *big.Int
}

// drawHistory plays a ledger, and returns the events that it would publish.
func drawHistory(t *rapid.T, m model, ids []string) (lines []string) {
	account := rapid.SampledFrom(ids)
	var holds []*openHold
	for minute, action := range rapid.SliceOfN(rapid.SampledFrom([]rune("ppphhcccvs")), 1, 25).Draw(t, "actions") {
		id, from, to := fmt.Sprint("txn", minute), account.Draw(t, "from"), account.Draw(t, "to")
		units, _ := new(big.Int).SetString(rapid.StringMatching(`[1-9][0-9]{0,24}`).Draw(t, "units"), 10)
		switch {
		case action == 's':
			var open []string
			for _, h := range holds {
				if h.from == from || h.to == from {
					open = append(open, `"`+h.id+`"`)
				}
			}
			lines = append(lines, m.event("balance.snapshot", from, fmt.Sprintf(`,"as_of":%q,"holds":[%s]`, at(minute), strings.Join(open, ","))))
		case action == 'h':
			m.move(from, to, 1, units)
			parent := rapid.SampledFrom([]string{"queued-" + id, "bulk-of-holds"}).Draw(t, "hold's parent")
			holds = append(holds, &openHold{id, parent, from, to, units})
			lines = append(lines, txn("inflight", id, parent, from, to, units, minute))
		case action == 'p' || len(holds) == 0:
			m.move(from, to, 0, units)
			lines = append(lines, txn("applied", id, rapid.SampledFrom([]string{"", "bulk", "queued-" + id}).Draw(t, "parent"), from, to, units, minute))
		default:
			h, kind := rapid.SampledFrom(holds).Draw(t, "hold"), "applied"
			if action == 'v' || units.Cmp(h.left) > 0 {
				units = h.left
			}
			if m.move(h.from, h.to, 1, new(big.Int).Neg(units)); action == 'v' {
				kind = "void"
			} else {
				m.move(h.from, h.to, 0, units)
			}
			h.left = new(big.Int).Sub(h.left, units)
			holds = slices.DeleteFunc(holds, func(h *openHold) bool { return h.left.Sign() == 0 })
			switch rapid.SampledFrom([]string{"hold", "hold alone", "hold's parent"}).Draw(t, "names") {
			case "hold":
				lines = append(lines, txn(kind, id, h.id, h.from, h.to, units, minute))
			case "hold alone":
				lines = append(lines, txn(kind, id, h.id, "", "", units, minute))
			default:
				lines = append(lines, txn(kind, id, h.parent, h.from, h.to, units, minute))
			}
		}
	}
	return lines
}

func TestAnyOrderWithRepeatsAndSnapshotsEndsWhereAPlainLedgerDoes(t *testing.T) {
	t.Parallel()
	l := newLedger(t)
	ids := []string{"a", "b.>", "c *"}
	rapid.Check(t, func(t *rapid.T) {
		m := model{}
		var lines []string
		for i, id := range ids {
			m[id] = &[4]big.Int{*big.NewInt(int64(100 * i))}
			lines = append(lines, m.event("balance.created", id, ""))
		}
		lines = append(lines, drawHistory(t, m, ids)...)
		lines = append(lines, rapid.SliceOfN(rapid.SampledFrom(lines), 0, 8).Draw(t, "repeats")...)
		l.nextTenant()
		for batch := range slices.Chunk(rapid.Permutation(lines).Draw(t, "order"), rapid.IntRange(4, 40).Draw(t, "batch")) {
			for _, reason := range l.fold(t, batch...) {
				require.Contains(t, reason, "before that of a snapshot")
			}
		}
		for _, id := range ids {
			require.Equal(t, m.figures(id), l.figures(t, id), id)
		}
	})
}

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
	js := testbed.Streams(t, streams.Settings{})
	l := &ledger{ctx: t.Context(), store: balance.NewStore(js), horizon: time.Second, tenant: "t"}
	snapshot := fmt.Sprintf(`balance.snapshot {"balance_id":"a","balance":1000,"as_of":%q}`, time.Now().Add(-time.Minute).Format(time.RFC3339))
	l.fold(t, `balance.created {"balance_id":"a","balance":1000}`, `transaction.applied {"source":"a","precise_amount":400}`)
	testbed.Eventually(t, "the record to expire", func() bool {
		records, err := store.NewStream(js, streams.Balances).Subjects(t.Context(), streams.BalanceSubject("*.transaction.*"))
		return err == nil && len(records) == 0
	})
	l.horizon = time.Hour
	assert.Equal(t, []string{"as_of: is too far back to add the transactions since; take a newer snapshot"}, l.fold(t, snapshot))
	assert.Equal(t, "600 0", l.short(t, "a"))
}

func TestABalanceThatAFloatHasRoundedIsRefused(t *testing.T) {
	t.Parallel()
	_, err := balance.Read(new(ledger).entry(`balance.snapshot {"balance_id":"a","balance":1.2345678901234568e+21}`))
	require.ErrorContains(t, err, "balance: has been rounded")
}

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

func TestNoMoreIsReleasedThanWasHeld(t *testing.T) {
	t.Parallel()
	l := newLedger(t)
	l.fold(t, `balance.created {"balance_id":"a"}`,
		txn("inflight", "h", "", "a", "b", 50, 1), txn("applied", "c", "h", "a", "b", 20, 2), txn("void", "v", "h", "", "", 50, 3))
	assert.Equal(t, "-20 0", l.short(t, "a"))
}

func TestOnlyOpenHoldsOutliveTheHorizon(t *testing.T) {
	t.Parallel()
	js := testbed.Streams(t, streams.Settings{})
	l := &ledger{ctx: t.Context(), store: balance.NewStore(js), horizon: time.Second, tenant: "t"}
	l.fold(t, `balance.created {"balance_id":"a"}`, txn("inflight", "open", "", "a", "b", 50, 1), txn("applied", "p", "queued", "a", "b", 1, 1),
		txn("inflight", "closed", "", "a", "b", 5, 1), txn("void", "v", "closed", "", "", 5, 1))
	testbed.Eventually(t, "all but the head, two balances and a hold to go", func() bool {
		info, err := store.NewStream(js, streams.Balances).Info(t.Context())
		return err == nil && info.State.Msgs == 4
	})
	reasons := l.fold(t, txn("inflight", "open", "", "a", "b", 50, 1), txn("applied", "c", "open", "", "", 50, 2),
		`balance.snapshot {"balance_id":"a","as_of":"2020-01-01T00:00:00Z"}`)
	assert.Equal(t, "-51 0", l.short(t, "a"))
	assert.Contains(t, reasons[0], "too far back")
}

func TestOfTwoFoldsOnlyTheFirstToCommitCounts(t *testing.T) {
	t.Parallel()
	l := newLedger(t)
	l.fold(t, `balance.created {"balance_id":"a"}`)
	late, err := l.store.Begin(t.Context(), time.Hour)
	require.NoError(t, err)
	fact, err := balance.Read(l.entry(txn("applied", "1", "", "a", "b", 5, 1)))
	require.NoError(t, err)
	_, reason := late.Apply(t.Context(), fact)
	require.NoError(t, reason)

	l.fold(t, txn("applied", "2", "", "a", "b", 1, 1))
	require.ErrorIs(t, late.Commit(t.Context(), 2, time.Now(), nil), store.ErrConflict)
	assert.Equal(t, "-1 0", l.short(t, "a"))
}

func TestTheAmountIsTheFirstExactFigure(t *testing.T) {
	t.Parallel()
	l := newLedger(t)
	for members, want := range map[string]string{
		`"amount_string":"12345678901234567890.12","precision":100,"precise_amount":1.2345678901234568e+21`: "1234567890123456789012",
		`"amount_string":"","precise_amount":"4000","amount":100,"precision":100`:                           "4000",
		`"amount_string":"0.3333","precision":3,"precise_amount":1`:                                         "1",
		`"amount_string":"0","precision":1e18,"precise_amount":49`:                                          "49",
		`"amount_string":"1.0000000000000001","precision":1e18,"precise_amount":1000000000000000051`:        "1000000000000000051",
		`"amount_string":"0.0123456789012346","precision":1e18,"precise_amount":12345678901234568`:          "12345678901234600",
		`"amount_string":"0","precision":1e18,"precise_amount":51`:                                          "0",
		`"amount_string":"0.000000000000000001","precision":1e18,"precise_amount":2`:                        "1",
		`"amount":19.99,"precision":100.0,"precise_amount":null`:                                            "1999",
		`"amount":1e-18,"precision":1e18`:                                                                   "1",
		`"amount":10`:                                                                                       "amount: is ambiguous without precision",
		`"amount":10,"precision":0`:                                                                         "precision: must be above 0",
		`"amount_string":"1.005","amount":1,"precision":100`:                                                "amount_string: is finer than the precision",
		`"amount_string":"1,000.00","precision":100`:                                                        `amount_string: "1,000.00" is not a decimal number`,
		`"precise_amount":1.5`:                                                                              "precise_amount: is not a whole number",
		`"precise_amount":1.2345678901234568e+21`:                                                           "precise_amount: has been rounded",
		`"amount":1.2345678901234568e+21,"precision":1`:                                                     "amount: has been rounded",
		`"precise_amount":"10e1000"`:                                                                        "the amount has more than 1,000 digits",
		`"precise_amount":1e999999`:                                                                         "precise_amount:",
		`"precise_amount":-5`:                                                                               "the amount is negative",
		`"currency":"USD"`:                                                                                  "there is no amount_string",
	} {
		line := `transaction.applied {"destination":"a",` + members + `}`
		if _, err := balance.Read(l.entry(line)); err != nil {
			assert.True(t, strings.HasPrefix(err.Error(), want), "%s: %v", members, err)
			continue
		}
		l.nextTenant()
		l.fold(t, `balance.created {"balance_id":"a"}`, line)
		assert.Equal(t, want, l.figures(t, "a").Balance, members)
	}
}

func FuzzRead(f *testing.F) {
	f.Add([]byte(`{"transaction_id":"1","source":"a","amount_string":"1.5e3","precision":100,"created_at":"2026-01-01T00:00:00Z"}`))
	f.Add([]byte(`{"balance_id":"a","balance":"-5","version":1,"as_of":"2026-01-01T00:00:00+01:00","holds":["x"]}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, eventType := range []string{"transaction.applied", "transaction.void", "balance.snapshot", "balance.updated"} {
			if e := (event.Event{ID: "1", Source: "s", Type: eventType, Data: data}); e.Validate() == nil {
				fact, err := balance.Read(&eventlog.Entry{Event: e})
				require.True(t, err != nil || fact != nil)
			}
		}
	})
}
