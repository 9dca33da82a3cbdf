package replay_test

import (
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"github.com/RoaringBitmap/roaring/v2/roaring64"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/replay"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/streams"
)

// jobs is one replica's Store.
type jobs struct {
	*replay.Store
	t *testing.T
}

func twoReplicas(t *testing.T) (a, b jobs) {
	t.Helper()
	js := testbed.Streams(t, streams.Settings{})
	return jobs{Store: replay.NewStore(js), t: t}, jobs{Store: replay.NewStore(js), t: t}
}

func (s jobs) snapshot() *store.Snapshot[replay.Job] {
	all, err := s.Since(s.t.Context(), time.Now())
	require.NoError(s.t, err)
	return all
}

func (s jobs) try(j *replay.Job) error { return s.Start(s.t.Context(), j, s.snapshot()) }

func (s jobs) start(j *replay.Job) string {
	s.t.Helper()
	require.NoError(s.t, s.try(j))
	return j.ID
}

func (s jobs) end(id string, state replay.State) {
	require.NoError(s.t, s.End(s.t.Context(), id, state))
}

func (s jobs) get(id string) *replay.Job {
	j, err := s.Get(s.t.Context(), id)
	require.NoError(s.t, err)
	return j
}

func whole(id string) *replay.Job { return &replay.Job{Endpoint: id, From: 1, To: 100, Total: 100} }

func missing(id string, from, to uint64) *replay.Job {
	return &replay.Job{Endpoint: id, From: from, To: to, Total: 1, OnlyMissing: true}
}

func requireRefused(t *testing.T, err error, field string) {
	t.Helper()
	var invalid *event.FieldError
	require.ErrorAs(t, err, &invalid)
	require.Equal(t, field, invalid.Field)
}

// startAtOnce starts the jobs on the replicas in turn, and returns the errors of those that were refused.
func startAtOnce(replicas []jobs, all ...*replay.Job) (refusals []error) {
	var running sync.WaitGroup
	errs, begin := make([]error, len(all)), make(chan struct{})
	for i, j := range all {
		s := replicas[i%len(replicas)]
		before := s.snapshot()
		running.Go(func() {
			<-begin
			errs[i] = s.Start(s.t.Context(), j, before)
		})
	}
	close(begin)
	running.Wait()
	for _, err := range errs {
		if err != nil {
			refusals = append(refusals, err)
		}
	}
	return refusals
}

func TestOfTwoReplaysOfTheSameMissingEventsExactlyOneStarts(t *testing.T) {
	t.Parallel()
	a, b := twoReplicas(t)
	for round, id := range []string{"a", "b", "c", "d", "e", "f", "g", "h", "i", "j"} {
		refusals := startAtOnce([]jobs{a, b}, missing(id, 1, 10), missing(id, 1, 10))
		require.Len(t, refusals, 1)
		requireRefused(t, refusals[0], "only_missing")
		require.Len(t, a.snapshot().Records, round+1)
	}
}

func TestASelectionIsRefusedIfAnotherReplayEndedWhileItWasMade(t *testing.T) {
	t.Parallel()
	a, b := twoReplicas(t)
	beforeItBegan := b.snapshot()
	other := a.start(missing("ep", 1, 10))
	whileItRan := b.snapshot()
	a.end(other, replay.Done)

	requireRefused(t, b.Start(t.Context(), missing("ep", 1, 10), beforeItBegan), "only_missing")
	requireRefused(t, b.Start(t.Context(), missing("ep", 1, 10), whileItRan), "only_missing")
	require.NoError(t, b.try(missing("ep", 1, 10)), "a selection that is made afterwards is right")
}

func TestOnlyOverlappingReplaysOfMissingEventsExcludeEachOther(t *testing.T) {
	t.Parallel()
	s, _ := twoReplicas(t)
	s.start(whole("ep"))
	first := s.start(missing("ep", 10, 20))
	require.ErrorContains(t, s.try(missing("ep", 1, 10)), first)
	require.ErrorContains(t, s.try(missing("ep", 20, 30)), first)
	s.start(&replay.Job{Endpoint: "ep", From: 10, To: 20, OnlyMissing: true})
	for _, j := range []*replay.Job{missing("ep", 1, 9), missing("ep", 21, 30), missing("other", 10, 20), whole("ep")} {
		assert.Equal(t, replay.Running, s.get(s.start(j)).State)
	}
}

func TestAnEndpointRunsAtMostFiveReplaysAcrossReplicas(t *testing.T) {
	t.Parallel()
	a, b := twoReplicas(t)
	first := a.start(whole("ep"))
	refusals := startAtOnce([]jobs{a, b}, whole("ep"), whole("ep"), whole("ep"), whole("ep"), whole("ep"), whole("ep"))
	require.Len(t, refusals, 2)
	requireRefused(t, refusals[0], "endpoint_id")
	require.NoError(t, a.try(whole("other")))
	b.end(first, replay.Cancelled)
	require.NoError(t, a.try(whole("ep")))
}

