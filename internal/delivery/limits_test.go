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

	"github.com/ledgerhook/ledgerhook/internal/delivery/replay"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/streams"
)

func hangingFor(owner string) func(request) reply {
	return func(r request) reply {
		if strings.HasSuffix(r.url, owner) {
			return reply{after: never}
		}
		return reply{}
	}
}

func TestHangingEndpointsWithLargeEventsStayWithinTheMemoryAndLoseNothing(t *testing.T) {
	for name, members := range map[string]string{"unordered": "", "by key": `"order_by":["data.n"]`} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(w *world) {
				w.memory = 32 << 20
				r := w.start()
				w.receiver.set(hangingFor("noisy"))
				var ids []string
				for range 5 {
					ids = append(ids, w.createFor("noisy", members))
				}
				w.create("")
				for n := range 40 {
					w.publishAs("noisy", "a.b", fmt.Sprintf(`{"n":%d,"pad":%q}`, n, strings.Repeat("x", 200_000)))
				}
				time.Sleep(3 * time.Second)
				// All 200 requests would take 80 MB.
				assert.Less(w.t, r.engine.InUse(), w.memory/2)
				assert.Less(w.t, len(w.receiver.all())*400_000, int(w.memory/4))
				assert.Contains(w.t, w.log.String(), "has its share of the memory")

				w.publish(repeat(100, `"quiet"`)...)
				w.eventually(time.Second, "the quiet tenant", func() bool { return len(accepted(w.receiver.with("quiet"))) == 100 })

				w.receiver.hangUp()
				w.eventually(time.Minute, "the backlog", func() bool { return len(accepted(w.receiver.with("noisy"))) == 200 })
				time.Sleep(time.Second)
				assert.Equal(w.t, figures{owed: 40, delivered: 40}, w.audit(ids[0]))
			})
		})
	}
}

func TestRequestsInFlightLeaveHalfOfTheFiles(t *testing.T) {
	simulate(t, func(w *world) {
		w.files = 200
		w.start()
		w.receiver.set(hangingFor("noisy"))
		for range 10 {
			w.createFor("noisy", "")
		}
		w.create("")
		w.publishAs("noisy", "a.b", repeat(100, "1")...)
		time.Sleep(3 * time.Second)
		w.publish(repeat(20, `"quiet"`)...)
		w.eventually(time.Second, "the quiet tenant", func() bool { return len(accepted(w.receiver.with("quiet"))) == 20 })
		assert.LessOrEqual(w.t, mostAtOnce(w.receiver.all()), 100)
		assert.Contains(w.t, w.log.String(), "has its share of the requests in flight")
	})
}

func TestAStuckKeyStopsAtTheEndpointsShareOfMemory(t *testing.T) {
	simulate(t, func(w *world) {
		w.memory = 2 << 20
		w.start()
		w.receiver.set(failingFirstAttemptOf(1))
		id := w.create(byAccount + `,"retry_schedule":["40s"]`)
		w.publish(repeat(1000, pay("a", ""))...)
		time.Sleep(30 * time.Second)
		assert.Less(w.t, w.storedRetries(id), uint64(328+256), "the share holds 328, and one more batch may have been pulled")
		assert.Contains(w.t, w.log.String(), "no new event is sent")
		assert.Equal(w.t, append([]uint64{1}, upTo(1, 1000)...), sequencesOf(w.await(2*time.Minute, 1001)))
	})
}

