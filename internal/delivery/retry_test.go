package delivery_test

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery"
	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/streams"
)

func TestASlowReceiverGetsEachEventOnceHoweverLongTheQueue(t *testing.T) {
	simulate(t, func(w *world) {
		w.config.Concurrency = 4
		w.start()
		w.start()
		// Both these requests and the events behind them outlast the consumer's AckWait.
		w.receiver.set(func(r request) reply {
			if r.seq <= 8 {
				return reply{after: 25 * time.Second}
			}
			return reply{after: time.Millisecond}
		})
		w.create("")
		w.publish(repeat(300, "1")...)
		time.Sleep(80 * time.Second)
		assert.ElementsMatch(w.t, upTo(1, 300), sequencesOf(w.receiver.all()))
		assert.Equal(w.t, 8, mostAtOnce(w.receiver.all()))
	})
}

func TestRefusedEventsDelayNeitherGoodOnesNorTheirOwnRetries(t *testing.T) {
	simulate(t, func(w *world) {
		const refused = 2000
		w.start()
		w.receiver.set(refusing("bad", http.StatusInternalServerError))
		w.create("")
		w.publish(repeat(refused, `"bad"`)...)
		published := time.Now()
		w.publish(`"good"`)
		requests := w.await(7*time.Second, 2*refused+1)
		assert.WithinDuration(w.t, published, w.receiver.with("good")[0].at, time.Second)
		first := map[uint64]time.Time{}
		for _, r := range requests {
			if r.attempt == 1 {
				first[r.seq] = r.at
			} else {
				require.InDelta(w.t, 5, r.at.Sub(first[r.seq]).Seconds(), 0.75)
			}
		}
	})
}

func TestAHealthyEndpointBesideTwentyHangingOnesIsServedWithinASecond(t *testing.T) {
	simulate(t, func(w *world) {
		w.config.MaxInFlight = 512 // the twenty would take 1,280 slots if they could
		w.start()
		w.receiver.set(func(r request) reply {
			if strings.HasSuffix(r.url, "slow") {
				return reply{after: never}
			}
			return reply{after: 10 * time.Millisecond}
		})
		for range 20 {
			w.createFor("slow", "")
		}
		w.create("")
		w.publishAs("slow", "a.b", repeat(100, "1")...)
		w.await(5*time.Second, 480)
		w.publish(repeat(100, "1")...)
		w.eventually(time.Second, "the healthy endpoint", func() bool { return len(accepted(w.receiver.all())) == 100 })
		assert.LessOrEqual(w.t, mostAtOnce(w.receiver.all()), 512+21)
	})
}

func TestAnOutageUsesFewAttemptsAndEndsWithinSeconds(t *testing.T) {
	for name, outage := range map[string]reply{"503": {status: http.StatusServiceUnavailable}, "429": {status: http.StatusTooManyRequests}, "hanging": {after: never}} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(w *world) {
				w.config.Concurrency, w.config.Timeout = 8, settings.Duration(3*time.Second)
				r := w.start()
				w.receiver.set(func(request) reply { return outage })
				id := w.create(`"retry_schedule":"1s,1s,1s,1s,1s,1s,1s,1s,1s"`)
				w.publish(repeat(100, "1")...)
				time.Sleep(time.Minute) // longer than the whole schedule, and than AckWait
				assert.Less(w.t, len(w.receiver.all()), 40)
				require.NoError(w.t, r.engine.Ready(), "the receiver's outage is not ours")
				assert.Contains(w.t, w.log.String(), "endpoint is down")

				w.receiver.set(nil)
				w.eventually(7*time.Second, "the backlog", func() bool { return len(accepted(w.receiver.all())) == 100 })
				time.Sleep(time.Second)
				assert.Equal(w.t, figures{owed: 100, delivered: 100}, w.audit(id))
			})
		})
	}
}

