package delivery_test

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/replay"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
)

func TestTheRetriesOfAForgottenReplayStayWithinTheBudget(t *testing.T) {
	simulate(t, func(w *world) {
		w.config.TenantBudget = 16 << 20 // for about 60 failures at once, and one a second
		w.start()
		w.receiver.set(always(http.StatusInternalServerError))
		w.publish(repeat(20, "1")...)
		id := w.create(`"retry_schedule":"10s` + strings.Repeat(",1ms", 49) + `"`)
		job, err := w.replayAsTenant(id)
		require.NoError(w.t, err)
		w.eventually(5*time.Second, "the first attempts", func() bool { return w.progress(job).State == replay.Done })
		for range 51 {
			time.Sleep(time.Millisecond)
			w.replay(operations.ReplayRequest{Endpoint: id, Span: operations.Span{From: 1}, Events: endpoint.Patterns{"no.such"}})
		}
		_, err = w.ops.Replay(w.ctx, operations.Scope{}, job.ID)
		require.Error(w.t, err, "the replay is forgotten")

		time.Sleep(30 * time.Second)
		assert.Greater(w.t, len(w.receiver.all()), 40, "the retries go on")
		assert.Less(w.t, len(w.receiver.all()), 150)
	})
}

func TestSettingAnOrderOnManyWaitingRetriesStaysWithinTheMemory(t *testing.T) {
	simulate(t, func(w *world) {
		w.memory = 2 << 20 // which tracks about 650 deliveries
		r := w.start()
		w.receiver.set(always(http.StatusInternalServerError))
		var ids []string
		for range 3 {
			ids = append(ids, w.create(`"retry_schedule":["15s"]`))
		}
		w.publish(repeat(300, pay("a", ""))...)
		w.await(10*time.Second, 3*300)
		time.Sleep(time.Second)
		for _, id := range ids {
			w.patch(id, byAccount)
		}
		time.Sleep(5 * time.Second)
		assert.Less(w.t, r.engine.InUse(), w.memory/8*2/3, "the tenant's share")
		assert.Contains(w.t, w.log.String(), "too many retries")

		w.receiver.set(nil)
		w.publish(pay("a", ""))
		w.eventually(2*time.Minute, "every event", func() bool { return w.storedRetries(ids[0])+w.storedRetries(ids[1])+w.storedRetries(ids[2]) == 0 })
		time.Sleep(5 * time.Second)
		assert.Len(w.t, accepted(w.receiver.all()), 3*301)
	})
}