func TestGoodEventsPassARunOfRefusedOnes(t *testing.T) {
	tooMany := reply{status: http.StatusTooManyRequests, retryAfter: time.Minute}
	for name, c := range map[string]struct {
		refusal  reply
		refused  int
		goodType string
	}{
		"another type":                  {refusal: tooMany, refused: 300, goodType: "a.good"},
		"the same type":                 {refusal: reply{status: http.StatusServiceUnavailable}, refused: 300, goodType: "a.b"},
		"more than a sender keeps near": {refusal: tooMany, refused: 2500, goodType: "a.good"},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(w *world) {
				w.start()
				w.receiver.set(func(r request) reply {
					if r.has("bad") {
						return c.refusal
					}
					return reply{}
				})
				id := w.create("")
				w.publish(repeat(c.refused, `"bad"`)...)
				time.Sleep(20 * time.Second)
				if c.refused > 1000 {
					assert.Less(w.t, w.storedRetries(id), uint64(100), "a receiver that seems to be down leaves its backlog in the log")
				}
				for round := 1; round <= 3; round++ {
					w.publishAs(tenant, c.goodType, `"good"`)
					w.eventually(30*time.Second, "the good event", func() bool { return len(w.receiver.with(`"good"`)) == round })
				}
				if c.goodType != "a.b" {
					assert.Less(w.t, len(w.receiver.with("bad")), 100, "the refused events keep their attempts")
					w.publishAs(tenant, c.goodType, repeat(200, `"more"`)...)
					w.eventually(time.Second, "full speed for the good type", func() bool { return len(w.receiver.with("more")) == 200 })
				}

				w.receiver.set(nil)
				w.eventually(6*time.Minute, "the refused events", func() bool { return w.status(id).Backlog == 0 && w.storedRetries(id) == 0 })
				assert.Len(w.t, accepted(w.receiver.with("bad")), c.refused)
				assert.Equal(w.t, figures{owed: uint64(w.published), delivered: uint64(w.published)}, w.audit(id))
			})
		})
	}
}

func (w *world) attemptBytes() uint64 {
	stream, err := w.js.Stream(w.ctx, streams.Attempts)
	require.NoError(w.t, err)
	return stream.CachedInfo().State.Bytes
}

func (w *world) replayAsTenant(id string) (operations.Replay, error) {
	return w.ops.StartReplay(w.ctx, operations.Scope{Tenant: tenant, Customer: true}, &operations.ReplayRequest{Endpoint: id, Span: operations.Span{From: 1}})
}

func TestShortWaitsAndReplaysStoreNoMoreThanTheTenantsBudget(t *testing.T) {
	simulate(t, func(w *world) {
		w.start()
		w.receiver.set(refusing("noisy", http.StatusInternalServerError))
		w.publish(repeat(10, `"noisy"`)...)
		shortWaits := `"retry_schedule":"` + strings.Repeat("1ms,", 49) + `1ms"`
		var ids []string
		for range 3 {
			ids = append(ids, w.create(shortWaits))
		}
		other := w.createFor("other", shortWaits)
		for _, id := range slices.Repeat(ids, 5) {
			_, err := w.replayAsTenant(id)
			require.NoError(w.t, err)
		}
		// Without the budget, the 7,650 attempts would all be made within these seconds, and would take about 2 MB.
		time.Sleep(20 * time.Second)
		assert.Less(w.t, w.attemptBytes(), uint64(600_000))
		assert.Contains(w.t, w.log.String(), "a tenant has used its budget")

		w.publish(`"live"`)
		w.publishAs("other", "a.b", `"noisy too"`)
		time.Sleep(10 * time.Second)
		assert.Len(w.t, w.receiver.with("live"), 3, "live events are outside the budget")
		assert.Len(w.t, w.records(other), 51, "each tenant has its own budget")

		w.receiver.set(nil)
		w.eventually(5*time.Second, "a receiver that has recovered", func() bool { return w.storedRetries(ids[0])+w.storedRetries(ids[2]) == 0 })
	})
}

func TestWithoutBudgetQuickRetriesSlowToDoublingWaitsAndUsualOnesAreOnTime(t *testing.T) {
	simulate(t, func(w *world) {
		w.config.TenantBudget = 2 << 20 // which has room for one failure every 10 seconds
		w.start()
		w.receiver.set(always(http.StatusInternalServerError))
		quick := w.create(`"url":"https://receiver.example/quick","retry_schedule":"1ms,1ms,1ms,1ms,1ms"`)
		w.create(`"url":"https://receiver.example/usual","retry_schedule":"bluvo"`)
		w.publish(repeat(20, "1")...)
		time.Sleep(5 * time.Second)
		assert.Len(w.t, w.receiver.with("quick"), 20*3, "attempts after 0, 1 and 3 seconds")
		assert.Len(w.t, w.receiver.with("usual"), 20*3)
		w.eventually(30*time.Second, "the end of the schedule", func() bool { return w.status(quick).Failed == 20 })
		assert.Len(w.t, w.receiver.with("quick"), 20*6)
	})
}

