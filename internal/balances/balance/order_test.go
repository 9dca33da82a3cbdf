package balance_test

import (
	"fmt"
	"math/big"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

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
