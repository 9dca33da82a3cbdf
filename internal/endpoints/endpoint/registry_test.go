package endpoint_test

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

func TestPatterns(t *testing.T) {
	t.Parallel()
	family := endpoint.Patterns{"payout.*"}
	for eventType, want := range map[string]bool{"payout.new": true, "payout.a.b": true, "payout": false, "payouts.new": false} {
		assert.Equal(t, want, family.Match(eventType), eventType)
	}
	for _, bad := range []string{"", "a.", ".*", "a*", "a.*.b", "*.*", ">", "a.>", "a b"} {
		assert.Error(t, endpoint.Patterns{bad}.Validate(), bad)
	}
}

func subscribe(ctx context.Context, registry *endpoint.Registry, id string, s endpoint.Subscription) error {
	_, err := registry.Update(ctx, id, func(e *endpoint.Endpoint) error {
		e.Subscribe(s)
		return nil
	})
	return err
}

// drain acknowledges what the consumer has, and returns the sequences that are owed.
func drain(ctx context.Context, t require.TestingT, js jetstream.JetStream, registry *endpoint.Registry, id string) (owed []uint64) {
	info, _, err := registry.Consumer(ctx, id)
	require.NoError(t, err)
	puller, err := store.NewPuller(js, streams.Log, info.Name)
	require.NoError(t, err)
	defer puller.Close()
	var pulled []store.Pulled
	_, err = puller.PullWithin(ctx, store.Limit{}, 0, func(p store.Pulled) { pulled = append(pulled, p) })
	require.NoError(t, err)
	e, err := registry.Get(ctx, id)
	require.NoError(t, err)
	for _, p := range pulled {
		if tenant, eventType := streams.SplitEventSubject(p.Subject); e.Owes(p.Sequence, tenant, eventType) {
			owed = append(owed, p.Sequence)
		}
		require.NoError(t, p.Confirm(ctx))
		require.NoError(t, registry.Advance(ctx, id, endpoint.Position{Floor: p.Sequence}))
	}
	return owed
}

func TestTheConsumerYieldsExactlyWhatWasOwedWhenEachEventWasPublished(t *testing.T) {
	t.Parallel()
	ctx, js := t.Context(), testbed.Streams(t, streams.Settings{})
	registry := endpoint.NewRegistry(js).WithoutLease()
	subscriptions := rapid.Custom(func(t *rapid.T) endpoint.Subscription {
		return endpoint.Subscription{
			Events: rapid.SliceOfN(rapid.SampledFrom([]string{"a", "a.*", "a.b", "a.b.*", "c", "*"}), 0, 3).Draw(t, "events"),
			Active: rapid.IntRange(0, 4).Draw(t, "active") > 0,
		}
	})
	runs := 0
	rapid.Check(t, func(t *rapid.T) {
		runs++
		id, tenant := fmt.Sprint("e", runs), rapid.SampledFrom([]string{"", "acme"}).Draw(t, "tenant")
		current := subscriptions.Draw(t, "first")
		require.NoError(t, registry.Create(ctx, &endpoint.Endpoint{ID: id, Tenant: tenant}, endpoint.Creation{Subscription: current}))
		var want, got []uint64
		for _, step := range rapid.SliceOfN(rapid.SampledFrom([]rune("pppppccdl")), 5, 25).Draw(t, "steps") {
			switch step {
			case 'p':
				of := rapid.SampledFrom([]string{"acme", "acme", "globex"}).Draw(t, "of")
				eventType := rapid.SampledFrom([]string{"a", "a.b", "a.b.c", "c"}).Draw(t, "type")
				ack, err := js.Publish(ctx, streams.EventSubject(of, eventType), nil)
				require.NoError(t, err)
				if (tenant == "" || tenant == of) && current.Active && current.Events.Match(eventType) {
					want = append(want, ack.Sequence)
				}
			case 'c':
				current = subscriptions.Draw(t, "next")
				require.NoError(t, subscribe(ctx, registry, id, current))
			case 'd':
				got = append(got, drain(ctx, t, js, registry, id)...)
			case 'l':
				_ = js.DeleteConsumer(ctx, streams.Log, streams.LiveConsumerName(id))
			}
		}
		// A consumer hears of a message a moment after its publisher does.
		got = append(got, drain(ctx, t, js, registry, id)...)
		for deadline := time.Now().Add(10 * time.Second); len(got) < len(want) && time.Now().Before(deadline); {
			got = append(got, drain(ctx, t, js, registry, id)...)
		}
		require.Equal(t, want, got)
		require.NoError(t, js.DeleteConsumer(ctx, streams.Log, streams.LiveConsumerName(id)))
	})
}

