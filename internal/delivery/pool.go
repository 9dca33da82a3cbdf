package delivery

import "sync/atomic"

// A pool is an amount of one resource, such as requests in flight or bytes of memory, that an engine's endpoints share.
//
// An endpoint may take more only while the mean of what it has and what its tenant has is less than what is free.
// So one endpoint stops at half of the pool, and one tenant at two thirds, however many endpoints it has.
// However many tenants hang, a newcomer finds about as much as each of them has.
type pool struct {
	// size is what is shared out by that rule. The rest, up to limit, is only for endpoints that have nothing.
	size, limit int64
	used        atomic.Int64
}

// A share is one endpoint's part of a pool. It is safe for concurrent use.
type share struct {
	pool *pool
	// tenant is the sum of the shares of the tenant's endpoints. If it is nil, each endpoint counts as a tenant.
	tenant *atomic.Int64
	own    atomic.Int64
}

// room returns how much the endpoint may take. It is negative if the endpoint has more than its part.
func (s *share) room() int64 { return s.pool.size - s.pool.used.Load() - s.weight() }

// weight is how much must stay free for others.
func (s *share) weight() int64 {
	if s.tenant == nil {
		return s.own.Load()
	}
	return (s.own.Load() + s.tenant.Load()) / 2
}

// take reports whether the endpoint has been given n more.
func (s *share) take(n int64) bool {
	// An endpoint's first amount must leave room for three more like it, so that large ones cannot shut out small ones.
	const headroom = 3
	used := s.pool.used.Add(n)
	isFair := used+s.weight() <= s.pool.size
	isFirst := s.own.Load() == 0 && (used+headroom*n <= s.pool.limit || used == n)
	if !isFair && !isFirst {
		s.pool.used.Add(-n)
		return false
	}
	s.count(n)
	return true
}

// add counts n more whether or not there is room. A negative n gives back.
func (s *share) add(n int64) {
	s.pool.used.Add(n)
	s.count(n)
}

func (s *share) count(n int64) {
	s.own.Add(n)
	if s.tenant != nil {
		s.tenant.Add(n)
	}
}

// A claim is an amount that has been taken from a share. The zero claim is empty.
type claim struct {
	share  *share
	amount int64
}

// lower gives back all but the given amount.
func (c *claim) lower(amount int64) {
	if amount < c.amount {
		c.share.add(amount - c.amount)
		c.amount = amount
	}
}
