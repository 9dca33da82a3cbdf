package delivery_test

import (
	"bytes"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/streams"
)

func failingFirstAttemptOf(sequence uint64) func(request) reply {
	return func(r request) reply {
		if r.seq == sequence && r.attempt == 1 {
			return reply{status: http.StatusInternalServerError}
		}
		return reply{}
	}
}

// loseOnce makes the replica's next message that starts with the text go to a subject that no one reads.
func (r *replica) loseOnce(text string) {
	var lost atomic.Bool
	r.link.beforeWrite.Store(new(func(data []byte) {
		if i := bytes.Index(data, []byte("PUB "+text)); i >= 0 && lost.CompareAndSwap(false, true) {
			data[i+len("PUB ")] = 'X'
		}
	}))
}

func TestARetryThatComesAgainBecauseNATSLostItsAckIsNotSentAgain(t *testing.T) {
	simulate(t, func(w *world) {
		r := w.start()
		w.receiver.set(failingFirstAttemptOf(1))
		id := w.create(byAccount + `,"retry_schedule":["2s"]`)
		w.publish(repeat(2, pay("a", ""))...)
		time.Sleep(time.Second) // the retry has been nak'd by now
		r.loseOnce("$JS.ACK.LEDGERHOOK_RETRIES")
		time.Sleep(5 * time.Second)
		require.EqualValues(w.t, 1, w.storedRetries(id))
		time.Sleep(20 * time.Second)
		assert.Equal(w.t, []uint64{1, 1, 2}, sequencesOf(w.receiver.all()))
		assert.Zero(w.t, w.storedRetries(id))
	})
}

func TestAnEventThatSomeoneElsePullsIsNotOvertaken(t *testing.T) {
	simulate(t, func(w *world) {
		w.config.Concurrency = 1
		w.start()
		w.receiver.set(func(request) reply { return reply{after: time.Second} })
		id := w.create(`"order_by":["data.from"]`)
		time.Sleep(time.Second)
		// These fill the sender's queue, so that it has no pull open.
		for account := range 8 {
			w.publish(pay(string(rune('k'+account)), ""))
		}
		time.Sleep(100 * time.Millisecond)
		w.publish(repeat(3, pay("a", ""))...)
		consumer, err := w.js.Consumer(w.ctx, streams.Log, streams.LiveConsumerName(id))
		require.NoError(w.t, err)
		_, err = consumer.Next()
		require.NoError(w.t, err)
		w.await(40*time.Second, 11)
		assert.Equal(w.t, upTo(9, 11), sequencesOf(w.receiver.with(`"a"`)))
	})
}

func TestARetryThatIsReplacedWhileTheNewOwnerReadsKeepsItsPlace(t *testing.T) {
	simulate(t, func(w *world) {
		old := w.start()
		w.receiver.set(failingFirstAttemptOf(1))
		id := w.create(hourly)
		w.publish(pay("a", ""))
		time.Sleep(time.Second)
		old.stop()
		// The retry is out of sight while the new owner reads, and back before that one looks for it again.
		retries := attempt.NewRetries(w.js)
		var hidden []*attempt.Retry
		for r, err := range retries.All(w.ctx, id) {
			require.NoError(w.t, err)
			require.NoError(w.t, retries.Remove(w.ctx, r))
			r.Due = time.Now().Add(20 * time.Second)
			hidden = append(hidden, r)
		}
		w.patch(id, byAccount)
		w.publish(pay("a", ""))
		w.start()
		time.Sleep(time.Second)
		require.NoError(w.t, retries.Add(w.ctx, id, hidden))
		assert.Equal(w.t, []uint64{1, 1, 2}, sequencesOf(w.await(30*time.Second, 3)))
	})
}