func TestRetryAfterLengthensOnlyItsOwnEventsWaitAndNeverShortensOne(t *testing.T) {
	simulate(t, func(w *world) {
		w.start()
		w.receiver.set(func(r request) reply {
			return reply{status: http.StatusBadRequest, retryAfter: []time.Duration{0, time.Minute, time.Second}[r.seq]}
		})
		id := w.create(`"retry_schedule":["20s"]`)
		w.publish("1", "2")
		began := time.Now()
		requests := w.await(62*time.Second, 4)
		assert.Equal(w.t, []uint64{2, 1}, sequencesOf(requests[2:]))
		assert.InDelta(w.t, 20, requests[2].at.Sub(began).Seconds(), 2.5)
		assert.InDelta(w.t, 60, requests[3].at.Sub(began).Seconds(), 0.5)
		time.Sleep(time.Minute)
		assert.Len(w.t, w.receiver.all(), 4)
		assert.Equal(w.t, figures{owed: 2, failed: 2}, w.audit(id))
	})
}

func TestARetryWhoseEventHasLeftTheLogExpires(t *testing.T) {
	simulate(t, func(w *world) {
		w.changeStream(streams.Log, func(c *streamConfig) { c.MaxAge, c.Duplicates = 5*time.Second, time.Second })
		w.start()
		w.receiver.set(always(http.StatusInternalServerError))
		id := w.create(`"retry_schedule":["20s"]`)
		w.publish("1")
		time.Sleep(30 * time.Second)
		assert.Equal(w.t, figures{owed: 1, expired: 1}, w.audit(id))
		assert.Len(w.t, w.receiver.all(), 1)
		assert.Zero(w.t, w.storedRetries(id))
	})
}

func TestARetryIsNotSentWithAnotherEventAtItsSequence(t *testing.T) {
	simulate(t, func(w *world) {
		w.publishAs("other", "a.b", `"not theirs"`)
		id := w.create("")
		lost := &attempt.Retry{Sequence: 1, Stored: time.Now().Add(-time.Hour).UnixNano(), Tenant: tenant, Type: "a.b", Number: 2, Queue: time.Second}
		require.NoError(w.t, attempt.NewRetries(w.js).Add(w.ctx, id, []*attempt.Retry{lost}))
		w.start()
		time.Sleep(5 * time.Second)
		assert.Empty(w.t, w.receiver.all())
		assert.Equal(w.t, attempt.Expired, w.records(id)[0].State)
	})
}

func TestTheRateLimitHoldsAcrossReplicas(t *testing.T) {
	simulate(t, func(w *world) {
		w.start()
		w.start()
		w.create(`"rate_limit":20`)
		began := time.Now()
		w.publish(repeat(100, "1")...)
		for n, r := range w.await(6*time.Second, 100) {
			require.GreaterOrEqual(w.t, r.at.Sub(began), time.Duration(n)*50*time.Millisecond)
		}
	})
}

func TestAfterACrashDeliveriesResumeWithin15SecondsAndOnlyUnrecordedOnesRepeat(t *testing.T) {
	for step, want := range map[string][]uint64{"PUB ledgerhook.attempts.": {1, 1}, "PUB $JS.ACK.": {1}} {
		t.Run(step, func(t *testing.T) {
			simulate(t, func(w *world) {
				r := w.start()
				r.crashBefore(step)
				id := w.create("")
				w.publish("1")
				w.eventually(time.Second, "the crash", r.crashed.Load)
				w.start()
				time.Sleep(15500 * time.Millisecond)
				assert.Equal(w.t, figures{owed: 1, delivered: 1}, w.audit(id))
				time.Sleep(30 * time.Second)
				assert.Equal(w.t, want, sequencesOf(w.receiver.all()))
			})
		})
	}
}

func TestAFailureIsNeverOnRecordOrAckedWithoutItsRetry(t *testing.T) {
	simulate(t, func(w *world) {
		r := w.start()
		r.crashBefore("PUB ledgerhook.retries.")
		w.receiver.set(always(http.StatusInternalServerError))
		id := w.create("")
		w.publish("1")
		w.eventually(time.Second, "the crash", r.crashed.Load)
		assert.Empty(w.t, w.records(id))
		w.receiver.set(nil)
		w.start()
		w.eventually(16*time.Second, "the delivery", func() bool { return len(accepted(w.receiver.all())) == 1 })
	})
}

