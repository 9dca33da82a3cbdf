package feed_test

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/ops/feed"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/streams"
)

func TestTheFeedTheStatementAndTheAuditAgreeWithAModel(t *testing.T) {
	t.Parallel()
	for seed := range uint64(4) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			random, types := rand.New(rand.NewPCG(seed, 0)), []string{"a.x", "a.y", "b.x", "c"}
			f := newFixture(t, endpoint.Subscription{})
			var want []uint64
			var filtered uint64
			for range 4 {
				patterns := [][]string{nil, {"a.*"}, {"a.x", "c"}, {"a.*", "a.y", "b.x"}, strings.Fields("c d e f g h i j k")}[random.IntN(5)]
				least := random.IntN(2) * 5
				filter := map[int]string{0: `{}`, 5: `{"data":{"n":{"$gte":5}}}`}[least]
				_, err := f.registry.Update(t.Context(), id, func(e *endpoint.Endpoint) error {
					e.Subscribe(subscription(t, filter, patterns...))
					return nil
				})
				require.NoError(t, err)
				for range 25 {
					eventType, n := types[random.IntN(len(types))], random.IntN(10)
					f.publish("globex", eventType, `{"n":9}`)
					if n == 0 {
						f.publishRaw(tenant, eventType, "not an event")
					}
					sequence := f.publish(tenant, eventType, fmt.Sprintf(`{"n":%d}`, n))
					switch {
					case !endpoint.Patterns(patterns).Match(eventType):
					case n >= least:
						want = append(want, sequence)
					default:
						filtered++
					}
				}
			}

			var got []uint64
			for more := true; more; {
				page := f.mustRead(client.FeedQuery{Limit: 1 + random.IntN(9)})
				got, more = append(got, sequencesOf(page)...), page.More
				assert.GreaterOrEqual(t, f.ack(page.Next), page.Next)
			}
			assert.Equal(t, want, got)
			assert.Equal(t, want, sequencesOf(f.mustRead(after(0))), "an ack hides nothing from a cursor")
			statement, err := f.Statement(t.Context(), tenant, id, client.StatementQuery{})
			require.NoError(t, err)
			assert.EqualValues(t, len(want), statement.Count)
			account := f.audit()
			assert.Equal(t, [3]uint64{uint64(len(want)), filtered, 0}, [3]uint64{account.Delivered, account.Filtered, account.Waiting})
		})
	}
}

func TestAnAckGoesNeitherBackNorBeyondTheLogNorPastAnUnreadEvent(t *testing.T) {
	t.Parallel()
	f := newFixture(t, subscription(t, `{"data":1}`))
	for _, data := range []string{"1", "1", "0", "1", "0"} {
		f.publish(tenant, "a.b", data)
	}
	assert.EqualValues(t, 3, f.ack(2), "the filtered event that follows is settled too")
	assert.EqualValues(t, 3, f.ack(1))
	_, err := f.Ack(t.Context(), tenant, id, 6)
	require.ErrorContains(t, err, "sequence: 6 is past the end")
	_, err = f.Ack(t.Context(), "globex", id, 4)
	require.ErrorIs(t, err, store.ErrNotFound)
	account := f.audit()
	assert.Equal(t, [4]uint64{2, 1, 2, 0}, [4]uint64{account.Delivered, account.Filtered, account.Waiting, account.Unaccounted})
	assert.Equal(t, []uint64{4}, sequencesOf(f.mustRead(client.FeedQuery{})))
}

func TestAPageOfLargeEventsEndsEarlyAndLosesNone(t *testing.T) {
	t.Parallel()
	f := newFixture(t, subscription(t, `{}`))
	for range 10 {
		f.publish(tenant, "a.b", `"`+strings.Repeat("x", 500_000)+`"`)
	}
	first := f.mustRead(after(0))
	assert.Len(t, first.Data, 8)
	assert.True(t, first.More)
	assert.Equal(t, []uint64{9, 10}, sequencesOf(f.mustRead(after(first.Next))))
}

func TestWhatRetentionHasRemovedIsNeverPassedInSilence(t *testing.T) {
	t.Parallel()
	f := newFixture(t, subscription(t, `{}`))
	f.publishSome(6)
	f.ack(1)
	f.expireBelow(4)

	_, err := f.read(after(2))
	requireGap(t, err, "after", client.CodeEventsExpired, 3)
	assert.Equal(t, []uint64{4, 5, 6}, sequencesOf(f.mustRead(after(3))))
	page := f.mustRead(client.FeedQuery{})
	assert.Equal(t, []uint64{4, 5, 6}, sequencesOf(page))
	assert.EqualValues(t, 3, page.ExpiredThrough)

	_, err = f.Statement(t.Context(), tenant, id, client.StatementQuery{FromSeq: 3})
	requireGap(t, err, "from_seq", client.CodeEventsExpired, 3)
	_, err = f.Statement(t.Context(), tenant, id, client.StatementQuery{ToSeq: 3})
	requireGap(t, err, "from_seq", client.CodeEventsExpired, 3)
	_, err = f.Statement(t.Context(), tenant, id, client.StatementQuery{Since: time.Now().Add(-time.Hour)})
	requireGap(t, err, "since", client.CodeEventsExpired, 3)
	statement, err := f.Statement(t.Context(), tenant, id, client.StatementQuery{})
	require.NoError(t, err)
	assert.Equal(t, [3]uint64{4, 6, 3}, [3]uint64{statement.FromSeq, statement.ToSeq, statement.Count})

	f.ack(6)
	assert.EqualValues(t, 4, f.audit().Delivered, "an ack does not cover what had expired")
}

