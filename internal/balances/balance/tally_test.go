package balance_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/streams"
)

// isIncompleteWithout tallies the stream without the first message that matches the filter, if that is not empty.
func (l *ledger) isIncompleteWithout(t require.TestingT, filter string) bool {
	var lost uint64
	if filter != "" {
		msg, err := l.stream.Next(l.ctx, streams.BalanceSubject(filter), 1)
		require.NoError(t, err, filter)
		lost = msg.Sequence
	}
	var tally balance.Tally
	for msg, err := range l.stream.Scan(l.ctx, ">", 1) {
		require.NoError(t, err)
		if msg.Sequence != lost {
			tally.Add(msg.Subject, msg.Header, msg.Data)
		}
	}
	return tally.IsIncomplete()
}

func TestATallyNoticesALostBalanceOrPackInEitherFormat(t *testing.T) {
	t.Parallel()
	l := newLedger(t)
	l.fold(t, append(payments("p", 40), txn("inflight", "h", "q", "a", "b", 50, 1))...)
	l.fold(t, payments("tail", 1)...)
	assert.False(t, l.isIncompleteWithout(t, ""))
	for _, filter := range []string{"0.balance.*", "0.pack.1", "0.tail.0"} {
		assert.True(t, l.isIncompleteWithout(t, filter), filter)
	}

	l.storeAsFormat1(t)
	assert.False(t, l.isIncompleteWithout(t, ""), "format 1")
	assert.True(t, l.isIncompleteWithout(t, "0.pool.*"))
	l.migrateSome(t, 2)
	assert.False(t, l.isIncompleteWithout(t, ""), "during a migration")

	l.ahead = 2 * l.horizon
	l.fold(t, payments("later", 1)...)
	assert.False(t, l.isIncompleteWithout(t, ""), "after packs have expired")
}