func TestALostConsumerResumesFromTheStoredPositionAndRepeatsNothing(t *testing.T) {
	simulate(t, func(w *world) {
		w.start()
		id := w.create("")
		w.publish(repeat(20, "1")...)
		time.Sleep(35 * time.Second)
		w.publish(repeat(20, "1")...)
		time.Sleep(time.Second)
		require.NoError(w.t, w.js.DeleteConsumer(w.ctx, streams.Log, streams.LiveConsumerName(id)))
		w.publish("1")
		time.Sleep(time.Minute)
		assert.ElementsMatch(w.t, upTo(1, 41), sequencesOf(w.receiver.all()))
		consumer, err := w.js.Consumer(w.ctx, streams.Log, streams.LiveConsumerName(id))
		require.NoError(w.t, err)
		assert.EqualValues(w.t, 21, consumer.CachedInfo().Config.OptStartSeq)
	})
}

func TestTheStoredPositionNeverPassesAnEventThatIsStillInFlight(t *testing.T) {
	simulate(t, func(w *world) {
		w.config.Timeout = settings.Duration(time.Hour)
		r := w.start()
		w.receiver.set(func(got request) reply {
			if got.seq == 2 && got.from == r {
				return reply{after: never}
			}
			return reply{}
		})
		id := w.create("")
		w.publish(repeat(5, "1")...)
		time.Sleep(100 * time.Second)
		r.crash()
		require.NoError(w.t, w.js.DeleteConsumer(w.ctx, streams.Log, streams.LiveConsumerName(id)))
		w.start()
		time.Sleep(5 * time.Second)
		assert.ElementsMatch(w.t, upTo(1, 5), sequencesOf(accepted(w.receiver.all())))
	})
}

func TestABacklogThatIsNotOwedIsDroppedWithAFewReadsOfTheEndpoint(t *testing.T) {
	simulate(t, func(w *world) {
		id := w.create(`"events":["a.x"],"active":false`)
		w.publishAs(tenant, "a.x", "1")
		w.publishAs(tenant, "b.y", repeat(500, "1")...)
		w.patch(id, `"events":[],"active":true`)
		last := w.publishAs(tenant, "b.y", "1")
		var reads atomic.Int64
		w.start().link.beforeWrite.Store(new(func(data []byte) {
			reads.Add(int64(strings.Count(string(data), `"last_by_subj":"$KV.LEDGERHOOK_ENDPOINTS.`+id)))
		}))
		time.Sleep(2 * time.Second)
		assert.ElementsMatch(w.t, []uint64{1, last}, sequencesOf(w.receiver.all()))
		assert.Positive(w.t, reads.Load())
		assert.Less(w.t, reads.Load(), int64(10))
	})
}

func TestALastingFailureToFindRetriesIsLoggedAndMakesTheEngineNotReady(t *testing.T) {
	simulate(t, func(w *world) {
		r := w.start()
		require.NoError(w.t, w.js.DeleteStream(w.ctx, streams.Retries))
		time.Sleep(10 * time.Second)
		assert.Contains(w.t, w.log.String(), `work="look for retries"`)
		require.ErrorContains(w.t, r.engine.Ready(), "cannot look for retries")
		_, err := streams.Ensure(w.ctx, w.js, streams.Settings{})
		require.NoError(w.t, err)
		w.eventually(2*time.Second, "readiness", func() bool { return r.engine.Ready() == nil })
	})
}

