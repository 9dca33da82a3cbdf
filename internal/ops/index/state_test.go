package index_test

import (
	"slices"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/ops/index"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

func TestADeliverysStateFollowsFromItsRecords(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.run("")
	refused, failed := result{state: attempt.Waiting, number: 1, second: 1}, result{state: attempt.Failed, number: 2, second: 2}
	skip := result{state: attempt.Failed, second: 3}
	replayed := func(state attempt.State) result { return result{state: state, number: 1, second: 5, replay: "rpl"} }
	for name, c := range map[string]struct {
		results []result
		want    attempt.State
	}{
		"an event without an attempt waits":         {want: attempt.Waiting},
		"a replay's failure leaves it waiting":      {results: []result{replayed(attempt.Failed)}, want: attempt.Waiting},
		"a replay's success delivers it":            {results: []result{failed, replayed(attempt.Delivered)}, want: attempt.Delivered},
		"a replay's retry leaves it failed":         {results: []result{failed, replayed(attempt.Waiting)}, want: attempt.Failed},
		"a replay's cancellation leaves it waiting": {results: []result{refused, replayed(attempt.Cancelled)}, want: attempt.Waiting},
		"a later replay does not hide its failure":  {results: []result{replayed(attempt.Waiting), failed}, want: attempt.Failed},
		"a skip before any attempt fails it":        {results: []result{skip}, want: attempt.Failed},
		"a skip after an attempt fails it":          {results: []result{refused, skip}, want: attempt.Failed},
		"a refusal in flight does not undo a skip":  {results: []result{skip, refused}, want: attempt.Failed},
		"a success in flight outweighs a skip":      {results: []result{skip, {state: attempt.Delivered, number: 1}}, want: attempt.Delivered},
		"nothing undoes a success": {
			results: []result{{state: attempt.Delivered, number: 1}, failed, skip, replayed(attempt.Failed)}, want: attempt.Delivered,
		},
		"a failed replay of missing events fails it": {
			results: []result{{state: attempt.Failed, number: 1, replay: "rpl", onlyMissing: true}}, want: attempt.Failed,
		},
	} {
		e := f.publish("a", "paid", "1")
		f.record(e, c.results...)
		assert.Equal(t, c.want, f.delivery(e).State, name)
	}
}

func TestTheOrderInWhichAttemptsAreRecordedDoesNotMatter(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.run("")
	counts := map[attempt.State]int{}
	rapid.Check(t, func(r *rapid.T) {
		var results []result
		for i := range rapid.IntRange(1, 4).Draw(r, "attempts") {
			results = append(results, result{state: attempt.Waiting, number: i + 1, second: i})
		}
		last := &results[len(results)-1]
		last.state = rapid.SampledFrom([]attempt.State{attempt.Waiting, attempt.Delivered, attempt.Failed}).Draw(r, "state")
		counts[last.state]++
		e := f.publish("a", "paid", "1")
		f.record(e, rapid.Permutation(results).Draw(r, "order")...)

		d, want := f.delivery(e), f.recordOf(e, *last)
		require.Equal(r, []any{want.State, len(results), want.Status, want.Time, want.Next}, []any{d.State, d.Attempts, d.Status, d.Last, d.Next})
		records, err := f.Records(t.Context(), &d)
		require.NoError(r, err)
		require.Len(r, records, len(results))
		require.True(r, slices.IsSortedFunc(records, func(a, b *attempt.Record) int { return a.Number - b.Number }))
		standing := f.standings()["ep"]
		require.Equal(r, []int{counts[attempt.Waiting], counts[attempt.Failed]}, []int{standing.Waiting, standing.Failed})
	})
}

func TestASkipIsNoAttemptAndNoActivity(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.run("")
	skipped, delivered, waiting := f.publish("a", "paid", "1"), f.publish("a", "paid", "2"), f.publish("a", "paid", "3")
	f.record(skipped, result{state: attempt.Waiting, number: 1}, result{state: attempt.Failed, second: 1})
	f.record(delivered, result{state: attempt.Delivered, number: 1})
	d := f.delivery(skipped)
	assert.Equal(t, 1, d.Attempts)
	assert.Zero(t, d.Next)
	assert.Equal(t, index.Standing{Waiting: 1, Failed: 1, Oldest: time.Unix(0, waiting.Stored).UTC()}, f.standings()["ep"])

	for _, byMinute := range []bool{false, true} {
		periods, err := f.Activity("ep", byMinute)
		require.NoError(t, err)
		periods = slices.DeleteFunc(periods, func(a index.Activity) bool { return a.Successes+a.Errors == 0 })
		require.Len(t, periods, 1)
		assert.Equal(t, index.Activity{Start: periods[0].Start, Successes: 1, Errors: 1}, periods[0])
	}
}

func TestAnEventThatOnlyAReplayBringsTakesTheReplaysState(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.run("")
	for _, state := range []attempt.State{attempt.Delivered, attempt.Failed, attempt.Cancelled, attempt.Waiting} {
		e := f.publish("b", "paid", "1")
		f.record(e, result{state: attempt.Waiting, number: 1, replay: "rpl", unowed: true}, result{state: state, number: 2, second: 1, replay: "rpl", unowed: true})
		assert.Equal(t, state, f.delivery(e).State)
	}
	progress, err := f.Progress("rpl")
	require.NoError(t, err)
	assert.Equal(t, index.Progress{Sent: 4, Delivered: 1, Failed: 2}, progress)
}

func TestARecordOfAnEarlierEventAtTheSameSequenceChangesNothing(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.run("")
	e := f.publish("a", "paid", "1")
	f.sync()
	earlier := *e
	earlier.Stored -= int64(time.Hour)
	f.record(&earlier, result{state: attempt.Delivered, number: 1})
	assert.Equal(t, attempt.Waiting, f.delivery(e).State)
}

func TestAWaitingDeliveryExpiresWhenRetentionRemovesItsEvent(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	delivered, removed := f.publish("a", "paid", "1"), f.publish("a", "paid", "2")
	f.record(delivered, result{state: attempt.Delivered, number: 1})
	f.run("")
	f.configure(streams.Log, func(c *jetstream.StreamConfig) { c.MaxAge, c.Duplicates = 100*time.Millisecond, 100*time.Millisecond })
	testbed.Eventually(t, "the expiry", func() bool { return f.delivery(removed).State == attempt.Expired })
	assert.Equal(t, attempt.Delivered, f.delivery(delivered).State)

	f.configure(streams.Log, func(c *jetstream.StreamConfig) { c.MaxAge = time.Hour })
	assert.Equal(t, attempt.Waiting, f.delivery(f.publish("a", "paid", "3")).State)
}

func TestANewEndpointIsOwedItsBacklogAndADeletedOneIsForgotten(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.publish("a", "paid", "1")
	f.publish("a", "held", "2")
	f.publish("b", "held", "3")
	f.run("")
	f.addEndpoint("new", "a", "held")
	require.NoError(t, f.registry.Delete(t.Context(), "ep"))
	f.publish("a", "held", "4")
	f.sync()
	assert.Equal(t, 2, f.standings()["new"].Waiting)
	assert.NotContains(t, f.standings(), "ep")
}

func TestTheFirstRecordOfANewEndpointIsNotDropped(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	e := f.publish("a", "paid", "1")
	f.run("")
	f.addEndpoint("new", "a")
	record := f.recordOf(e, result{state: attempt.Delivered, number: 1})
	record.Endpoint = "new"
	f.store(record)
	f.sync()
	f.publish("a", "paid", "2") // makes the index read the registry
	f.sync()
	found, err := f.DeliveriesOf(e.Sequence, "new")
	require.NoError(t, err)
	require.Len(t, found, 1)
	require.Equal(t, attempt.Delivered, found[0].State)
}