func TestChangesThatRaceWithPublishingAndPullingLoseNothing(t *testing.T) {
	t.Parallel()
	ctx, js := t.Context(), testbed.Streams(t, streams.Settings{})
	registry := endpoint.NewRegistry(js).WithoutLease()
	types := []string{"a", "b", "c"}
	require.NoError(t, registry.Create(ctx, &endpoint.Endpoint{ID: "e", Tenant: "t"}, endpoint.Creation{Subscription: endpoint.Subscription{Active: true}}))

	var workers sync.WaitGroup
	var changes atomic.Int64
	done := make(chan struct{})
	workers.Go(func() {
		defer close(done)
		for i := range 900 {
			if i%100 == 99 {
				seen := changes.Load()
				for changes.Load() < seen+2 && ctx.Err() == nil {
					time.Sleep(time.Millisecond) // so that changes fall between the events, however the workers are scheduled
				}
			}
			_, err := js.Publish(ctx, streams.EventSubject("t", types[i%3]), nil)
			assert.NoError(t, err)
		}
	})
	running := func() bool {
		select {
		case <-done:
			return false
		default:
			return true
		}
	}
	workers.Go(func() {
		for i := 0; running(); i++ {
			assert.NoError(t, subscribe(ctx, registry, "e", endpoint.Subscription{Active: true, Events: types[i%3 : i%3+1]}))
			changes.Add(1)
		}
	})
	got := map[uint64]bool{}
	for idle := 0; idle < 5; {
		for _, sequence := range drain(ctx, t, js, registry, "e") {
			got[sequence] = true
		}
		if !running() {
			workers.Wait()
			idle++
		}
	}
	e, err := registry.Get(ctx, "e")
	require.NoError(t, err)
	require.Greater(t, len(e.History), 2)
	for sequence := uint64(1); sequence <= 900; sequence++ {
		require.Equal(t, e.Owes(sequence, "t", types[(sequence-1)%3]), got[sequence], "sequence %d", sequence)
	}
}

func TestAConsumerWhoseFilterWasNarrowedIsMadeAnew(t *testing.T) {
	t.Parallel()
	ctx, js := t.Context(), testbed.Streams(t, streams.Settings{})
	registry := endpoint.NewRegistry(js).WithoutLease()
	require.NoError(t, registry.Create(ctx, &endpoint.Endpoint{ID: "e"}, endpoint.Creation{Subscription: endpoint.Subscription{Active: true}}))
	narrow, err := js.CreateConsumer(ctx, streams.Log, streams.LiveConsumer("e", []string{"ledger.t.b"}, 1, false))
	require.NoError(t, err)
	for _, subject := range []string{"ledger.t.a", "ledger.t.b"} {
		_, err := js.Publish(ctx, subject, nil)
		require.NoError(t, err)
	}
	_, err = narrow.Next()
	require.NoError(t, err)
	assert.Equal(t, []uint64{1, 2}, drain(ctx, t, js, registry, "e"))
}

func TestAChangeKeepsWhatALaterReleaseHasAdded(t *testing.T) {
	t.Parallel()
	ctx, js := t.Context(), testbed.Streams(t, streams.Settings{})
	const subject = "$KV." + streams.Endpoints + ".e"
	_, err := js.Publish(ctx, subject, []byte(`{"v":1,"record":{"id":"e","labels":{"a":1},"history":[{"from":1}]}}`))
	require.NoError(t, err)
	require.NoError(t, subscribe(ctx, endpoint.NewRegistry(js).WithoutLease(), "e", endpoint.Subscription{Active: true}))
	stored, err := store.NewStream(js, "KV_"+streams.Endpoints).Last(ctx, subject)
	require.NoError(t, err)
	assert.Contains(t, string(stored.Data), `"active":true`)
	assert.Contains(t, string(stored.Data), `"labels":{"a":1}`)
}
