package index_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/delivery/replay"
	"github.com/ledgerhook/ledgerhook/internal/ops/index"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

// stepwise is the Pace of an index that reads history only when a test calls FillSpan.
func stepwise(span uint64) index.Pace {
	return index.Pace{Span: span, Rest: time.Hour, Margin: time.Nanosecond}
}

// second returns another fixture on the same streams.
func (f *fixture) second(pace index.Pace) *fixture {
	return &fixture{t: f.t, js: f.js, registry: f.registry, began: f.began, pace: pace}
}

// traffic is random events and records for the endpoints "ep" and "eq" of the tenant "a", and "er" of "b".
type traffic struct {
	*fixture
	random  *rand.Rand
	events  []*attempt.Retry
	times   []time.Time
	numbers map[string]int
	replays bool
}

func endpointIDs() []string { return []string{"ep", "eq", "er"} }

func pick[T any](random *rand.Rand, from ...T) T { return from[random.IntN(len(from))] }

func (tr *traffic) event() {
	id := fmt.Sprint(tr.random.IntN(20))
	tr.events = append(tr.events, tr.publish(pick(tr.random, "a", "a", "b"), pick(tr.random, "paid", "held"), id))
	tr.times = append(tr.times, time.Now())
}

// records stores a few records of one endpoint, most of them about recent events.
func (tr *traffic) records() {
	id, isReplay := pick(tr.random, endpointIDs()...), tr.replays && tr.random.IntN(4) == 0
	job := &replay.Job{Endpoint: id}
	if isReplay {
		require.NoError(tr.t, replay.NewStore(tr.js).Start(tr.t.Context(), job, new(store.Snapshot[replay.Job])))
	}
	var records []*attempt.Record
	for range 1 + tr.random.IntN(4) {
		e := tr.events[len(tr.events)-1-tr.random.IntN(pick(tr.random, min(len(tr.events), 4), len(tr.events)))]
		owed := (id == "er") == (e.Tenant == "b") && (id != "eq" || e.Type == "paid")
		if !owed && !isReplay {
			continue
		}
		series := fmt.Sprint(id, e.Sequence, job.ID)
		tr.numbers[series]++
		r := tr.recordOf(e, result{state: pick(tr.random, attempt.Waiting, attempt.Waiting, attempt.Failed, attempt.Delivered), number: tr.numbers[series]})
		r.Endpoint, r.Time, r.Micros = id, time.Now().UTC(), 1000
		if isReplay {
			r.Cause, r.Replay, r.Unowed, r.OnlyMissing = attempt.Replay, "rpl", !owed, tr.random.IntN(2) == 0
		} else if r.Number > 1 && tr.random.IntN(6) == 0 {
			r.State, r.Number = attempt.Failed, 0
		}
		records = append(records, r)
	}
	if len(records) > 0 {
		tr.store(records...)
	}
}

func (tr *traffic) add(n int) {
	for range n {
		pick(tr.random, tr.event, tr.records)()
	}
}

// readList follows a list's cursors. whole is false if the list has stopped where history is missing.
func readList[T any](t *testing.T, read func(index.Cursor) ([]T, index.Cursor, error)) (rows []T, whole bool) {
	t.Helper()
	for from := (index.Cursor{}); ; {
		page, next, err := read(from)
		if behind, ok := errors.AsType[*index.BehindError](err); ok && behind.History != nil {
			require.Empty(t, page)
			return rows, false
		}
		require.NoError(t, err)
		rows = append(rows, page...)
		if next == (index.Cursor{}) || next == from {
			return rows, true
		}
		from = next
	}
}

// A comparison checks a partial index against a whole one, and counts what the partial one could tell.
type comparison struct {
	t              *testing.T
	partial, whole *index.Index
	rows, lists    int
}

