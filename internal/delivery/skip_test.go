package delivery_test

import (
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
)

func TestASkippedDeliveryCanBeSentAgainBeforeItsOldRetryHasBeenDropped(t *testing.T) {
	for name, sendAgain := range map[string]func(w *world, id string){
		"failed retry": func(w *world, id string) { assert.EqualValues(w.t, 1, w.retryFailed(id)) },
		"recover": func(w *world, id string) {
			assert.EqualValues(w.t, 1, w.recover(id, operations.RecoverRequest{}).Queued)
		},
		"one retry": func(w *world, id string) {
			_, err := w.ops.Retry(w.ctx, everything, id, 1)
			require.NoError(w.t, err)
		},
	} {
		for _, members := range []string{hourly, byAccount + "," + hourly} {
			simulate(t, func(w *world) {
				sender := w.start()
				w.receiver.set(always(http.StatusBadRequest))
				id := w.create(members)
				w.publish(pay("a", ""))
				w.eventually(5*time.Second, "the retry to be stored", func() bool { return w.storedRetries(id) == 1 })
				sender.stop()

				w.skip(id, 1)
				sendAgain(w, id)
				w.receiver.set(always(http.StatusOK))
				w.start()
				time.Sleep(20 * time.Second)
				assert.Equal(w.t, []uint64{1}, sequencesOf(accepted(w.receiver.all())), "%s, with %s", name, members)
			})
		}
	}
}
