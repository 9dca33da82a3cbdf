package delivery_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/streams"
)

// failureNotices returns the data of each delivery.failed, and the sum of their counts. It checks their spacing.
func (w *world) failureNotices() (notices []endpoint.FailureData, total int) {
	previous := map[string]time.Time{}
	for msg, err := range store.NewStream(w.js, streams.Log).Scan(w.ctx, streams.EventSubject(event.SystemTenant, endpoint.DeliveryFailed), 1) {
		require.NoError(w.t, err)
		entry, err := eventlog.Read(msg)
		require.NoError(w.t, err)
		var data endpoint.FailureData
		require.NoError(w.t, json.Unmarshal(entry.Event.Data, &data))
		assert.GreaterOrEqual(w.t, msg.Time.Sub(previous[data.Endpoint]), time.Minute)
		previous[data.Endpoint] = msg.Time
		notices, total = append(notices, data), total+data.Count
	}
	return notices, total
}

func TestFailedDeliveriesAreAnnouncedOnceAMinuteWithTheirCount(t *testing.T) {
	simulate(t, func(w *world) {
		w.start()
		w.start()
		w.receiver.set(always(http.StatusBadRequest))
		id := w.create(`"retry_schedule":["100ms"]`)
		for range 8 {
			w.publish(repeat(3, "1")...)
			time.Sleep(10 * time.Second)
		}
		time.Sleep(time.Minute)
		notices, total := w.failureNotices()
		require.Equal(w.t, 24, w.status(id).Failed)
		assert.Equal(w.t, 24, total)
		require.Len(w.t, notices, 3)
		assert.Equal(w.t, endpoint.NoticeData{Endpoint: id, Kind: endpoint.Webhook, Tenant: w.status(id).Tenant, Reason: "HTTP 400"}, notices[1].NoticeData)
		assert.True(w.t, notices[1].First.Before(notices[1].Last))
	})
}

func TestACrashLosesAndRepeatsNoCountOfFailures(t *testing.T) {
	for name, write := range map[string]string{
		"before the count is stored":        `"pending":{`,
		"before the notice is published":    "ledger.system.delivery.failed",
		"before the publishing is recorded": `"published":"`,
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(w *world) {
				first := w.start()
				first.crashBefore(write)
				w.receiver.set(always(http.StatusBadRequest))
				w.create(`"retry_schedule":["100ms"]`)
				w.publish(repeat(4, "1")...)
				w.eventually(10*time.Second, "the crash", first.crashed.Load)
				w.start()
				time.Sleep(5 * time.Second)
				notices, total := w.failureNotices()
				assert.Len(w.t, notices, 1)
				assert.Equal(w.t, 4, total)
			})
		})
	}
}

func TestANoticeThatFailsCausesNoOther(t *testing.T) {
	simulate(t, func(w *world) {
		w.start()
		w.receiver.set(always(http.StatusBadRequest))
		id := w.create(`"retry_schedule":["100ms"]`)
		stored, err := w.endpoints.Get(w.ctx, w.status(id).Tenant, id)
		require.NoError(w.t, err)
		operator, err := w.endpoints.Create(w.ctx, event.SystemTenant, &client.EndpointSpec{URL: &stored.URL, RetrySchedule: &stored.RetrySchedule}, "")
		require.NoError(w.t, err)
		w.publish("1")
		time.Sleep(150 * time.Second)
		notices, _ := w.failureNotices()
		require.Len(w.t, notices, 1)
		assert.Equal(w.t, id, notices[0].Endpoint)
		assert.Positive(w.t, w.status(operator.ID).Failed)
	})
}

func TestOnlyNewFailuresOfDeliveriesAreCounted(t *testing.T) {
	simulate(t, func(w *world) {
		id := w.create("")
		record := func(cause attempt.Cause, number int) {
			time.Sleep(time.Millisecond)
			_, err := attempt.NewLog(w.js).Append(w.ctx, []*attempt.Record{{
				Endpoint: id, Sequence: 900, WebhookID: fmt.Sprint("msg_", cause), Tenant: "acme", Type: "a", Cause: cause,
				Number: number, Time: time.Now(), Status: 400, State: attempt.Failed,
			}})
			require.NoError(w.t, err)
		}
		record("", 1) // as an earlier release has left it
		time.Sleep(time.Second)
		w.start()
		time.Sleep(time.Second)
		record("", 0) // a skip
		for _, cause := range []attempt.Cause{attempt.Manual, attempt.Check, attempt.Test, attempt.Replay} {
			record(cause, 1)
		}
		time.Sleep(3 * time.Second)
		notices, total := w.failureNotices()
		require.Equal(w.t, 1, total)
		assert.Equal(w.t, "msg_replay", notices[0].WebhookID)
	})
}