func TestChangingTheScheduleAgainAndAgainMakesOnlyAFewConsumers(t *testing.T) {
	simulate(t, func(w *world) {
		w.start()
		w.receiver.set(func(r request) reply {
			if r.attempt == 1 {
				return reply{status: http.StatusInternalServerError}
			}
			return reply{}
		})
		id := w.create("")
		for n := range 40 {
			w.patch(id, fmt.Sprintf(`"retry_schedule":["%dms"]`, 20_000+n))
			w.publish("1")
			w.await(time.Second, n+1)
		}
		time.Sleep(time.Second)
		stream, err := w.js.Stream(w.ctx, streams.Retries)
		require.NoError(w.t, err)
		assert.Equal(w.t, 16+1, stream.CachedInfo().State.Consumers)
		requests := w.await(30*time.Second, 80)
		for _, r := range requests[40:] {
			assert.InDelta(w.t, 20, r.at.Sub(requests[r.seq-1].at).Seconds(), 2.5)
		}
	})
}

func TestAPullThatNATSRefusesIsAWarningAndMakesTheEngineNotReady(t *testing.T) {
	simulate(t, func(w *world) {
		id := w.create("")
		first := w.start()
		time.Sleep(time.Second)
		first.stop()
		// Someone else's pulls fill the consumer's list of waiting ones.
		nc := w.js.Conn()
		others, err := nc.SubscribeSync(nc.NewInbox())
		require.NoError(w.t, err)
		next := "$JS.API.CONSUMER.MSG.NEXT." + streams.Log + "." + streams.LiveConsumerName(id)
		for range 512 {
			require.NoError(w.t, nc.PublishRequest(next, others.Subject, []byte(`{"batch":1,"expires":45000000000}`)))
		}
		r := w.start()
		time.Sleep(40 * time.Second)
		require.ErrorContains(w.t, r.engine.Ready(), "MaxWaiting")
		assert.Regexp(w.t, `level=WARN.*pull from a consumer.*MaxWaiting`, w.log.String())

		time.Sleep(10 * time.Second)
		w.publish("1")
		w.await(5*time.Second, 1)
		assert.NoError(w.t, r.engine.Ready())
	})
}

func TestATenantsOwnReplaysSlowDownAfterADaysBudgetAndTheOperatorsDoNot(t *testing.T) {
	simulate(t, func(w *world) {
		w.config.TenantBudget = 2 << 20 // for 8,192 records
		w.start()
		w.publish(repeat(4500, "1")...)
		id := w.create("")
		isDone := func(job operations.Replay) func() bool {
			return func() bool { return w.progress(job).State == replay.Done }
		}
		first, err := w.replayAsTenant(id)
		require.NoError(w.t, err)
		w.eventually(30*time.Second, "the first replay", isDone(first))
		second, err := w.replayAsTenant(id)
		require.NoError(w.t, err)
		time.Sleep(20 * time.Second)
		assert.InDelta(w.t, 8192, len(w.receiver.all()), 20)
		w.eventually(5*time.Second, "the operator's replay", isDone(w.replay(operations.ReplayRequest{Endpoint: id, Span: operations.Span{From: 4000}})))
		w.cancel(second)
	})
}

func TestAReplayThatIsShortOfMemoryStillTakesWhatAnotherReplicaHandsBack(t *testing.T) {
	simulate(t, func(w *world) {
		w.memory, w.config.Concurrency = 64<<10, 1
		first := w.start()
		w.receiver.set(func(request) reply { return reply{after: 5 * time.Second} })
		w.publish(repeat(60, "1")...)
		job := w.replay(operations.ReplayRequest{Endpoint: w.create(""), Span: operations.Span{From: 1, To: 8}})
		time.Sleep(time.Second)
		w.start() // it gets only the events beyond the end
		time.Sleep(time.Second)
		first.stop()
		w.eventually(time.Minute, "the replay's end", func() bool { return w.progress(job).State == replay.Done })
		assert.ElementsMatch(w.t, upTo(1, 8), sequencesOf(w.receiver.all()))
	})
}
