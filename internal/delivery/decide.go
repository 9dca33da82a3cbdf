package delivery

import (
	"math/rand/v2"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/outbound"
)

// A verdict is what becomes of a delivery after an attempt.
type verdict struct {
	state attempt.State
	// In the state Waiting: how long, and in which queue of retries.
	wait, queue time.Duration
}

// decide is the one place that judges an attempt.
//
// Retry-After can only lengthen a wait. Otherwise a receiver that asks for a
// second each time would use up days of schedule in ten.
func decide(response outbound.Response, number int, schedule endpoint.Schedule) verdict {
	if response.Success() {
		return verdict{state: attempt.Delivered}
	}
	if number > len(schedule) {
		return verdict{state: attempt.Failed}
	}
	step := schedule[number-1]
	v := verdict{state: attempt.Waiting, wait: step - step/10 + rand.N(step/5+1), queue: step.Truncate(time.Millisecond)}
	if response.RetryAfter > v.wait {
		// Powers of two bound the number of queues, whatever a receiver asks for.
		v.wait, v.queue = response.RetryAfter, time.Second
		for v.queue < v.wait {
			v.queue *= 2
		}
	}
	return v
}

// untilResumed is the verdict on an response that disables the endpoint. The event
// is held like the rest, so its wait only has to outlast the disabling.
func untilResumed() verdict {
	const wait = 2 * time.Second
	return verdict{state: attempt.Waiting, wait: wait, queue: wait}
}
