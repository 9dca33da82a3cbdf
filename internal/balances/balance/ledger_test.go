package balance_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/balances/keyindex"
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
	stream   *store.Stream
	horizon  time.Duration
	tenant   string
	sequence uint64
	// source and generation are those of the next events.
	source     string
	generation int64
	// ahead is how far the log's clock is ahead of the real one.
	ahead time.Duration
	index *keyindex.Index
	// maxCommit is the most messages in a commit, if it is not 0.
	maxCommit int
	// warnings are those of the last fold.
	warnings []string
}

func newLedger(t *testing.T) *ledger {
	t.Helper()
	return ledgerOn(t, testbed.Streams(t, streams.Settings{}))
}

// ledgerOn returns a ledger whose packs and files are so small that a few events fill them.
func ledgerOn(t *testing.T, js jetstream.JetStream) *ledger {
	t.Helper()
	l := &ledger{ctx: t.Context(), store: balance.NewStore(js), stream: store.NewStream(js, streams.Balances), horizon: time.Hour, tenant: "t"}
	l.store.SetPackBytes(1200)
	l.index = openIndex(t, "", 16)
	t.Cleanup(func() { _ = l.index.Close() })
	return l
}

func openIndex(t require.TestingT, dir string, buffered int) *keyindex.Index {
	index, err := keyindex.Open(keyindex.Config{Dir: dir, Buffered: buffered, Log: slog.New(slog.DiscardHandler)})
	require.NoError(t, err)
	return index
}

func ignore(balance.Task) {}

// verified returns a new Fold, as after a restart. So every test also checks the digest of each commit.
func (l *ledger) verified(t require.TestingT) *balance.Fold {
	fold, err := l.store.Begin(l.ctx, l.horizon)
	require.NoError(t, err)
	require.NoError(t, fold.Verify(l.ctx, ""))
	if l.maxCommit != 0 {
		fold.LimitCommits(l.maxCommit)
	}
	return fold
}

func (l *ledger) nextTenant() { l.tenant = fmt.Sprint("t", l.sequence) }

// entry reads "type data", and gives each event an id of its own.
func (l *ledger) entry(line string) *eventlog.Entry {
	eventType, data, _ := strings.Cut(line, " ")
	l.sequence++
	return &eventlog.Entry{
		Event: event.Event{Source: l.source, Type: eventType, Data: []byte(data)}, Tenant: l.tenant, Sequence: l.sequence,
		WebhookID: fmt.Sprint(l.sequence), Stored: time.Now().Add(l.ahead), Generation: l.generation,
	}
}

// fold commits the events as one batch of a new Fold, as after a restart, and
// returns the reasons for those that were set aside.
func (l *ledger) fold(t require.TestingT, lines ...string) (reasons []string) {
	reasons, err := l.tryToFold(t, lines...)
	require.NoError(t, err)
	return reasons
}

func (l *ledger) tryToFold(t require.TestingT, lines ...string) (reasons []string, err error) {
	fold := l.verified(t)
	if err := fold.Load(l.ctx, l.index, ignore); err != nil {
		return nil, err
	}
	return l.foldOn(t, fold, lines...)
}

// foldOn commits at the end, and whenever the Fold is full.
func (l *ledger) foldOn(t require.TestingT, fold *balance.Fold, lines ...string) (reasons []string, err error) {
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
		_, reason := fold.Apply(l.ctx, fact)
		if err := fold.Err(); err != nil {
			return nil, err
		}
		if reason != nil && !errors.Is(reason, balance.ErrAwaitsHold) {
			reasons = append(reasons, reason.Error())
		}
		if warning := fold.Warning(); warning != nil {
			l.warnings = append(l.warnings, warning.Error())
		}
		if fold.Full(0) {
			require.NoError(t, fold.Commit(l.ctx, l.sequence, time.Now().Add(l.ahead), nil))
		}
	}
	if err := fold.Commit(l.ctx, l.sequence, time.Now().Add(l.ahead), nil); err != nil {
		return nil, err
	}
	return reasons, fold.Tidy(l.ctx)
}

// count returns how many messages with a body match the filter.
func (l *ledger) count(t require.TestingT, filter string) (n int) {
	for msg, err := range l.stream.Scan(l.ctx, streams.BalanceSubject(filter), 1) {
		require.NoError(t, err)
		n += min(len(msg.Data), 1)
	}
	return n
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