func TestAfterARestoreACursorOrAnAckFromBeforeItIsRefused(t *testing.T) {
	t.Parallel()
	f := newFixture(t, subscription(t, `{}`))
	f.publishSome(2)
	f.alterLog(func(c *jetstream.StreamConfig) {
		*c = store.WithRestore(*c, store.Restored{Time: time.Now(), LastSeq: 2})
	})
	f.publishSome(4)

	_, err := f.read(after(5))
	requireGap(t, err, "after", client.CodeLogRewound, 2)
	_, err = f.Ack(t.Context(), tenant, id, 5)
	requireGap(t, err, "sequence", client.CodeLogRewound, 2)
	assert.Equal(t, []uint64{3, 4, 5, 6}, sequencesOf(f.mustRead(after(2))))
	assert.Equal(t, []uint64{6}, sequencesOf(f.mustRead(after(5))))
	assert.EqualValues(t, 5, f.ack(5))
}

func TestARestoreDoesNotHideWhatRetentionHasRemovedSince(t *testing.T) {
	t.Parallel()
	f := newFixture(t, subscription(t, `{}`))
	f.publishSome(2)
	f.alterLog(func(c *jetstream.StreamConfig) {
		*c = store.WithRestore(*c, store.Restored{Time: time.Now(), LastSeq: 2})
	})
	f.publishSome(4)
	f.expireBelow(5)

	_, err := f.read(after(5))
	requireGap(t, err, "after", client.CodeLogRewound, 2)
	_, err = f.read(after(2))
	requireGap(t, err, "after", client.CodeEventsExpired, 4)
	assert.Equal(t, []uint64{5, 6}, sequencesOf(f.mustRead(after(4))))
}

func TestAStatementOfAnExpiredRangeIsRefusedAlsoWhenTheLogIsEmpty(t *testing.T) {
	t.Parallel()
	f := newFixture(t, subscription(t, `{}`))
	f.publishSome(3)
	f.alterLog(func(c *jetstream.StreamConfig) { c.MaxAge, c.Duplicates = 100*time.Millisecond, 100*time.Millisecond })
	require.Eventually(t, func() bool {
		info, err := store.NewStream(f.js, streams.Log).Info(t.Context())
		return err == nil && info.State.Msgs == 0
	}, testbed.Timeout, 20*time.Millisecond)

	for _, q := range []client.StatementQuery{{ToSeq: 2}, {ToSeq: 3}, {Until: time.Now()}} {
		_, err := f.Statement(t.Context(), tenant, id, q)
		requireGap(t, err, "from_seq", client.CodeEventsExpired, 3)
	}
	statement, err := f.Statement(t.Context(), tenant, id, client.StatementQuery{})
	require.NoError(t, err)
	assert.Equal(t, [3]uint64{4, 3, 0}, [3]uint64{statement.FromSeq, statement.ToSeq, statement.Count})
}

func TestAStatementSinceAnExpiredTimeReachesIntoTheGapWhileRetentionGoesOn(t *testing.T) {
	t.Parallel()
	f := newFixture(t, subscription(t, `{}`))
	f.publishSome(6)
	f.expireBelow(3)
	from, err := f.FirstSince(t.Context(), tenant, id, time.Now().Add(-time.Hour), func() { f.expireBelow(4) })
	require.NoError(t, err)
	assert.EqualValues(t, 1, from)
}

func TestAnAckOfSeveralBatchesRecordsEveryEvent(t *testing.T) {
	t.Parallel()
	f := newFixture(t, subscription(t, `{}`))
	f.publishSome(2001)
	assert.EqualValues(t, 2000, f.ack(2000))
	account := f.audit()
	assert.Equal(t, [3]uint64{2000, 1, 0}, [3]uint64{account.Delivered, account.Waiting, account.Unaccounted})
}

// startPoll returns once a long poll is waiting. The channel gets its page.
func (f *fixture) startPoll() <-chan client.FeedPage {
	waiting, pages := make(chan struct{}, 100), make(chan client.FeedPage, 1)
	go func() {
		assert.NoError(f.t, f.Read(f.t.Context(), tenant, id, client.FeedQuery{Limit: 10, Wait: feed.MaxWait}, feed.Reader{
			Waiting: func() { waiting <- struct{}{} }, Take: func(page client.FeedPage) { pages <- page },
		}))
	}()
	<-waiting
	return pages
}

func receive(t *testing.T, pages <-chan client.FeedPage) (page client.FeedPage) {
	t.Helper()
	select {
	case page = <-pages:
	case <-time.After(8 * time.Second): // before a poll would read again of its own accord
		require.Fail(t, "the poll has not ended")
	}
	return page
}

func TestALongPollEndsForAnOwedEventOrAtShutdownAndIsBounded(t *testing.T) {
	t.Parallel()
	f := newFixture(t, subscription(t, `{}`, "a.b"))
	first, second := f.startPoll(), f.startPoll()
	_, err := f.read(client.FeedQuery{Wait: time.Second})
	require.ErrorAs(t, err, new(*feed.BusyError))
	assert.Empty(t, f.mustRead(client.FeedQuery{}).Data, "a read that does not wait is not a poll")

	f.publish(tenant, "other", "1")
	f.publish(tenant, "a.b", "1")
	assert.Equal(t, []uint64{2}, sequencesOf(receive(t, first)))
	assert.Equal(t, []uint64{2}, sequencesOf(receive(t, second)))

	f.ack(2)
	last := f.startPoll()
	f.publish("globex", "a.b", "1")
	f.stop()
	assert.Equal(t, client.FeedPage{Data: []client.FeedEvent{}, Next: 3}, receive(t, last))
}
