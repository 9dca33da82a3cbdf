package delivery_test

import (
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// notices returns the types of the events that Ledgerhook has published about endpoints.
func (w *world) notices() (types []string) {
	for msg, err := range store.NewStream(w.js, streams.Log).Scan(w.ctx, streams.EventSubject("system", ">"), 1) {
		require.NoError(w.t, err)
		_, eventType := streams.SplitEventSubject(msg.Subject)
		types = append(types, eventType)
	}
	return types
}

func TestGoneDisablesAnEndpointAndHoldsItsEvents(t *testing.T) {
	simulate(t, func(w *world) {
		w.start()
		w.start()
		w.receiver.set(always(http.StatusGone))
		id := w.create("")
		w.publish(repeat(3, "1")...)
		time.Sleep(time.Second)
		assert.Equal(w.t, "it answered 410 Gone", w.status(id).Reason)
		w.publish(repeat(20, "1")...)
		time.Sleep(time.Minute)
		require.Len(w.t, w.receiver.all(), 3)

		w.receiver.set(nil)
		w.patch(id, `"active":true`)
		time.Sleep(3 * time.Second)
		assert.Equal(w.t, figures{owed: 23, delivered: 23}, w.audit(id))
		assert.Equal(w.t, []string{"endpoint.disabled", "endpoint.recovered"}, w.notices())
	})
}

func TestGoneUsesNoStepOfTheSchedule(t *testing.T) {
	simulate(t, func(w *world) {
		w.start()
		w.receiver.set(always(http.StatusGone))
		id := w.create(`"retry_schedule":["1s","1s"]`)
		w.publish("1")
		for range 3 {
			time.Sleep(5 * time.Second)
			require.Equal(w.t, endpoint.Disabled, w.status(id).State)
			if len(w.receiver.all()) == 3 {
				w.receiver.set(always(http.StatusInternalServerError))
			}
			w.patch(id, `"active":true`)
		}
		time.Sleep(10 * time.Second)
		assert.Len(w.t, w.receiver.all(), 3+3, "the whole schedule is left")
		assert.Equal(w.t, 1, w.status(id).Failed)
	})
}

func TestAManualRetryIsOneAttemptThatDisablesNothing(t *testing.T) {
	simulate(t, func(w *world) {
		w.start()
		id := w.create(`"retry_schedule":["1s","1s","1s"]`)
		w.publish("1")
		w.await(time.Second, 1)
		time.Sleep(time.Second)
		w.receiver.set(always(http.StatusGone))
		_, err := w.ops.Retry(w.ctx, everything, id, 1)
		require.NoError(w.t, err)
		time.Sleep(20 * time.Second)
		assert.Len(w.t, w.receiver.all(), 2)
		assert.Equal(w.t, endpoint.Active, w.status(id).State)
	})
}

func TestEachChangeOfStateIsPublishedOnceAndOnTimeByTwoReplicas(t *testing.T) {
	simulate(t, func(w *world) {
		w.config.FailingAfter, w.config.DisableAfter = settings.Duration(10*time.Second), settings.Duration(40*time.Second)
		w.start()
		w.start()
		w.receiver.set(refusing("bad", http.StatusInternalServerError))
		id := w.create(hourly)
		sendFor := func(seconds int, data string) endpoint.State {
			for range seconds {
				w.publish(data)
				time.Sleep(time.Second)
			}
			return w.status(id).State
		}
		require.Equal(w.t, endpoint.Active, sendFor(9, `"bad"`))
		require.Equal(w.t, endpoint.Failing, sendFor(3, `"bad"`))
		assert.Contains(w.t, w.status(id).Reason, "the latest: HTTP 500")
		require.Equal(w.t, endpoint.Active, sendFor(3, `"good"`))
		require.Equal(w.t, endpoint.Failing, sendFor(38, `"bad"`))
		require.Equal(w.t, endpoint.Disabled, sendFor(5, `"bad"`))
		assert.Equal(w.t, []string{"endpoint.failing", "endpoint.recovered", "endpoint.failing", "endpoint.disabled"}, w.notices())
	})
}

func TestAnOldURLsResponseDoesNotDisableTheNewOne(t *testing.T) {
	simulate(t, func(w *world) {
		w.start()
		w.receiver.set(func(request) reply { return reply{status: http.StatusGone, after: 5 * time.Second} })
		id := w.create("")
		w.publish("1")
		time.Sleep(time.Second)
		w.receiver.set(nil)
		w.patch(id, `"url":"https://receiver.example/new"`)
		time.Sleep(10 * time.Second)
		assert.Len(w.t, accepted(w.receiver.with("/new")), 1)
		assert.Empty(w.t, w.notices())
	})
}

func TestTheLastRunCostsNoWritePerDeliveryAndOutlivesTheRecords(t *testing.T) {
	simulate(t, func(w *world) {
		w.changeStream(streams.Attempts, func(c *streamConfig) { c.MaxAge, c.Duplicates = time.Minute, time.Second })
		w.start()
		id := w.create("")
		w.publish(repeat(300, "1")...)
		last := w.await(time.Second, 300)[299]
		time.Sleep(2 * time.Minute)
		require.Empty(w.t, w.records(id))
		run, err := w.registry.LastRun(w.ctx, id)
		require.NoError(w.t, err)
		assert.True(w.t, run.Success)
		assert.WithinDuration(w.t, last.at, run.Time, 100*time.Millisecond)
		positions, err := store.NewStream(w.js, "KV_"+streams.Positions).Info(w.ctx)
		require.NoError(w.t, err)
		assert.Less(w.t, positions.State.LastSeq, uint64(4), "one write says from where failures are counted")
	})
}
