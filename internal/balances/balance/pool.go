package balance

import (
	"context"
	"fmt"
	"math/big"
	"slices"
)

// maxMembers bounds how many holds a pool marks as Drained when it becomes empty, and so the reads that one event
// can cause. The records of any further holds do not expire.
const maxMembers = 50

// A pool is the holds that have the same parent, source and destination.
//
// Blnk writes a queued hold as a QUEUED row and then an INFLIGHT one, and the void or
// commit may name either as its parent. One that names the QUEUED row, or a bulk
// request, does not say which hold it means. So those holds are released together,
// which gives the same balances whichever was meant.
type pool struct {
	Remaining *big.Int `json:"remaining"`
	Members   []key    `json:"members,omitempty"`
	// Waiting are releases, or parts of them, whose hold has not come yet.
	Waiting []step `json:"waiting,omitempty"`
}

// poolKey names the pool of a parent and the step's accounts. It is empty without a parent.
func poolKey(parent key, s step) key {
	if parent == "" {
		return ""
	}
	return keyOf(string(parent), "pool", s.Source+"\n"+s.Destination)
}

// join adds a new hold to its pool, if it has a parent. It returns the pool, and
// the claims that have been waiting for it, oldest first.
func (c counting) join(ctx context.Context, h *hold, s step) (*pool, []claim) {
	if h.Pool == "" {
		return nil, nil
	}
	var waiting []claim
	p := c.records.get(ctx, h.Pool).pool
	if p == nil {
		p = &pool{Remaining: new(big.Int)}
		all, err := c.claimsOn(ctx, c.records.get(ctx, c.fact.parent).hold)
		if err != nil {
			c.report(fmt.Sprintf("the hold may stay held: more than %d transactions with its parent came before it, and only those were searched for its release", maxClaims))
		}
		waiting = slices.DeleteFunc(all, func(made claim) bool { return poolKey(c.fact.parent, made.Step) != h.Pool })
	}
	for _, release := range p.Waiting {
		waiting = append(waiting, claim{Step: release})
	}
	p.Remaining, p.Waiting = new(big.Int).Add(p.Remaining, s.Amount), nil
	if len(p.Members) < maxMembers {
		p.Members = append(p.Members, s.Hold)
	}
	c.records.put(ctx, h.Pool, record{pool: p})
	return p, waiting
}

// drawFrom releases as much of the amount as the pool has left. The rest waits in p.Waiting for the pool's next
// hold.
func (c counting) drawFrom(ctx context.Context, k key, p *pool, release step, released func(string, *Balance) bool) {
	release.Kind, release.Converted = releasing, nil
	if release.Amount.Cmp(p.Remaining) > 0 {
		rest := release
		rest.Amount, release.Amount = new(big.Int).Sub(release.Amount, p.Remaining), p.Remaining
		if released == nil {
			rest.Hold = "" // no snapshot has released any of it
		}
		if len(p.Waiting) < maxClaims {
			p.Waiting = append(p.Waiting, rest)
		} else {
			c.report(fmt.Sprintf("a hold may stay held: more than %d commits and voids came before their holds", maxClaims))
		}
	}
	p.Remaining = new(big.Int).Sub(p.Remaining, release.Amount)
	if release.Amount.Sign() > 0 {
		c.run(ctx, release, released)
	}
	if p.Remaining.Sign() == 0 {
		for _, member := range p.Members {
			c.drain(ctx, member)
		}
		p.Members = nil
	}
	c.records.put(ctx, k, record{pool: p})
}

// drain marks a hold as Drained, which lets its record expire.
func (c counting) drain(ctx context.Context, k key) {
	if h := c.records.get(ctx, k).hold; h != nil {
		h.Drained = true
		c.records.put(ctx, k, record{hold: h})
	}
}
