package delivery_test

import (
	"fmt"
	"net/http"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

func (w *world) recover(id string, request operations.RecoverRequest) operations.Recovery {
	result, err := w.ops.Recover(w.ctx, everything, id, &request)
	require.NoError(w.t, err)
	return result
}

// kinds are a recovery's counts.
type kinds struct{ failed, waiting, backlog, delivered uint64 }

func kindsOf(r operations.Recovery) kinds {
	return kinds{failed: r.Failed, waiting: r.Waiting, backlog: r.Backlog, delivered: r.Delivered}
}

func leftOf(r operations.Recovery) map[client.LeftReason]uint64 {
	left := map[client.LeftReason]uint64{}
	for _, l := range r.Left {
		left[l.Reason] = l.Count
	}
	return left
}

// fix makes the receiver accept everything, and returns a function that gives the sequences that it has got since.
func (w *world) fix() (since func() []uint64) {
	w.receiver.set(slowly)
	before := len(w.receiver.all())
	return func() []uint64 { return sequencesOf(w.receiver.all()[before:]) }
}

// owed returns the sequences of the endpoint's deliveries, oldest first. Notices of failures lie between them in the log.
func (w *world) owed(id string) (sequences []uint64) {
	page, err := w.ops.Deliveries(w.ctx, everything, operations.Query{Endpoint: id, Limit: "1000"})
	require.NoError(w.t, err)
	for _, d := range slices.Backward(page.Data) {
		sequences = append(sequences, d.Sequence)
	}
	return sequences
}

// failThenWait publishes the data twice to a receiver that refuses it. The first copies fail for good. The second wait
// for an hourly retry, or behind one that does.
func (w *world) failThenWait(id string, data ...string) {
	w.receiver.set(always(http.StatusInternalServerError))
	w.patch(id, `"retry_schedule":["1s"]`)
	w.publish(data...)
	w.eventually(time.Minute, "the failures", func() bool { return w.status(id).Failed == len(data) })
	w.patch(id, hourly)
	w.publish(data...)
	time.Sleep(20 * time.Second)
}

func TestRecoverEndsALongOutageWithEachEventOnce(t *testing.T) {
	simulate(t, func(w *world) {
		w.maxStopped = 10
		w.start()
		id := w.create(`"events":["a.*"]`)
		w.publish(repeat(3, "1")...)
		w.await(time.Second, 3)
		w.failThenWait(id, repeat(4, "1")...)
		w.receiver.set(always(http.StatusServiceUnavailable))
		for range 4 {
			w.publishAs(tenant, "a.x", repeat(25, "1")...)
			w.publishAs(tenant, "a.y", repeat(25, "1")...)
			time.Sleep(20 * time.Second)
		}
		w.publishAs(tenant, "unwanted", "1")
		w.publishAs("other", "a.b", "1")

		counted := w.recover(id, operations.RecoverRequest{DryRun: true})
		assert.Equal(w.t, kinds{failed: 4, waiting: 204 - counted.Backlog, backlog: counted.Backlog, delivered: 3}, kindsOf(counted))
		assert.Greater(w.t, counted.Waiting, uint64(4), "some were used as probes")
		assert.Positive(w.t, counted.Backlog, "the rest is behind the circuit breaker")
		assert.Equal(w.t, map[client.LeftReason]uint64{client.LeftReceiverDown: 208, client.LeftBacklog: counted.Backlog}, leftOf(counted))
		assert.Zero(w.t, w.status(id).Manual, "a dry run queues nothing")

		since := w.fix()
		time.Sleep(100 * time.Millisecond) // for the last refusal to be recorded
		w.recover(id, operations.RecoverRequest{})
		assert.Zero(w.t, w.recover(id, operations.RecoverRequest{}).Queued, "a second call queues nothing")
		time.Sleep(10 * time.Second)
		assert.ElementsMatch(w.t, w.owed(id)[3:], since())
		assert.Equal(w.t, figures{owed: 211, delivered: 211}, w.audit(id))
		assert.Zero(w.t, w.storedRetries(id))
		again := w.recover(id, operations.RecoverRequest{})
		assert.Equal(w.t, kinds{delivered: 211}, kindsOf(again))
		assert.Empty(w.t, again.Left)
	})
}

func TestRecoverSendsFailedEventsBeforeTheWaitingOnesOfTheirKey(t *testing.T) {
	for name, meanwhile := range map[string]func(w *world, id string, recoverAll func()){
		"while sending": func(_ *world, _ string, recoverAll func()) { recoverAll() },
		"while paused": func(w *world, id string, recoverAll func()) {
			w.patch(id, `"active":false`)
			recoverAll()
			assert.Equal(w.t, map[client.LeftReason]uint64{client.LeftPaused: 12}, leftOf(w.recover(id, operations.RecoverRequest{})))
			w.patch(id, `"active":true`)
		},
		"with skips": func(w *world, id string, recoverAll func()) {
			w.patch(id, `"active":false`)
			w.skip(id, w.owed(id)[6])
			w.skip(id, w.owed(id)[9])
			recoverAll()
			w.patch(id, `"active":true`)
		},
		"across a restart": func(w *world, id string, recoverAll func()) {
			w.receiver.set(func(request) reply { return reply{after: 2 * time.Second} })
			recoverAll()
			time.Sleep(3 * time.Second)
			assert.Positive(w.t, w.retryFailed(id), "those that are pending are counted, and not queued again")
			w.replicas[0].stop()
			w.start()
		},
	} {
		for _, order := range []string{`"ordered":true`, byAccount} {
			t.Run(name+" "+order, func(t *testing.T) {
				simulate(t, func(w *world) {
					w.start()
					id := w.create(order)
					w.failThenWait(id, repeat(6, pay("a", "b"))...)
					since := w.fix()
					meanwhile(w, id, func() { assert.EqualValues(w.t, 12, w.recover(id, operations.RecoverRequest{}).Undelivered()) })
					w.eventually(2*time.Minute, "all to be delivered", func() bool { return w.audit(id).delivered == 12 })
					time.Sleep(5 * time.Second)
					assert.Equal(w.t, w.owed(id), since())
					assert.Equal(w.t, 1, mostAtOnce(w.receiver.all()))
					assert.Zero(w.t, w.storedRetries(id))
				})
			})
		}
	}
}

func TestARecoveredEventThatFailsAgainDoesNotHoldUpItsKey(t *testing.T) {
	simulate(t, func(w *world) {
		w.start()
		id := w.create(`"ordered":true`)
		w.failThenWait(id, "1", "2")
		since := w.fix()
		w.receiver.set(refusingSequence(1))
		assert.Equal(w.t, kinds{failed: 2, waiting: 1, backlog: 1}, kindsOf(w.recover(id, operations.RecoverRequest{})))
		time.Sleep(5 * time.Second)
		assert.Equal(w.t, w.owed(id), since())
		assert.Equal(w.t, figures{owed: 4, delivered: 3, failed: 1}, w.audit(id))
	})
}

func TestRecoverKeepsToItsRangeAndSaysWhatThatLeaves(t *testing.T) {
	simulate(t, func(w *world) {
		w.start()
		id := w.create(`"ordered":true`)
		w.failThenWait(id, "1")
		w.publish("3", "4")
		time.Sleep(time.Second)
		since := w.fix()
		recent := w.recover(id, operations.RecoverRequest{Since: "10s"})
		assert.Equal(w.t, kinds{backlog: 2}, kindsOf(recent))
		assert.Equal(w.t, map[client.LeftReason]uint64{client.LeftHeldUp: 2, client.LeftOutsideRange: 2, client.LeftBacklog: 2}, leftOf(recent))
		time.Sleep(5 * time.Second)
		assert.Empty(w.t, since())

		old := w.recover(id, operations.RecoverRequest{Until: "10s"})
		assert.Equal(w.t, kinds{failed: 1, waiting: 1}, kindsOf(old))
		assert.Equal(w.t, map[client.LeftReason]uint64{client.LeftOutsideRange: 2}, leftOf(old))
		time.Sleep(5 * time.Second)
		assert.Equal(w.t, w.owed(id), since())
	})
}

func TestRecoverDoublesNothingThatAReplaySendsOrHasSent(t *testing.T) {
	simulate(t, func(w *world) {
		w.start()
		id := w.create(hourly)
		w.failThenWait(id, "1", "2", "3")
		owed := w.owed(id)
		replayOne := func(sequence uint64) {
			w.replay(operations.ReplayRequest{Endpoint: id, Span: operations.Span{From: sequence, To: sequence}})
		}
		replayOne(owed[0])
		replayOne(owed[4])
		time.Sleep(2 * time.Second) // both are refused, and wait for an hour
		since := w.fix()
		replayOne(owed[3])
		time.Sleep(2 * time.Second)
		w.patch(id, `"active":false`)
		replayOne(owed[1])
		assert.Equal(w.t, kinds{failed: 1, waiting: 3, backlog: 1, delivered: 1}, kindsOf(w.recover(id, operations.RecoverRequest{})))
		assert.EqualValues(w.t, 4, w.status(id).Manual)
		assert.Equal(w.t, owed[3:4], since())
	})
}

func TestRecoverOfADisabledEndpointWithAFilterAnOrderAndTwoReplicas(t *testing.T) {
	simulate(t, func(w *world) {
		w.config.FailingAfter, w.config.DisableAfter = settings.Duration(10*time.Second), settings.Duration(2*time.Minute)
		w.start()
		w.start()
		id := w.create(`"order_by":["data.key"],"filter":{"data":{"wanted":true}},"retry_schedule":["1s","20s"]`)
		w.receiver.set(always(http.StatusServiceUnavailable))
		const keys, rounds = 4, 15
		for range rounds {
			for key := range keys {
				w.publish(fmt.Sprintf(`{"key":"k%d","wanted":true}`, key), fmt.Sprintf(`{"key":"k%d","wanted":false}`, key))
			}
			time.Sleep(10 * time.Second)
		}
		require.Equal(w.t, endpoint.Disabled, w.status(id).State)
		require.Positive(w.t, w.status(id).Failed)

		w.fix()
		var operators sync.WaitGroup
		for range 2 {
			operators.Go(func() {
				_, err := w.ops.Recover(w.ctx, everything, id, &operations.RecoverRequest{})
				assert.NoError(w.t, err)
			})
		}
		operators.Wait()
		w.patch(id, `"active":true`)
		w.eventually(2*time.Minute, "all to be delivered", func() bool { return w.recover(id, operations.RecoverRequest{DryRun: true}).Undelivered() == 0 })
		time.Sleep(30 * time.Second)
		assert.Len(w.t, accepted(w.receiver.all()), keys*rounds)
		assert.Empty(w.t, w.receiver.with("false"))
		for key := range keys {
			got := sequencesOf(accepted(w.receiver.with(fmt.Sprintf(`"k%d"`, key))))
			assert.Len(w.t, got, rounds)
			assert.IsIncreasing(w.t, got)
		}
		assert.Equal(w.t, kinds{delivered: keys * rounds}, kindsOf(w.recover(id, operations.RecoverRequest{})))
		assert.Zero(w.t, w.storedRetries(id))
	})
}