// compareList requires that the partial index gives the start of the right list, and all of it if it gives an end.
func compareList[T any](c *comparison, read func(*index.Index, index.Cursor) ([]T, index.Cursor, error)) (rows int) {
	c.t.Helper()
	want, _ := readList(c.t, func(from index.Cursor) ([]T, index.Cursor, error) { return read(c.whole, from) })
	got, whole := readList(c.t, func(from index.Cursor) ([]T, index.Cursor, error) { return read(c.partial, from) })
	if whole {
		require.Equal(c.t, want, got)
		c.lists++
		return len(got)
	}
	require.NotNil(c.t, c.partial.Incomplete())
	require.LessOrEqual(c.t, len(got), len(want))
	if len(got) > 0 {
		require.Equal(c.t, want[:len(got)], got)
	}
	return len(got)
}

func (c *comparison) check(tr *traffic) {
	ctx, random := c.t.Context(), tr.random
	for range 6 {
		f := index.Filter{
			Tenant: pick(random, "", "", "a"), State: pick(random, "", "", attempt.Waiting, attempt.Failed, attempt.Delivered),
			Since: pick(random, time.Time{}, pick(random, tr.times...), tr.times[len(tr.times)-2]),
		}
		limit, ascending := 1+random.IntN(30), random.IntN(2) == 0
		c.rows += compareList(c, func(x *index.Index, from index.Cursor) ([]index.Delivery, index.Cursor, error) {
			return x.Deliveries(endpointIDs(), f, from, limit)
		})
		compareList(c, func(x *index.Index, from index.Cursor) ([]index.Event, index.Cursor, error) {
			return x.Events(f, 1, from, ascending, limit)
		})
		var oldestFirst [2][]index.Delivery
		var refused error
		for i, x := range []*index.Index{c.whole, c.partial} {
			for page, err := range x.OldestFirst(endpointIDs(), f, limit) {
				oldestFirst[i], refused = append(oldestFirst[i], page...), err
			}
		}
		if refused == nil {
			require.Equal(c.t, oldestFirst[0], oldestFirst[1])
		} else {
			require.Empty(c.t, oldestFirst[1], "nothing is acted on before the refusal")
		}
	}
	f := index.Filter{State: attempt.Failed, Since: pick(random, time.Time{}, pick(random, tr.times...))}
	compareList(c, func(x *index.Index, from index.Cursor) ([]*attempt.Record, index.Cursor, error) {
		return x.Attempts(ctx, endpointIDs(), f, from, 7)
	})
	for _, e := range tr.events {
		want, err := c.whole.DeliveriesOf(e.Sequence, endpointIDs()...)
		require.NoError(c.t, err)
		if got, err := c.partial.DeliveriesOf(e.Sequence, endpointIDs()...); err == nil {
			require.Equal(c.t, want, got)
		} else {
			require.NotNil(c.t, c.partial.Incomplete())
		}
	}
	from, to := pick(random, tr.events...).Sequence, uint64(len(tr.events))
	if got, err := c.partial.Select(ctx, from, to, func(uint64, string, string) bool { return true }); err == nil {
		require.Equal(c.t, to+1-from, got.GetCardinality())
	}
}

// totals are the answers that need the whole history.
func totals(t *testing.T, x *index.Index) (all []any) {
	t.Helper()
	add := func(answer any, err error) {
		require.NoError(t, err)
		all = append(all, answer)
	}
	add(x.Standings())
	add(x.Progress("rpl"))
	for _, id := range endpointIDs() {
		periods, err := x.Activity(id, false)
		add(slices.DeleteFunc(periods, func(a index.Activity) bool { return a.Busy == 0 }), err)
	}
	for i := range 20 {
		add(x.Find("a", fmt.Sprint("txn_", i)))
	}
	return all
}

