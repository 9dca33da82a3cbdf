package delivery_test

import (
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/delivery/replay"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

func (w *world) consumers() []string {
	names, err := store.NewStream(w.js, streams.Log).Consumers(w.ctx)
	require.NoError(w.t, err)
	return names
}

func TestAReplayKeepsItsRateLeavesLiveEventsAloneAndCanBeCancelled(t *testing.T) {
	simulate(t, func(w *world) {
		w.start()
		w.start()
		w.publish(repeat(200, `"old"`)...)
		id := w.create("")
		job := w.replay(operations.ReplayRequest{Endpoint: id, Span: operations.Span{From: 1}, Rate: 5})
		time.Sleep(3 * time.Second)
		w.publish(repeat(200, `"live"`)...)
		time.Sleep(time.Second)
		assert.Len(w.t, w.receiver.with("live"), 200)
		w.cancel(job)
		sent := len(w.receiver.with("old"))
		assert.InDelta(w.t, 20, sent, 2)
		time.Sleep(10 * time.Second)
		assert.Len(w.t, w.receiver.with("old"), sent)
		assert.NotContains(w.t, w.consumers(), streams.ReplayConsumerName(id, job.ID))
	})
}

func TestAReplaySendsWhatItAnnouncedWhateverBecomesOfTheSubscription(t *testing.T) {
	for _, events := range []string{`"events":[]`, `"events":["c.z"]`} {
		simulate(t, func(w *world) {
			w.start()
			w.publishAs(tenant, "a.x", "1")
			w.publishAs(tenant, "b.y", repeat(20, "1")...)
			w.publishAs(tenant, "a.x", "1")
			id := w.create(`"events":["a.x"],"active":false`)
			job := w.replayFrom(id, 1)
			w.patch(id, events+`,"active":true`)
			time.Sleep(2 * time.Second)
			assert.ElementsMatch(w.t, []uint64{1, 22}, sequencesOf(w.receiver.all()))
			assert.Equal(w.t, replay.Done, w.progress(job).State)
		})
	}
}

func TestAReplayWhoseConsumerIsLostRepeatsNothingAndKeepsToItsRange(t *testing.T) {
	simulate(t, func(w *world) {
		w.start()
		w.publish(repeat(30, "1")...)
		id := w.create("")
		job := w.replay(operations.ReplayRequest{Endpoint: id, Span: operations.Span{From: 3, To: 20}, Rate: 2})
		time.Sleep(3 * time.Second)
		w.patch(id, `"active":false`)
		time.Sleep(time.Second)
		require.NoError(w.t, w.js.DeleteConsumer(w.ctx, streams.Log, streams.ReplayConsumerName(id, job.ID)))
		w.patch(id, `"active":true`)
		time.Sleep(20 * time.Second)
		assert.ElementsMatch(w.t, upTo(3, 20), sequencesOf(w.receiver.all()))
	})
}

func TestAFailedReplayDoesNotMakeAnEventFailedWhoseOwnAttemptsAreToCome(t *testing.T) {
	simulate(t, func(w *world) {
		w.start()
		w.receiver.set(func(r request) reply {
			if r.replay != "" {
				return reply{status: http.StatusInternalServerError}
			}
			return reply{after: 20 * time.Second}
		})
		id := w.create(`"ordered":true,"retry_schedule":["100ms"]`)
		w.publish("1", "2")
		job := w.replayFrom(id, 2)
		time.Sleep(3 * time.Second)
		require.EqualValues(w.t, 1, w.progress(job).Failed)
		assert.Equal(w.t, figures{owed: 2, waiting: 2}, w.audit(id))
		assert.Zero(w.t, w.retryFailed(id))
		_, err := w.ops.Retry(w.ctx, everything, id, 2)
		require.ErrorContains(w.t, err, "still in the queue for its first attempt")
		time.Sleep(time.Minute)
		assert.Equal(w.t, []uint64{1, 2}, sequencesOf(accepted(w.receiver.all())))
	})
}

func TestCancellingAReplayEndsItsRetriesAlsoOneThatIsStoredAfterwards(t *testing.T) {
	for _, members := range []string{`"active":true`, `"active":false`} {
		simulate(t, func(w *world) {
			w.start()
			w.receiver.set(func(r request) reply {
				return reply{status: http.StatusBadRequest, after: time.Duration(r.seq-1) * 5 * time.Second}
			})
			w.publish("1", "2")
			id := w.create(hourly)
			job := w.replayFrom(id, 1)
			time.Sleep(2 * time.Second)
			w.patch(id, members)
			w.cancel(job)
			time.Sleep(2 * time.Second)
			assert.Equal(w.t, attempt.Cancelled, w.records(id)[1].State)
			w.patch(id, `"active":true`)
			time.Sleep(5 * time.Second)
			assert.Zero(w.t, w.storedRetries(id))
			assert.Zero(w.t, w.status(id).Backlog)
			assert.Len(w.t, w.receiver.all(), 2)
		})
	}
}

func TestDeletingAnEndpointRemovesItsReplaysRetriesAndConsumers(t *testing.T) {
	simulate(t, func(w *world) {
		w.start()
		w.receiver.set(func(r request) reply {
			return reply{status: http.StatusBadRequest, after: time.Duration(r.seq) * time.Second}
		})
		id := w.create(hourly)
		w.publish(repeat(5, "1")...)
		job := w.replay(operations.ReplayRequest{Endpoint: id, Span: operations.Span{From: 1}, Rate: 0.1})
		time.Sleep(8 * time.Second)
		w.publish("1")
		time.Sleep(time.Second)
		require.NoError(w.t, w.endpoints.Delete(w.ctx, tenant, id))
		time.Sleep(10 * time.Second)
		_, err := replay.NewStore(w.js).Get(w.ctx, job.ID)
		require.ErrorIs(w.t, err, store.ErrNotFound)
		assert.Zero(w.t, w.storedRetries(id))
		for _, name := range w.consumers() {
			assert.NotContains(w.t, name, id)
		}
	})
}