func TestAFirstAttemptThatWasParkedAndNotAckedIsSentOnce(t *testing.T) {
	simulate(t, func(w *world) {
		r := w.start()
		w.receiver.set(failingFirstAttemptOf(1))
		id := w.create(byAccount + `,"retry_schedule":["1m"]`)
		w.publish(repeat(3, pay("a", ""))...)
		time.Sleep(4900 * time.Millisecond)
		r.link.beforeWrite.Store(new(func(data []byte) {
			if bytes.Contains(data, []byte("PUB $JS.ACK.LEDGER.")) && !bytes.Contains(data, []byte("+WPI")) {
				r.crash()
			}
		}))
		w.eventually(time.Second, "the crash", r.crashed.Load)
		require.EqualValues(w.t, 2, w.status(id).Blocked)
		w.start()
		time.Sleep(80 * time.Second)
		assert.Equal(w.t, []uint64{1, 1, 2, 3}, sequencesOf(w.receiver.all()))
	})
}

func TestAParkedEventInFlightIsNotRepeatedWhenTheOrderIsTurnedOff(t *testing.T) {
	simulate(t, func(w *world) {
		w.start()
		w.receiver.set(func(request) reply { return reply{after: 10 * time.Second} })
		id := w.create(byAccount)
		w.publish(repeat(3, pay("a", ""))...)
		w.await(11*time.Second, 2)
		w.start()
		w.patch(id, `"order_by":[]`)
		time.Sleep(40 * time.Second)
		assert.Equal(w.t, upTo(1, 3), sequencesOf(w.receiver.all()))
	})
}

func TestAnOwnerThatCannotRenewItsLeaseStopsBeforeAnotherStarts(t *testing.T) {
	simulate(t, func(w *world) {
		owner := w.start()
		w.receiver.set(func(request) reply { return reply{after: 500 * time.Millisecond} })
		w.create(`"ordered":true`)
		w.publish(repeat(60, "1")...)
		time.Sleep(time.Second)
		w.start()
		cut := time.Now()
		owner.link.beforeWrite.Store(new(func(data []byte) {
			if i := bytes.Index(data, []byte("PUB $KV.LEDGERHOOK_STATE.lease.session")); i >= 0 {
				data[i+len("PUB ")] = 'X'
			}
		}))
		w.eventually(time.Minute, "every event", func() bool { return len(w.receiver.all()) > 0 && slices.Max(sequencesOf(w.receiver.all())) == 60 })
		for _, r := range w.receiver.all() {
			require.True(w.t, r.from != owner || r.at.Sub(cut) < 8*time.Second, r)
		}
		assert.Equal(w.t, upTo(1, 60), slices.Compact(sequencesOf(w.receiver.all())))
	})
}

func TestSkippingOrRetryingAStuckEventDoesNotWaitForManualRetries(t *testing.T) {
	simulate(t, func(w *world) {
		w.start()
		w.receiver.set(always(http.StatusBadRequest))
		id := w.create(`"retry_schedule":["1ms"]`)
		w.publish(repeat(30, `"old"`)...)
		w.eventually(5*time.Second, "the failures", func() bool { return w.status(id).Failed == 30 })
		w.patch(id, `"ordered":true,`+hourly)
		last := w.publish(`"new"`, `"new"`)
		time.Sleep(time.Second)
		w.receiver.set(func(r request) reply {
			if r.has("old") {
				return reply{after: 10 * time.Second}
			}
			return reply{status: http.StatusBadRequest}
		})
		w.retryFailed(id)
		w.retryNow(id)
		time.Sleep(3 * time.Second)
		w.skip(id, last-1)
		time.Sleep(time.Second)
		assert.Equal(w.t, []uint64{last - 1, last - 1, last}, sequencesOf(w.receiver.with("new")))
	})
}

func TestAReplayThatKeepsFailingStopsAtTheBoundAndLeavesLiveEventsAlone(t *testing.T) {
	simulate(t, func(w *world) {
		w.maxUnfinished = 10
		w.start()
		w.receiver.set(refusing("old", http.StatusBadRequest))
		w.publish(repeat(200, `"old"`)...)
		id := w.create(byAccount + "," + hourly)
		w.replay(operations.ReplayRequest{Endpoint: id, Span: operations.Span{From: 1}})
		time.Sleep(5 * time.Second)
		w.publish(pay("live", ""))
		time.Sleep(time.Second)
		assert.Less(w.t, len(w.receiver.with("old")), 40)
		assert.Len(w.t, w.receiver.with("live"), 1)
	})
}

