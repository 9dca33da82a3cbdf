package delivery_test

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/streams"
)

const (
	byAccount = `"order_by":["data.from","data.to"]`
	hourly    = `"retry_schedule":["1h","1h"]`
)

// pay is the data of a payment between two accounts, either of which may be empty.
func pay(from, to string) string { return fmt.Sprintf(`{"from":%q,"to":%q}`, from, to) }

func repeat(n int, data string) []string { return slices.Repeat([]string{data}, n) }

func upTo(first, last uint64) (sequences []uint64) {
	for sequence := first; sequence <= last; sequence++ {
		sequences = append(sequences, sequence)
	}
	return sequences
}

func refusingSequence(sequence uint64) func(request) reply {
	return func(r request) reply {
		if r.seq == sequence {
			return reply{status: http.StatusInternalServerError}
		}
		return reply{}
	}
}

func slowly(request) reply { return reply{after: 50 * time.Millisecond} }

func TestAStuckKeyHoldsUpOnlyTheEventsThatShareAKeyWithIt(t *testing.T) {
	simulate(t, func(w *world) {
		w.start()
		w.start()
		w.receiver.set(refusingSequence(1))
		id := w.create(byAccount + "," + hourly)
		w.publish(pay("a", "b"), pay("c", "a"), pay("c", "d"), pay("e", "f"), pay("", ""), pay("f", "e"))
		time.Sleep(time.Minute)
		assert.ElementsMatch(w.t, []uint64{1, 4, 5, 6}, sequencesOf(w.receiver.all()), "2 waits for 1, and 3 for 2")
		status := w.status(id)
		assert.Equal(w.t, []uint64{3, 1, 2}, []uint64{uint64(status.Backlog), status.Retries, status.Blocked})
		assert.Equal(w.t, figures{owed: 6, delivered: 3, waiting: 3}, w.audit(id))
		_, err := w.ops.Retry(w.ctx, everything, id, 2)
		require.ErrorContains(w.t, err, "waits for an earlier one")

		w.receiver.set(slowly)
		assert.EqualValues(w.t, 1, w.retryNow(id))
		assert.Equal(w.t, []uint64{1, 2, 3}, sequencesOf(w.await(3*time.Second, 7)[4:]))
	})
}

func TestMoreBlockedEventsThanTheWindowHoldsDoNotStopOtherKeysUntilTheBound(t *testing.T) {
	simulate(t, func(w *world) {
		w.maxUnfinished = 2500
		w.start()
		w.receiver.set(refusingSequence(1))
		id := w.create(byAccount + "," + hourly)
		w.publish(repeat(2200, pay("stuck", ""))...)
		w.publish(pay("free", ""))
		w.eventually(3*time.Second, "the other key", func() bool { return len(w.receiver.with("free")) == 1 })

		w.publish(repeat(800, pay("stuck", ""))...)
		last := w.publish(pay("late", ""))
		time.Sleep(20 * time.Second)
		require.Empty(w.t, w.receiver.with("late"))
		assert.Contains(w.t, w.log.String(), "no new event is sent, whatever its key")

		assert.Equal(w.t, "failed", w.skip(id, 1).Outcome)
		w.await(time.Minute, int(last))
		assert.True(w.t, slices.IsSorted(sequencesOf(w.receiver.with("stuck"))))
		time.Sleep(time.Second)
		assert.Equal(w.t, figures{owed: last, delivered: last - 1, failed: 1}, w.audit(id))
	})
}

func TestLargeEventsThatWaitAreReadFromTheLogAgainUnchanged(t *testing.T) {
	simulate(t, func(w *world) {
		w.start()
		w.receiver.set(slowly)
		w.create(byAccount)
		padding := strings.Repeat("x", 400_000)
		w.publish(repeat(30, `{"from":"a","padding":"`+padding+`"}`)...)
		requests := w.await(time.Minute, 30)
		assert.Equal(w.t, upTo(1, 30), sequencesOf(requests))
		for _, r := range requests {
			require.True(w.t, r.has(padding) && r.attempt == 1)
		}
	})
}

func TestOrderedSendsOneAtATimeAcrossReplicasRestartsAndALostConsumer(t *testing.T) {
	simulate(t, func(w *world) {
		first := w.start()
		w.receiver.set(func(r request) reply {
			if (r.seq == 10 && r.attempt < 3) || r.seq == 20 {
				return reply{status: http.StatusInternalServerError}
			}
			return reply{after: time.Millisecond}
		})
		id := w.create(`"ordered":true,"retry_schedule":"100ms,8s"`)
		w.publish(repeat(30, "1")...)
		w.await(time.Second, 11)
		w.start()
		require.NoError(w.t, w.js.DeleteConsumer(w.ctx, streams.Log, streams.LiveConsumerName(id)))
		time.Sleep(time.Second)
		first.stop()

		want := slices.Concat(upTo(1, 10), []uint64{10, 10}, upTo(11, 20), []uint64{20, 20}, upTo(21, 30))
		requests := w.await(30*time.Second, len(want))
		assert.Equal(w.t, want, sequencesOf(requests))
		assert.Equal(w.t, 1, mostAtOnce(requests))
		assert.InDelta(w.t, 8, requests[11].at.Sub(requests[10].at).Seconds(), 1, "the wait outlasts all that")
		assert.Zero(w.t, w.status(id).Blocked)
	})
}

