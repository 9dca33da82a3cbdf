package audit_test

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/RoaringBitmap/roaring/v2/roaring64"
	"github.com/nats-io/nats.go"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/ops/audit"
	"github.com/ledgerhook/ledgerhook/internal/platform/damage"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

// watch runs a process's continuous audit for three rounds, which is enough to see and settle everything.
func (b books) watch() audit.Standing {
	a := b.auditor()
	ctx, stop := context.WithCancel(b.t.Context())
	var watching sync.WaitGroup
	watching.Go(func() { a.Watch(ctx, time.Millisecond) })
	defer watching.Wait()
	defer stop()
	for range 3 {
		last := a.Standing().Time
		testbed.Eventually(b.t, "a round", func() bool { return a.Standing().Time.After(last) })
	}
	require.Empty(b.t, a.Standing().Problem)
	return a.Standing()
}

// dueAtOnce returns the number of each retry that is due at once, by its sequence.
func (b books) dueAtOnce() map[uint64][]int {
	numbers := map[uint64][]int{}
	for r, err := range attempt.NewRetries(b.js).All(b.t.Context(), b.id) {
		require.NoError(b.t, err)
		if r.Queue == attempt.NowQueue {
			numbers[r.Sequence] = append(numbers[r.Sequence], r.Number)
		}
	}
	return numbers
}

func TestOnlyWhatIsUnaccountedForIsSentAgainAndOnlyOnce(t *testing.T) {
	t.Parallel()
	b := newBooks(t, 7)
	b.record(1, attempt.Delivered)
	b.record(2, attempt.Waiting, func(r *attempt.Record) { r.Number = 3 }) // and its retry is lost
	b.record(3, attempt.Failed)
	b.retry(4, time.Hour)
	b.record(5, attempt.Failed, ofReplay)
	b.pass(6)

	var replicas sync.WaitGroup
	for range 2 {
		replicas.Go(func() { assert.Zero(t, b.watch().Unaccounted) })
	}
	replicas.Wait()
	assert.Equal(t, map[uint64][]int{2: {4}, 6: {1}}, b.dueAtOnce())
	assert.Zero(t, b.columns().unaccounted)
}

func TestAnEndpointThatIsOwedABacklogIsAuditedFromItsStart(t *testing.T) {
	t.Parallel()
	b := newBooks(t, 2)
	b.watch()
	late := b.withEndpoint("late", "a")
	late.record(1, attempt.Delivered)
	late.pass(2)
	assert.EqualValues(t, 1, b.watch().Resent)
	assert.Equal(t, map[uint64][]int{2: {1}}, late.dueAtOnce())
}

func TestAnEventWhoseRecordMayBeLostIsCountedAndNotSentAgain(t *testing.T) {
	t.Parallel()
	b := newBooks(t, 2)
	require.NoError(t, damage.NewRegister(b.js, slog.New(slog.DiscardHandler)).AddMissing(t.Context(), streams.Attempts, roaring64.BitmapOf(1)))
	b.publish("a", "paid", "1")
	b.pass(3)
	assert.EqualValues(t, 2, b.watch().Unaccounted)
	assert.Equal(t, map[uint64][]int{3: {1}}, b.dueAtOnce())

	b.record(1, attempt.Delivered, ofReplay)
	assert.EqualValues(t, 1, b.watch().Unaccounted)
}

func TestAnEventThatHasOutlivedItsRecordIsNotSentAgain(t *testing.T) {
	t.Parallel()
	b := newBooks(t, 1)
	b.record(1, attempt.Delivered)
	b.pass(1)
	attempts, err := b.js.Stream(t.Context(), streams.Attempts)
	require.NoError(t, err)
	config := attempts.CachedInfo().Config
	config.MaxAge, config.Duplicates = 100*time.Millisecond, 100*time.Millisecond
	_, err = b.js.UpdateStream(t.Context(), config)
	require.NoError(t, err)
	testbed.Eventually(t, "the record to expire", func() bool {
		info, err := attempts.Info(t.Context())
		return err == nil && info.State.Msgs == 0
	})
	assert.EqualValues(t, 1, b.watch().Unaccounted)
	assert.Empty(t, b.dueAtOnce())
}

func TestANewProcessReadsOnlyWhatIsNew(t *testing.T) {
	t.Parallel()
	b := newBooks(t, 200)
	for sequence := range uint64(200) {
		b.record(sequence+1, attempt.Delivered)
	}
	b.pass(200)
	b.watch()
	b.publish("a", "paid", "1")

	// The server sends each message that a consumer hands out to an inbox, with the stream's name in its reply subject.
	var read atomic.Int64
	spy := testbed.Connect(t, b.js.Conn().ConnectedUrl()).Conn()
	_, err := spy.Subscribe("_INBOX.>", func(msg *nats.Msg) {
		if msg.Reply != "" {
			read.Add(1)
		}
	})
	require.NoError(t, err)
	require.NoError(t, spy.Flush())
	assert.EqualValues(t, 201, b.watch().Sequence)
	testbed.Eventually(t, "the new event to be seen", func() bool { return read.Load() > 0 })
	assert.EqualValues(t, 1, read.Load())
}