func TestAReplaysRetryFromAnotherReplicaBlocksItsKeyOnceTheOrderIsOn(t *testing.T) {
	simulate(t, func(w *world) {
		w.config.Concurrency = 1
		w.start()
		w.receiver.set(func(r request) reply {
			if r.seq == 1 && r.attempt == 1 {
				return reply{status: http.StatusInternalServerError, after: 5 * time.Second}
			}
			return reply{}
		})
		w.publish(repeat(2, pay("a", ""))...)
		id := w.create(`"retry_schedule":["10s"]`)
		w.replayFrom(id, 1)
		w.await(time.Second, 1)
		// The second replica starts after the change, since it could otherwise send the second event while that is being made.
		w.patch(id, byAccount)
		w.start()
		assert.Equal(w.t, []uint64{1, 1, 2}, sequencesOf(w.await(30*time.Second, 3)))
	})
}

func TestAnEventPublishedWhileTheSubscriptionIsWidenedIsNotDroppedOnAnOlderReading(t *testing.T) {
	simulate(t, func(w *world) {
		// The earlier subscription keeps the consumer's filter wide.
		id := w.create(`"active":false`)
		w.publish("1")
		w.patch(id, `"events":["a.x"],"active":true`)
		w.publish("2")
		w.start()
		time.Sleep(1010 * time.Millisecond)
		var changing sync.WaitGroup
		changing.Go(func() { w.patch(id, `"events":[]`) })
		time.Sleep(time.Millisecond)
		w.publish("3")
		changing.Wait()
		time.Sleep(time.Second)
		assert.Equal(w.t, []uint64{1, 3}, sequencesOf(w.receiver.all()))
	})
}

// delayPastTakeover cuts the replica off as it stores its next retry in the queue, and returns
// a function that lets that retry arrive at last, as a network does when a partition ends.
func (w *world) delayPastTakeover(r *replica, id string, queue time.Duration) (arrive func()) {
	subject := streams.RetrySubject(id, queue)
	var delayed atomic.Pointer[nats.Msg]
	r.link.beforeWrite.Store(new(func(data []byte) {
		_, message, found := bytes.Cut(data, []byte("PUB "+subject+" "))
		if found {
			_, body, _ := bytes.Cut(message, []byte("\r\n\r\n"))
			body, _, _ = bytes.Cut(body, []byte("\r\n"))
			delayed.Store(&nats.Msg{Subject: subject, Data: bytes.Clone(body)})
			r.crash()
		}
	}))
	return func() {
		require.NotNil(w.t, delayed.Load())
		_, err := w.js.PublishMsg(w.ctx, delayed.Load())
		require.NoError(w.t, err)
	}
}

func TestARetryThatReachesNATSAfterATakeoverIsNotSent(t *testing.T) {
	for name, queue := range map[string]time.Duration{"waiting": 8 * time.Second, "blocked": attempt.BlockedQueue} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(w *world) {
				old := w.start()
				w.receiver.set(refusing("", http.StatusInternalServerError))
				id := w.create(byAccount + `,"retry_schedule":["8s"]`)
				arrive := w.delayPastTakeover(old, id, queue)
				w.publish(repeat(3, pay("a", ""))...)
				w.eventually(10*time.Second, "the cut", old.crashed.Load)
				w.receiver.set(nil)
				next := w.start()
				time.Sleep(time.Minute)
				require.Equal(w.t, []uint64{1, 1, 2, 3}, sequencesOf(w.receiver.all()))

				arrive()
				time.Sleep(5 * time.Second)
				assert.Zero(w.t, w.storedRetries(id))
				next.stop()
				w.start()
				time.Sleep(10 * time.Second)
				assert.Equal(w.t, []uint64{1, 1, 2, 3}, sequencesOf(w.receiver.all()))
				assert.Equal(w.t, figures{owed: 3, delivered: 3}, w.audit(id))
			})
		})
	}
}