func TestAPanicFailsOneAttemptAndNoOtherDelivery(t *testing.T) {
	simulate(t, func(w *world) {
		w.adjust = func(e *endpoint.Endpoint, target *delivery.Target) {
			if e.Tenant == "broken" {
				panic("in the settings")
			}
			render := target.Render
			target.Render = func(entry *eventlog.Entry, header http.Header) []byte {
				if string(entry.Event.Data) == `"bad"` {
					panic("in the body")
				}
				return render(entry, header)
			}
		}
		w.start()
		id, broken := w.create(`"retry_schedule":["1s"]`), w.createFor("broken", "")
		w.publishAs("broken", "a.b", "1")
		w.publish(append(repeat(10, `"bad"`), "1")...)
		time.Sleep(3 * time.Second)
		assert.Equal(w.t, figures{owed: 11, delivered: 1, failed: 10}, w.audit(id))
		assert.Equal(w.t, figures{owed: 1, waiting: 1}, w.audit(broken))
		assert.True(w.t, slices.ContainsFunc(w.records(id), func(r *attempt.Record) bool { return strings.Contains(r.Error, "internal error") }))
		assert.Regexp(w.t, "(?s)in the body.*retry_test.go", w.log.String())
		assert.Contains(w.t, w.log.String(), "in the settings")
	})
}

func TestAMessageThatIsNotAnEventIsSetAsideAndBlocksNothing(t *testing.T) {
	for _, members := range []string{"", `"ordered":true`, byAccount} {
		simulate(t, func(w *world) {
			w.start()
			id := w.create(members)
			_, err := w.js.Publish(w.ctx, streams.EventSubject(tenant, "a.b"), []byte("not JSON"))
			require.NoError(w.t, err)
			w.publish("1")
			time.Sleep(time.Second)
			assert.Equal(w.t, figures{owed: 1, delivered: 1}, w.audit(id))
			_, err = store.NewStream(w.js, streams.Aside).Last(w.ctx, streams.AsideSubject(eventlog.Unreadable, 1))
			assert.NoError(w.t, err)
		})
	}
}

func TestACallIsRecordedKeepsTheRateLimitAndIsNotRetried(t *testing.T) {
	simulate(t, func(w *world) {
		r := w.start()
		w.receiver.set(always(http.StatusGone))
		id := w.create(`"rate_limit":1,"headers":{"Authorization":"Bearer token"}`)
		stored, err := w.registry.Get(w.ctx, id)
		require.NoError(w.t, err)
		for n := range 2 {
			entry := &eventlog.Entry{Tenant: tenant, WebhookID: fmt.Sprint("msg_", n), Event: event.Event{Type: "a.b", Data: []byte("1")}}
			result, err := r.engine.Call(w.ctx, stored, entry, attempt.Test)
			require.NoError(w.t, err)
			assert.Equal(w.t, http.StatusGone, result.Response.Status)
		}
		time.Sleep(2 * time.Minute)
		requests := w.receiver.all()
		require.Len(w.t, requests, 2)
		assert.Equal(w.t, time.Second, requests[1].at.Sub(requests[0].at))
		assert.Equal(w.t, []string{"true", "Bearer token"}, []string{requests[0].header.Get("X-Ledgerhook-Test"), requests[0].header.Get("Authorization")})
		assert.Len(w.t, w.records(id), 2)
		assert.Equal(w.t, endpoint.Active, w.status(id).State)
	})
}

func TestAPositionThatARecreatedConsumerStoresForgetsNoRecordAheadOfIt(t *testing.T) {
	simulate(t, func(w *world) {
		first := w.start()
		w.receiver.set(func(r request) reply {
			if r.seq <= 10 && r.from == first {
				return reply{after: never}
			}
			return reply{}
		})
		id := w.create("")
		w.publish(repeat(30, "1")...)
		time.Sleep(time.Second)
		first.crash()
		deleteConsumer := func() { require.NoError(w.t, w.js.DeleteConsumer(w.ctx, streams.Log, streams.LiveConsumerName(id))) }
		deleteConsumer()
		// The next consumer gets through only some of the first ten, and its position is stored.
		w.patch(id, `"ordered":true,"rate_limit":0.05`)
		second := w.start()
		time.Sleep(130 * time.Second)
		second.stop()
		w.patch(id, `"rate_limit":0`)
		deleteConsumer()
		w.start()
		time.Sleep(20 * time.Second)
		assert.ElementsMatch(w.t, upTo(1, 30), sequencesOf(accepted(w.receiver.all())))
	})
}
