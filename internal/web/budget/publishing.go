package budget

import (
	"fmt"
	"maps"
	"sync"
	"time"
)

// publishBurstSeconds is how many seconds of its rates a key that has been quiet can use at once.
const publishBurstSeconds = 5

// Publishing bounds the events and the bytes that each key publishes through one process. A key may publish while it
// has anything left, and then owes the rest. So a batch of any size can pass, and the rates still hold over time.
// Nothing waits here, because a publisher sends its events again in any case. It is safe for concurrent use.
type Publishing struct {
	eventRate, byteRate float64

	mu    sync.Mutex
	keys  map[string]paidUntil
	swept time.Time
}

// paidUntil is when the rates will have made up for what a key has published.
type paidUntil struct{ events, bytes time.Time }

// NewPublishing returns a Publishing with the rates for each key, a second.
func NewPublishing(eventRate, byteRate int64) *Publishing {
	return &Publishing{eventRate: float64(eventRate), byteRate: float64(byteRate), keys: map[string]paidUntil{}}
}

// Take charges a key for a request, or charges nothing and returns an *ExceededError. With no events and no bytes it
// only checks, which lets the caller refuse a request before reading it.
func (p *Publishing) Take(tenant, key string, events, bytes int) error {
	now := time.Now()
	p.mu.Lock()
	defer p.mu.Unlock()
	if now.Sub(p.swept) > sweepInterval {
		maps.DeleteFunc(p.keys, func(_ string, paid paidUntil) bool { return paid.events.Before(now) && paid.bytes.Before(now) })
		p.swept = now
	}
	paid, allowed := p.keys[key], now.Add(publishBurstSeconds*time.Second)
	if latest := later(paid.events, paid.bytes); !latest.Before(allowed) {
		limit := fmt.Sprintf("%.0f events a second for each key", p.eventRate)
		if paid.bytes.After(paid.events) {
			limit = fmt.Sprintf("%.0f bytes of events a second for each key", p.byteRate)
		}
		return &ExceededError{Tenant: tenant, Limit: limit, RetryAfter: latest.Sub(allowed) + time.Millisecond}
	}
	p.keys[key] = paidUntil{
		events: later(paid.events, now).Add(time.Duration(float64(events) / p.eventRate * float64(time.Second))),
		bytes:  later(paid.bytes, now).Add(time.Duration(float64(bytes) / p.byteRate * float64(time.Second))),
	}
	return nil
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
