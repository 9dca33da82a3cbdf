package balance_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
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
	if err == nil {
		err = fold.Verify(l.ctx, "") // so every test also checks the digest of each commit
	}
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