func TestAnIndexBuiltNewestFirstIsNeverWrongAndEndsLikeOneBuiltFromTheStart(t *testing.T) {
	t.Parallel()
	for seed := range uint64(8) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			whole, random, dir := newFixture(t), rand.New(rand.NewPCG(seed, 0)), t.TempDir()
			whole.addEndpoint("eq", "a", "paid")
			whole.addEndpoint("er", "b")
			tr := &traffic{fixture: whole, random: random, numbers: map[string]int{}, replays: seed%2 == 0}
			// Some seeds start with a backlog, whose records are all newer than its events.
			for range pick(random, 2, 80) {
				tr.event()
			}
			tr.add(100)
			whole.run("")
			partial := whole.second(stepwise(5 + random.Uint64N(15)))
			partial.open(dir)
			partial.catchUp()
			require.NotNil(t, partial.Incomplete())

			c := comparison{t: t, whole: whole.Index}
			for partial.Incomplete() != nil {
				require.ErrorAs(t, partial.Sync(t.Context(), time.Millisecond), new(*index.BehindError), "the counts are not yet right")
				c.partial = partial.Index
				c.check(tr)
				require.NoError(t, partial.FillSpan(t.Context()))
				left := partial.Incomplete()
				if random.IntN(3) == 0 {
					partial.stop()
					partial.open(dir)
				}
				tr.add(random.IntN(4))
				partial.catchUp()
				whole.sync()
				require.Equal(t, left, partial.Incomplete(), "it goes on where it was")
			}
			assert.Positive(t, c.rows, "it lists deliveries before it has the history")
			assert.Positive(t, c.lists, "it ends a list of recent rows before it has the history")
			c.partial = partial.Index
			c.check(tr)
			assert.Equal(t, totals(t, whole.Index), totals(t, partial.Index))
			assert.Zero(t, partial.rebuilds())
		})
	}
}

func TestHistoryIsFilledInTheBackground(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.publishEveryKind()
	f.run("")
	newestFirst := f.second(index.Pace{Span: 7})
	newestFirst.open("")
	newestFirst.follow()
	testbed.Eventually(t, "the history", func() bool { return newestFirst.Sync(t.Context(), time.Second) == nil })
	assert.Contains(t, newestFirst.log.String(), "the newest messages first")
	assert.Equal(t, f.answers(), newestFirst.answers())
}

func TestTheNewestDeliveriesOfABacklogAreKnownWithoutAllItsRecords(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.deliverAll("ep", f.publishTransactions(100), 1)
	f.pace = stepwise(10)
	f.open("")
	f.catchUp()
	page, next, err := f.Deliveries([]string{"ep"}, index.Filter{State: attempt.Delivered}, index.Cursor{}, 50)
	require.NoError(t, err)
	assert.Len(t, page, 10)
	assert.Equal(t, index.Cursor{Sequence: 91, Part: "ep"}, next)
	assert.EqualValues(t, 180, f.Incomplete().MessagesLeft)
	_, built := f.DiskUsage()
	assert.InDelta(t, 0.1, built, 0.02)
}

func TestADeliveryDoesNotExpireWhileItsLastRecordMayBeMissing(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	delivered, waiting := f.publish("a", "paid", "1"), f.publish("a", "paid", "2")
	f.record(delivered, result{state: attempt.Delivered, number: 1})
	for number := range 6 {
		f.record(waiting, result{state: attempt.Waiting, number: number + 1})
	}
	f.pace = stepwise(3)
	f.open("")
	f.catchUp()
	log := f.configure(streams.Log, func(c *jetstream.StreamConfig) { c.MaxAge, c.Duplicates = 100*time.Millisecond, 100*time.Millisecond })
	testbed.Eventually(t, "the events to leave the log", func() bool {
		info, err := log.Info(t.Context())
		return err == nil && info.State.Msgs == 0
	})
	for f.Incomplete() != nil {
		require.NoError(t, f.Tidy(t.Context()))
		require.NoError(t, f.FillSpan(t.Context()))
	}
	f.follow()
	testbed.Eventually(t, "the expiry", func() bool { return f.delivery(waiting).State == attempt.Expired })
	d := f.delivery(delivered)
	records, err := f.Records(t.Context(), &d)
	require.NoError(t, err)
	assert.Len(t, records, 1)
}

func TestADeliveryWithVeryManyRecordsKeepsItsStateAndItsCount(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	e := f.publish("a", "paid", "1")
	f.record(e, result{state: attempt.Delivered, number: 1})
	var records []*attempt.Record
	for i := range 300 {
		records = append(records, f.recordOf(e, result{state: attempt.Failed, number: i + 2, second: i + 1}))
	}
	f.store(records...)
	f.run("")
	d := f.delivery(e)
	assert.Equal(t, []any{attempt.Delivered, 301, records[299].Time}, []any{d.State, d.Attempts, d.Last})
}
