package delivery

import "sync/atomic"

// A pool bounds the requests in flight across all of an engine's endpoints.
//
// An endpoint may add a request only while it has fewer than the pool has free.
// So endpoints that hang stop short of emptying it, and leave a newcomer about as
// much as each of them taskSet. An endpoint's first request is always allowed.
type pool struct {
	size int64
	used atomic.Int64
}

// take reports whether an endpoint with that many in flight got one more.
func (p *pool) take(inFlight int64) bool {
	if free := p.size - p.used.Add(1) + 1; inFlight == 0 || inFlight < free {
		return true
	}
	p.give()
	return false
}

func (p *pool) give() { p.used.Add(-1) }