func TestAfterACrashAtAnyStepNoEventFollowsALaterOneOfItsKey(t *testing.T) {
	steps := []string{"PUB ledgerhook.retries.", "PUB ledgerhook.attempts.", "PUB $JS.ACK.LEDGERHOOK_RETRIES", "PUB $JS.ACK.LEDGER.", "PUB $JS.API.STREAM.MSG.DELETE"}
	for _, step := range steps {
		t.Run(step, func(t *testing.T) {
			simulate(t, func(w *world) {
				owner := w.start()
				w.receiver.set(func(r request) reply {
					if r.seq == 1 && r.attempt == 1 {
						return reply{status: http.StatusInternalServerError}
					}
					return reply{}
				})
				id := w.create(byAccount + `,"retry_schedule":["8s"]`)
				time.Sleep(time.Second)
				w.start()
				owner.crashBefore(step)
				w.publish(repeat(5, pay("a", "b"))...)
				w.eventually(20*time.Second, "the crash", owner.crashed.Load)
				w.eventually(30*time.Second, "the takeover", func() bool { return w.status(id).Backlog == 0 && w.storedRetries(id) == 0 })
				time.Sleep(time.Minute)
				assert.Equal(w.t, upTo(1, 5), slices.Compact(sequencesOf(w.receiver.all())))
			})
		})
	}
}

func TestARetryWhoseAckWasLostIsNotSentAfterTheEventsBehindIt(t *testing.T) {
	simulate(t, func(w *world) {
		r := w.start()
		w.receiver.set(refusingSequence(1))
		id := w.create(`"ordered":true,"retry_schedule":["1s"]`)
		w.publish("1")
		w.await(time.Second, 1)
		time.Sleep(100 * time.Millisecond)
		retries := attempt.NewRetries(w.js)
		var stored []*attempt.Retry
		for retry, err := range retries.All(w.ctx, id) {
			require.NoError(w.t, err)
			retry.Due = retry.Due.Add(time.Nanosecond)
			stored = append(stored, retry)
		}
		require.Len(w.t, stored, 1)
		w.publish("2")
		w.await(2*time.Second, 3)
		r.stop()
		require.NoError(w.t, retries.Add(w.ctx, id, stored))
		w.start()
		time.Sleep(time.Minute)
		assert.Equal(w.t, []uint64{1, 1, 2}, sequencesOf(w.receiver.all()))
		assert.Zero(w.t, w.storedRetries(id))
	})
}

func TestAParkedEventWaitsForAnEarlierOneThatALostConsumerMustHandOutAgain(t *testing.T) {
	simulate(t, func(w *world) {
		r := w.start()
		w.receiver.set(func(request) reply { return reply{after: never} })
		id := w.create(byAccount)
		w.publish(repeat(3, pay("a", ""))...)
		w.eventually(10*time.Second, "the parking", func() bool { return w.status(id).Blocked == 2 })
		r.crash()
		require.NoError(w.t, w.js.DeleteConsumer(w.ctx, streams.Log, streams.LiveConsumerName(id)))
		w.receiver.set(slowly)
		w.start()
		assert.Equal(w.t, []uint64{1, 1, 2, 3}, sequencesOf(w.await(20*time.Second, 4)))
	})
}

func TestAnOwnerThatIsCutOffSendsNothingOnceAnotherHasTakenOver(t *testing.T) {
	simulate(t, func(w *world) {
		owner := w.start()
		w.receiver.set(func(r request) reply {
			if r.from == owner {
				return reply{status: http.StatusInternalServerError, after: 20 * time.Second}
			}
			return reply{}
		})
		id := w.create(byAccount)
		w.publish(repeat(3, pay("a", ""))...)
		w.await(time.Second, 1)
		w.start()
		owner.link.cut()
		w.await(17*time.Second, 4)
		owner.link.restore()
		time.Sleep(time.Minute)
		assert.Equal(w.t, []uint64{1, 1, 2, 3}, sequencesOf(w.receiver.all()), "its late failure brings no retry")
		assert.Equal(w.t, figures{owed: 3, delivered: 3}, w.audit(id))
	})
}

func TestABusyKeyKeepsPaceWithTheOthers(t *testing.T) {
	simulate(t, func(w *world) {
		w.config.Concurrency = 4
		w.receiver.set(func(request) reply { return reply{after: 5 * time.Millisecond} })
		w.create(byAccount)
		var events []string
		for n := range 1000 {
			account := fmt.Sprint("once-", n)
			if n%20 == 0 {
				account = "busy"
			}
			events = append(events, pay(account, ""))
		}
		w.publish(events...)
		w.start()
		for position, r := range w.await(5*time.Second, len(events)) {
			require.InDelta(w.t, r.seq, position, 40, "%v has fallen behind", r)
		}
	})
}
