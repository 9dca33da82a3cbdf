package delivery_test

import (
	"fmt"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

func TestTurningAnOrderOnOrdersWhatWasFetchedInFlightOrWaiting(t *testing.T) {
	for _, members := range []string{`"ordered":true`, byAccount} {
		t.Run(members, func(t *testing.T) {
			simulate(t, func(w *world) {
				w.config.Concurrency = 2
				w.start()
				w.start()
				w.receiver.set(func(r request) reply {
					if r.seq <= 3 {
						return reply{status: http.StatusInternalServerError}
					}
					return reply{after: 10 * time.Second}
				})
				id := w.create(`"retry_schedule":["30s"]`)
				w.publish(repeat(40, pay("a", ""))...)
				time.Sleep(time.Second)
				w.patch(id, members)
				before := w.receiver.all()
				w.receiver.set(slowly)

				all := w.await(time.Minute, 43)
				assert.True(w.t, slices.IsSorted(sequencesOf(all[len(before):])), sequencesOf(all))
				assert.Equal(w.t, 1, mostAtOnce(all[len(before):]))
				time.Sleep(time.Minute)
				assert.ElementsMatch(w.t, upTo(1, 40), sequencesOf(accepted(w.receiver.all())))
			})
		})
	}
}

func TestARetryThatAnotherReplicaFinishesAsTheOrderIsTurnedOnBlocksNothing(t *testing.T) {
	simulate(t, func(w *world) {
		w.start()
		w.receiver.set(func(r request) reply {
			if r.seq == 1 && r.attempt == 1 {
				return reply{status: http.StatusInternalServerError}
			}
			return reply{after: 10 * time.Second}
		})
		id := w.create(`"retry_schedule":["1s"]`)
		w.publish(pay("a", ""))
		w.await(2*time.Second, 2)
		w.start()
		w.patch(id, byAccount)
		w.publish(pay("a", ""))
		requests := w.await(15*time.Second, 3)
		assert.Equal(w.t, 1, mostAtOnce(requests))
	})
}

func TestAnOrderWaitsUntilTheRetriesFromBeforeItAreFewEnough(t *testing.T) {
	simulate(t, func(w *world) {
		w.maxUnfinished = 5
		w.start()
		w.receiver.set(always(http.StatusInternalServerError))
		id := w.create(`"retry_schedule":["20s"]`)
		w.publish(repeat(30, pay("a", ""))...)
		w.await(time.Second, 30)
		w.receiver.set(nil)
		w.patch(id, byAccount)
		last := w.publish(pay("a", ""))
		assert.Equal(w.t, last, w.await(time.Minute, 61)[60].seq)
		assert.Contains(w.t, w.log.String(), "too many retries from before its order was set")
	})
}

func TestChangingTheKeysOrTurningTheOrderOffReleasesWhatNoLongerHasToWait(t *testing.T) {
	for members, want := range map[string][]uint64{`"order_by":["data.to"]`: {2}, `"order_by":[]`: {2, 3}, `"ordered":true`: nil, `"ordered":false`: nil} {
		t.Run(members, func(t *testing.T) {
			simulate(t, func(w *world) {
				w.start()
				w.start()
				w.receiver.set(refusingSequence(1))
				id := w.create(byAccount + "," + hourly)
				w.publish(pay("a", "b"), pay("a", "c"), pay("a", "b"))
				time.Sleep(10 * time.Second)
				w.patch(id, members)
				time.Sleep(20 * time.Second)
				assert.ElementsMatch(w.t, want, sequencesOf(w.receiver.all()[1:]))
			})
		})
	}
}

func TestResumingSendsAnOrderedEndpointsWaitingEventAtOnce(t *testing.T) {
	simulate(t, func(w *world) {
		w.start()
		w.receiver.set(always(http.StatusInternalServerError))
		id := w.create(`"ordered":true,` + hourly)
		w.publish("1")
		w.await(time.Second, 1)
		w.patch(id, `"active":false`)
		w.patch(id, `"active":true`)
		assert.Equal(w.t, 2, w.await(2*time.Second, 2)[1].attempt)
	})
}

func TestSkipEndsADeliveryWhereverItWaits(t *testing.T) {
	simulate(t, func(w *world) {
		w.start()
		w.receiver.set(func(request) reply { return reply{status: http.StatusInternalServerError, after: time.Second} })
		id := w.create(byAccount + "," + hourly)
		w.publish(pay("a", ""), pay("a", "b"), pay("b", ""))
		time.Sleep(10 * time.Second)
		w.skip(id, 2) // parked
		assert.Equal(w.t, []uint64{1, 3}, sequencesOf(w.await(time.Second, 2)), "3 waited only for 2")
		w.skip(id, 3) // in flight
		w.patch(id, `"active":false`)
		w.skip(id, w.publish(pay("a", ""))) // still in the log
		w.skip(id, 1)                       // waiting for its retry
		assert.Equal(w.t, "failed", w.skip(id, 1).Outcome)
		time.Sleep(2 * time.Second)
		assert.Equal(w.t, figures{owed: 4, failed: 4}, w.audit(id))
		assert.Zero(w.t, w.status(id).Backlog)

		w.receiver.set(nil)
		w.patch(id, `"active":true`)
		last := w.publish(pay("a", "b"))
		time.Sleep(5 * time.Second)
		assert.Equal(w.t, []uint64{1, 3, last}, sequencesOf(w.receiver.all()))
		assert.Zero(w.t, w.storedRetries(id))
		_, err := w.ops.Skip(w.ctx, everything, id, last)
		require.ErrorContains(w.t, err, "only a waiting one can be skipped")
		assert.Len(w.t, w.skip(id, 1).History, 2, "one attempt and one skip")

		assert.EqualValues(w.t, 4, w.retryFailed(id))
		w.eventually(5*time.Second, "the manual retries", func() bool { return w.audit(id) == figures{owed: 5, delivered: 5} })
	})
}

func TestSkipsThatHaveDoneTheirWorkAreForgottenAndTheOthersKept(t *testing.T) {
	simulate(t, func(w *world) {
		r := w.start()
		id := w.create(`"active":false`)
		for sequence := range w.publish(repeat(100, "1")...) {
			w.skip(id, sequence+1)
		}
		w.patch(id, `"active":true`)
		time.Sleep(time.Minute) // for the position to be stored
		r.stop()
		w.skip(id, w.publish("1"))
		time.Sleep(6 * time.Minute)
		w.skip(id, w.publish("1"))
		stored, err := w.registry.Get(w.ctx, id)
		require.NoError(w.t, err)
		assert.Len(w.t, stored.Skips, 2)
		w.start()
		time.Sleep(20 * time.Second)
		assert.Empty(w.t, w.receiver.all())
		assert.Equal(w.t, "active", string(w.status(id).State), "a skip is not a failure of the endpoint")
	})
}

func TestManualRetriesAndReplaysAreEachInOrderBesideTheLiveEvents(t *testing.T) {
	simulate(t, func(w *world) {
		w.start()
		w.start()
		w.receiver.set(always(http.StatusBadRequest))
		id := w.create(`"retry_schedule":["1ms"]`)
		w.publish(repeat(20, pay("a", ""))...)
		w.eventually(5*time.Second, "the failures", func() bool { return w.status(id).Failed == 20 })
		w.patch(id, byAccount+","+hourly)
		w.publish(pay("a", "")) // this stays stuck
		w.await(2*time.Second, 41)

		w.receiver.set(slowly)
		assert.EqualValues(w.t, 20, w.retryFailed(id))
		assert.EqualValues(w.t, 20, w.retryFailed(id), "asking again adds none")
		time.Sleep(10 * time.Second)
		assert.Equal(w.t, upTo(1, 20), sequencesOf(w.receiver.all()[41:]))
		assert.Equal(w.t, 1, mostAtOnce(w.receiver.all()[41:]))

		w.receiver.set(func(r request) reply { return reply{status: []int{0, http.StatusBadRequest, 0}[r.attempt]} })
		w.patch(id, `"retry_schedule":["1s"]`)
		job := w.replay(operations.ReplayRequest{Endpoint: id, Span: operations.Span{From: 1, To: 3}})
		w.eventually(10*time.Second, "the replay's end", func() bool { return w.progress(job).State == "done" })
		assert.Equal(w.t, []uint64{1, 1, 2, 2, 3, 3}, sequencesOf(w.receiver.all()[61:]))
		assert.EqualValues(w.t, 3, w.progress(job).Delivered)
	})
}

func TestARetryThatTheFirstReleaseStoredUnderAKeyKeepsItsNumberTimeAndPlace(t *testing.T) {
	simulate(t, func(w *world) {
		id := w.create(`"ordered":true`)
		w.publish("1", "2")
		msg, err := store.NewStream(w.js, streams.Log).Get(w.ctx, 1)
		require.NoError(w.t, err)
		due, stored := time.Now().Add(time.Minute), msg.Time.UnixNano()
		_, err = attempt.NewLog(w.js).Append(w.ctx, []*attempt.Record{{
			Endpoint: id, Sequence: 1, Stored: stored, Tenant: tenant, Type: "a.b", Number: 2, Time: time.Now(), State: attempt.Waiting, Next: due, Holding: true,
		}})
		require.NoError(w.t, err)
		positions, err := w.js.KeyValue(w.ctx, streams.Positions)
		require.NoError(w.t, err)
		storeKey := func() {
			_, err = positions.PutString(w.ctx, id+".live.head.1", fmt.Sprintf(`{"v":1,"record":{"retry":{"seq":1,"at":%d,"tenant":%q,"type":"a.b","n":3,"due":%q},"saved":%q}}`,
				stored, tenant, due.Format(time.RFC3339Nano), msg.Time.Format(time.RFC3339Nano)))
			require.NoError(w.t, err)
		}
		storeKey()
		r := w.start()
		requests := w.await(70*time.Second, 2)
		assert.Equal(w.t, []uint64{1, 2}, sequencesOf(requests))
		assert.Equal(w.t, 3, requests[0].attempt)
		assert.WithinDuration(w.t, due, requests[0].at, time.Second)

		// That release could leave the key of a delivered event behind.
		r.stop()
		time.Sleep(11 * time.Minute)
		w.patch(id, `"ordered":false`)
		storeKey()
		w.start()
		time.Sleep(10 * time.Second)
		assert.Len(w.t, w.receiver.all(), 2)
		_, err = positions.Get(w.ctx, id+".live.head.1")
		assert.Error(w.t, err)
	})
}
