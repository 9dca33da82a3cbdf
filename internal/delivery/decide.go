package delivery

import (
	"math/rand/v2"
	"net/http"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/delivery/outbound"
)

// A verdict is what becomes of a delivery, and of its endpoint, after an attempt.
type verdict struct {
	state attempt.State
	// In the state Waiting, wait is the time until the next attempt, and queue is where its retry is stored.
	wait, queue time.Duration
	// unavailable is set if the response is about the whole endpoint. It counts towards the circuit breaker.
	unavailable bool
	// disables is set if the endpoint is to be disabled. Such an attempt uses no step of the schedule.
	disables bool
}

// decide is the one place that judges a response.
func decide(response outbound.Response, p plan) verdict {
	if response.Success() {
		return verdict{state: attempt.Delivered}
	}
	if p.mayDisable && response.Status == http.StatusGone {
		// The event is held like all others, so its wait only has to outlast the disabling.
		const wait = 2 * time.Second
		return verdict{state: attempt.Waiting, wait: wait, queue: wait, unavailable: true, disables: true}
	}
	v := verdict{state: attempt.Failed, unavailable: response.Unavailable() && response.Err != errInternal} //nolint:errorlint // it is never wrapped
	used := p.number - p.free
	if used > len(p.schedule) {
		return v
	}
	step := p.schedule[used-1]
	v.state, v.wait, v.queue = attempt.Waiting, step-step/10+rand.N(step/5+1), step.Truncate(time.Millisecond)
	// Retry-After can only lengthen a wait. Otherwise a receiver that asks for a
	// second each time would use up days of the schedule in ten seconds.
	if response.RetryAfter > v.wait {
		v.wait, v.queue = response.RetryAfter, attempt.QueueFor(response.RetryAfter)
	}
	return v
}
