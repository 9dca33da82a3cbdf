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
	"github.com/ledgerhook/ledgerhook/internal/delivery/replay"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

func atLeast(amount int) string {
	return fmt.Sprintf(`"filter":{"data":{"amount":{"$gte":%d}}}`, amount)
}

func amounts(values ...int) (data []string) {
	for _, v := range values {
		data = append(data, fmt.Sprintf(`{"account":"a","amount":%d}`, v))
	}
	return data
}

// awaitOutcomes waits until the list of deliveries shows the outcomes, oldest first, and checks that the audit agrees.
func (w *world) awaitOutcomes(limit time.Duration, id string, want ...string) {
	w.t.Helper()
	w.eventually(limit, fmt.Sprint("the outcomes ", want), func() bool {
		page, err := w.ops.Deliveries(w.ctx, everything, operations.Query{Endpoint: id, Limit: "1000"})
		require.NoError(w.t, err)
		slices.Reverse(page.Data)
		return slices.EqualFunc(page.Data, want, func(d operations.Delivery, outcome string) bool { return d.Outcome == outcome })
	})
	counts := map[string]uint64{}
	for _, outcome := range want {
		counts[outcome]++
	}
	report, err := w.ops.Audit(w.ctx, everything, id, operations.Span{})
	require.NoError(w.t, err)
	assert.Equal(w.t, counts["filtered"], report.Endpoints[0].Filtered)
	assert.Equal(w.t, figures{owed: uint64(len(want)), delivered: counts["delivered"], waiting: counts["waiting"], failed: counts["failed"]}, figuresOf(report.Endpoints[0]))
}

func (w *world) replayToTheEnd(request operations.ReplayRequest) operations.Replay {
	job := w.replay(request)
	w.eventually(5*time.Second, "the replay's end", func() bool { return w.progress(job).State == replay.Done })
	return w.progress(job)
}

func TestAnEventIsJudgedByTheFilterOfTheTimeWhenItWasPublished(t *testing.T) {
	simulate(t, func(w *world) {
		id := w.create(`"active":false`)
		w.start()
		w.publish(amounts(1)...)
		w.patch(id, atLeast(10))
		w.publish(amounts(9, 10)...)
		w.patch(id, `"description":"the filter stays"`)
		w.publish(amounts(9)...)
		w.patch(id, `"filter":{}`)
		w.publish(amounts(1)...)
		w.patch(id, atLeast(100)+`,"active":true`)
		w.awaitOutcomes(3*time.Second, id, "delivered", "filtered", "delivered", "filtered", "delivered")

		w.receiver.set(always(http.StatusInternalServerError))
		w.publish(amounts(100)...)
		w.await(time.Second, 4)
		w.patch(id, atLeast(1000))
		w.receiver.set(always(http.StatusOK))
		w.awaitOutcomes(7*time.Second, id, "delivered", "filtered", "delivered", "filtered", "delivered", "delivered")
		assert.ElementsMatch(w.t, []uint64{1, 3, 5, 6, 6}, sequencesOf(w.receiver.all()))
	})
}

func TestAFilteredEventWaitsForNoRateLimitOrOrderAndSaysNothingOfHealth(t *testing.T) {
	// With one order for everything, no event is read beyond one that is blocked, so there only the first may wait.
	for members, waiting := range map[string]int{`"rate_limit":0.01`: 2, `"ordered":true`: 1, `"order_by":["data.account"]`: 2} {
		simulate(t, func(w *world) {
			w.config.FailingAfter /= 30
			id := w.create(atLeast(10) + "," + members + `,"retry_schedule":["1h"]`)
			w.receiver.set(always(http.StatusServiceUnavailable))
			w.start()
			w.publish(amounts(slices.Repeat([]int{10}, waiting)...)...)
			w.eventually(5*time.Second, "the state failing", func() bool { return w.status(id).State == "failing" })
			w.publish(amounts(slices.Repeat([]int{9}, 30)...)...)
			w.awaitOutcomes(2*time.Second, id, append(slices.Repeat([]string{"waiting"}, waiting), slices.Repeat([]string{"filtered"}, 30)...)...)
			time.Sleep(2 * time.Second)
			assert.Len(w.t, w.receiver.all(), 1, members)
			assert.EqualValues(w.t, "failing", w.status(id).State)
			assert.Equal(w.t, waiting, w.status(id).Backlog)
		})
	}
}