func TestTheOldestFinishedJobsAreForgottenAndRunningOnesAreNot(t *testing.T) {
	t.Parallel()
	s, _ := twoReplicas(t)
	running, elsewhere := s.start(whole("ep")), s.start(&replay.Job{Endpoint: "other"})
	var finished []string
	for range 55 {
		finished = append(finished, s.start(&replay.Job{Endpoint: "ep"}))
	}
	_, err := s.Get(t.Context(), finished[0])
	require.ErrorIs(t, err, store.ErrNotFound)
	assert.Equal(t, replay.Done, s.get(elsewhere).State, "a job with nothing to send is done at once")

	kept, err := s.List(t.Context(), func(j *replay.Job) bool { return j.Endpoint == "ep" })
	require.NoError(t, err)
	require.Len(t, kept, 52, "the newest, 50 before it, and the running one")
	assert.Equal(t, finished[54], kept[0].ID)
	assert.Equal(t, running, kept[51].ID)
}

func TestADoneJobCanBeCancelledAndACancelledOneStaysSo(t *testing.T) {
	t.Parallel()
	s, _ := twoReplicas(t)
	id := s.start(whole("ep"))
	s.end(id, replay.Done)
	require.Equal(t, replay.Done, s.get(id).State)
	require.NotZero(t, s.get(id).Ended)
	s.end(id, replay.Cancelled)
	s.end(id, replay.Done)
	require.Equal(t, replay.Cancelled, s.get(id).State)

	for range 2 {
		require.NoError(t, s.Remove(t.Context(), id))
		s.end(id, replay.Done)
	}
	require.Empty(t, s.snapshot().Records)
}

func TestStartedSignalsTheNextJobOnly(t *testing.T) {
	t.Parallel()
	s, _ := twoReplicas(t)
	closed := func(signal <-chan struct{}) bool {
		select {
		case <-signal:
			return true
		default:
			return false
		}
	}
	signal := s.Started()
	s.start(whole("ep"))
	assert.True(t, closed(signal))
	assert.False(t, closed(s.Started()))
}

func TestASelectionIsStoredUntilItsJobEnds(t *testing.T) {
	t.Parallel()
	a, b := twoReplicas(t)
	j := missing("ep", 1, 1<<40)
	require.NoError(t, j.SetMissing(roaring64.BitmapOf(1, 7, 1<<40)))
	selection, err := b.get(a.start(j)).Selection()
	require.NoError(t, err)
	assert.Equal(t, []uint64{1, 7, 1 << 40}, selection.ToArray())
	a.end(j.ID, replay.Done)
	assert.Empty(t, b.get(j.ID).Missing)

	selection, err = whole("ep").Selection()
	require.NoError(t, err)
	assert.Nil(t, selection)
}

func TestASelectionIsLimitedByHowScatteredItIsAndNotByItsCount(t *testing.T) {
	t.Parallel()
	dense, scattered, random := roaring64.New(), roaring64.New(), rand.New(rand.NewPCG(1, 2))
	dense.AddRange(1, 50_000_000)
	for range 300_000 {
		scattered.Add(random.Uint64N(50_000_000))
	}
	require.NoError(t, new(replay.Job).SetMissing(dense))
	requireRefused(t, new(replay.Job).SetMissing(scattered), "only_missing")
}

func subscribed(events ...string) endpoint.Subscription {
	return endpoint.Subscription{Active: true, Events: events}
}

// changed is an endpoint that was owed "old" up to sequence 9, and "new" from then on.
func changed() *endpoint.Endpoint {
	return &endpoint.Endpoint{Tenant: "a", History: []endpoint.Period{{From: 1, Subscription: subscribed("old")}, {From: 10, Subscription: subscribed("new")}}}
}

func TestAJobKeepsToTheSubscriptionThatItWasCountedWith(t *testing.T) {
	t.Parallel()
	a, b := twoReplicas(t)
	j := whole("ep")
	j.Subscription = new(subscribed("old"))
	j = b.get(a.start(j))
	assert.True(t, j.Wants(changed(), 20, "a", "old"))
	assert.False(t, j.Wants(changed(), 20, "a", "new"))
}

func TestAJobOfTheFirstReleaseFollowsTheCurrentSubscription(t *testing.T) {
	t.Parallel()
	assert.True(t, whole("ep").Wants(changed(), 5, "a", "new"))
	assert.False(t, whole("ep").Wants(changed(), 5, "a", "old"))
}

func TestAJobForMissingEventsAlsoWantsWhatAnEarlierSubscriptionWasOwed(t *testing.T) {
	t.Parallel()
	j := replay.Job{OnlyMissing: true, Subscription: new(subscribed("new"))}
	assert.True(t, j.Wants(changed(), 9, "a", "old"))
	assert.False(t, j.Wants(changed(), 10, "a", "old"))
}

func TestAJobsOwnEventsOnlyNarrowTheSubscription(t *testing.T) {
	t.Parallel()
	j := replay.Job{Events: endpoint.Patterns{"paid", "held"}, Subscription: new(subscribed("paid", "sent"))}
	assert.True(t, j.Wants(changed(), 1, "a", "paid"))
	assert.False(t, j.Wants(changed(), 1, "a", "held"))
	assert.False(t, j.Wants(changed(), 1, "a", "sent"))
}

func TestOnlyTheGlobalWebhooksJobsWantOtherTenantsEvents(t *testing.T) {
	t.Parallel()
	e, j := changed(), replay.Job{OnlyMissing: true}
	assert.False(t, j.Wants(e, 20, "b", "new"))
	e.Tenant = ""
	assert.True(t, j.Wants(e, 20, "b", "new"))
}
