package delivery_test

import (
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestEventsThatWereMovedAsideDoNotWaitBehindOnesThatAreStillRefused(t *testing.T) {
	simulate(t, func(w *world) {
		w.maxStopped = 50
		w.start()
		w.receiver.set(refusing("bad", http.StatusTooManyRequests))
		id := w.create("")
		w.publishAs(tenant, "a.first", repeat(300, `"bad for long"`)...)
		w.publishAs(tenant, "a.second", repeat(100, `"bad for a while"`)...)
		w.publishAs(tenant, "a.first", repeat(100, `"bad for long"`)...)
		w.publish(`"good"`)
		w.eventually(30*time.Second, "the good event", func() bool { return len(w.receiver.with("good")) == 1 })

		w.receiver.set(refusing("for long", http.StatusTooManyRequests))
		w.eventually(90*time.Second, "the type that is accepted again", func() bool { return len(accepted(w.receiver.with("a while"))) >= 90 })
		assert.Less(w.t, len(w.receiver.with("for long")), 150, "the refused events keep their attempts")

		w.receiver.set(nil)
		w.eventually(6*time.Minute, "the refused events", func() bool { return w.status(id).Backlog == 0 && w.storedRetries(id) == 0 })
		assert.Len(w.t, accepted(w.receiver.all()), w.published)
	})
}

func TestEventsAreNotMovedAsideWhileTheirFirstProbeIsInFlight(t *testing.T) {
	simulate(t, func(w *world) {
		w.maxStopped = 50
		w.start()
		w.receiver.set(func(r request) reply {
			if r.has("bad") {
				return reply{status: http.StatusTooManyRequests}
			}
			return reply{after: 8 * time.Second}
		})
		w.create("")
		w.publish(repeat(600, `"bad"`)...)
		time.Sleep(10 * time.Second)
		w.publishAs(tenant, "a.good", repeat(10, `"good"`)...)
		w.publish(repeat(200, `"bad"`)...)
		w.publishAs(tenant, "a.other", `"other"`)
		w.eventually(20*time.Second, "the good events", func() bool { return len(w.receiver.with(`"good"`)) == 10 })
	})
}