func TestSendingAgainKeepsToTheFilters(t *testing.T) {
	simulate(t, func(w *world) {
		id := w.create(atLeast(10) + `,"retry_schedule":["1s"]`)
		w.receiver.set(refusing(":11", http.StatusBadRequest))
		w.start()
		w.publish(amounts(1, 5, 10, 11)...)
		w.awaitOutcomes(3*time.Second, id, "filtered", "filtered", "delivered", "failed")
		fromTheStart := operations.ReplayRequest{Endpoint: id, Span: operations.Span{From: 1}, OnlyMissing: true, DryRun: true}
		assert.EqualValues(w.t, 1, w.replay(fromTheStart).Total)
		_, err := w.ops.Retry(w.ctx, everything, id, 1)
		require.ErrorContains(w.t, err, "change the filter first")

		// What a stricter filter leaves out of a replay stays as it was, and a failed delivery is still missing.
		w.patch(id, atLeast(100))
		job := w.replayToTheEnd(operations.ReplayRequest{Endpoint: id, Span: operations.Span{From: 1}})
		assert.Equal(w.t, [3]uint64{4, 0, 0}, [3]uint64{job.Filtered, job.Sent, job.Failed})
		w.awaitOutcomes(time.Second, id, "filtered", "filtered", "delivered", "failed")
		w.receiver.set(always(http.StatusOK))
		w.replayToTheEnd(operations.ReplayRequest{Endpoint: id, OnlyMissing: true})
		w.awaitOutcomes(time.Second, id, "filtered", "filtered", "delivered", "delivered")

		// A wider filter brings back what was left out, but only with an explicit start.
		w.patch(id, atLeast(5))
		assert.Zero(w.t, w.replay(operations.ReplayRequest{Endpoint: id, OnlyMissing: true, DryRun: true}).Total)
		assert.Zero(w.t, w.retryFailed(id))
		fromTheStart.DryRun = false
		w.replayToTheEnd(fromTheStart)
		w.awaitOutcomes(time.Second, id, "filtered", "delivered", "delivered", "delivered")
		assert.ElementsMatch(w.t, []uint64{2, 3, 4}, sequencesOf(accepted(w.receiver.all())))
	})
}

func TestRetryingASkippedEventDoesNotTakeItPastTheFilter(t *testing.T) {
	simulate(t, func(w *world) {
		id := w.create(atLeast(10))
		w.skip(id, w.publish(amounts(1)...))
		w.start()
		w.awaitOutcomes(2*time.Second, id, "failed")
		time.Sleep(2 * time.Second)
		w.retryFailed(id)
		w.awaitOutcomes(3*time.Second, id, "filtered")
		assert.Empty(w.t, w.receiver.all())
	})
}

func TestAFilteredEventIsRecordedOnceAcrossACrashAndIsNotSentByTheContinuousAudit(t *testing.T) {
	simulate(t, func(w *world) {
		id := w.create(atLeast(10))
		w.start().crashBefore("+ACK")
		w.publish(amounts(1, 2, 3)...)
		w.awaitOutcomes(2*time.Second, id, "filtered", "filtered", "filtered")
		w.start()
		time.Sleep(40 * time.Second)
		records := w.records(id)
		require.Len(w.t, records, 3)
		assert.Equal(w.t, attempt.Filtered, records[0].State)
		assert.Zero(w.t, w.storedRetries(id))
		assert.Empty(w.t, w.receiver.all())
	})
}

func TestATrialOfAFilterSeesOnlyTheTenantsEvents(t *testing.T) {
	simulate(t, func(w *world) {
		w.publish(amounts(9, 10)...)
		w.publishAs("other", "a.b", amounts(10)...)
		w.publishAs(tenant, "c.d", amounts(10)...)
		trial := &client.FilterTrial{Filter: *w.spec(atLeast(10)).Filter, Events: []string{"a.*"}}
		result, err := w.ops.TryFilter(w.ctx, operations.Scope{Tenant: tenant, Customer: true}, trial)
		require.NoError(w.t, err)
		require.Len(w.t, result.Events, 2)
		assert.Equal(w.t, 1, result.Matched)
		assert.True(w.t, result.Events[0].Matches)
		assert.EqualValues(w.t, 2, result.Events[0].Sequence)
	})
}
