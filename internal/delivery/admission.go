package delivery

import (
	"context"
	"time"
)

// poolPoll is how soon a waiting endpoint notices room that another has made in a pool.
const poolPoll = 250 * time.Millisecond

// An admission lets one endpoint's requests start, within its concurrency and its shares of the connections and the memory.
type admission struct {
	turn   chan struct{} // dispatchers queue here, so that live events, retries and replays take turns
	slots  chan struct{}
	shares *shares
	freed  chan struct{}
	// crowded is called when a request has to wait for a pool.
	crowded func(limit)
}

func newAdmission(concurrency int, own *shares, crowded func(limit)) *admission {
	return &admission{turn: make(chan struct{}, 1), slots: make(chan struct{}, concurrency), shares: own, freed: make(chan struct{}, 1), crowded: crowded}
}

// enter takes a slot, which leave gives back, and claims the task's memory until the task ends. It reports false if ctx ended first.
func (a *admission) enter(ctx context.Context, t *task) bool {
	if ctx.Err() != nil || !take(ctx, a.turn) {
		return false
	}
	defer func() { <-a.turn }()
	if !take(ctx, a.slots) {
		return false
	}
	if !a.await(ctx, &a.shares.requests, 1, limitRequests) {
		<-a.slots
		return false
	}
	bytes := requestBytes(t.eventSize())
	if !a.await(ctx, &a.shares.sending, bytes, limitMemory) {
		a.leave()
		return false
	}
	t.memory.lower(0)
	t.memory = claim{share: &a.shares.sending, amount: bytes}
	return true
}

func (a *admission) await(ctx context.Context, from *share, amount int64, name limit) bool {
	for first := true; !from.take(amount); first = false {
		if first {
			a.crowded(name)
		}
		select {
		case <-a.freed:
		case <-time.After(poolPoll):
		case <-ctx.Done():
			return false
		}
	}
	return true
}

// shrink gives back what the task has claimed beyond the given bytes.
func (a *admission) shrink(t *task, bytes int64) {
	t.memory.lower(bytes)
	signal(a.freed)
}

func (a *admission) leave() {
	a.shares.requests.add(-1)
	<-a.slots
	signal(a.freed)
}

// inFlight is how many slots are taken.
func (a *admission) inFlight() int { return len(a.slots) }

// take waits for room in a semaphore, and reports false if ctx ended first.
func take(ctx context.Context, semaphore chan<- struct{}) bool {
	select {
	case semaphore <- struct{}{}:
		return true
	default:
	}
	select {
	case semaphore <- struct{}{}:
		return true
	case <-ctx.Done():
		return false
	}
}
