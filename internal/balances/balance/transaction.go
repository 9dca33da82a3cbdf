package balance

import (
	"context"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"time"
)

// maxClaims bounds the commits and voids that can come before their hold.
const maxClaims = 200

// ErrAwaitsHold is returned for a transaction that names no accounts and whose hold has not arrived yet. It is not
// a reason to set the event aside: the transaction is counted if its hold arrives within the horizon. The error
// exists so that the caller can leave a trace in case the hold never arrives.
var ErrAwaitsHold = errors.New("the transaction names no accounts, and waits for its hold")

type stepKind string

const (
	moving    stepKind = "move"
	holding   stepKind = "hold"
	releasing stepKind = "release"
)

// A step is one effect on up to two balances.
type step struct {
	Kind        stepKind `json:"kind,omitzero"`
	Source      string   `json:"source,omitzero"`
	Destination string   `json:"destination,omitzero"`
	Amount      *big.Int `json:"amount"`
	// Converted is what a move credits the destination with, if that is not Amount.
	Converted *big.Int `json:"converted,omitzero"`
	// Doubt says why the amount may not be what the ledger moved.
	Doubt string `json:"doubt,omitzero"`
	Hold  key    `json:"hold,omitzero"`
	// Created and Sequence belong to the transaction that caused the step. They decide whether a snapshot already
	// includes the step.
	Created  time.Time `json:"created"`
	Sequence uint64    `json:"seq"`
	// Misdated is set if the transaction's own time could not be read. Created is then the time of its event.
	Misdated bool `json:"misdated,omitzero"`
}

func (s step) as(kind stepKind) step {
	s.Kind = kind
	return s
}

func (s step) balances() []string {
	return slices.DeleteFunc(slices.Compact([]string{s.Source, s.Destination}), func(id string) bool { return id == "" })
}

// A transaction is the stored proof that a ledger transaction has been counted. It is kept for the horizon.
type transaction struct {
	Steps []step `json:"steps,omitempty"`
	// Earlier maps each balance in Steps to the link that its Journal had before this transaction.
	Earlier map[string]link `json:"earlier,omitempty"`
	// Claim is set if the transaction's parent was not known to be a hold. Sibling is then the previous
	// transaction that made a claim on the same parent.
	Claim   *claim `json:"claim,omitzero"`
	Sibling key    `json:"sibling,omitzero"`
}

// A claim is a commit or a void of a parent transaction. It takes effect if that parent turns out to be a hold.
type claim struct {
	Step step `json:"step"`
	// Commit is false for a void, which moves no money.
	Commit bool `json:"commit"`
}

// A hold is an inflight transaction, or a parent that may yet turn out to be one:
// ordinary transactions have parents too, and a commit can come before its hold.
type hold struct {
	Source      string `json:"source,omitzero"`
	Destination string `json:"destination,omitzero"`
	// Remaining is nil until the inflight transaction has been seen.
	Remaining *big.Int `json:"remaining,omitzero"`
	// Claimed is the latest transaction that made a claim on the hold before the inflight transaction was seen.
	Claimed key `json:"claimed,omitzero"`
	// Pool is set if the hold has a parent, through which it can be released too.
	// Drained is set once that pool has been empty, so that the record can expire.
	Pool    key  `json:"pool,omitzero"`
	Drained bool `json:"drained,omitzero"`
}

func (h *hold) known() bool { return h != nil && h.Remaining != nil }

// counting is one transaction being applied.
type counting struct {
	*Fold
	fact   *Fact
	record *transaction
}

func (f *Fold) count(ctx context.Context, fact *Fact) error {
	if f.records.get(ctx, fact.key).transaction != nil {
		return nil
	}
	if fact.step.Misdated && slices.ContainsFunc(fact.step.balances(), func(id string) bool {
		b := f.balances.get(ctx, f.balances.keyOf(fact.tenant, id))
		return b != nil && b.Snapshot != nil && !b.Snapshot.AsOf.IsZero()
	}) {
		return errors.New("created_at or scheduled_for: is not an RFC 3339 time, so it is not known whether the balance's snapshot has this transaction")
	}
	c := counting{Fold: f, fact: fact, record: &transaction{}}
	if fact.eventType == typeInflight {
		if err := c.open(ctx); err != nil {
			return err
		}
	} else {
		commit := fact.eventType == typeApplied
		if commit {
			c.run(ctx, fact.step.as(moving), nil)
		}
		if fact.step.Hold != "" {
			c.claim(ctx, claim{Step: fact.step, Commit: commit})
		}
	}
	f.records.put(ctx, fact.key, record{transaction: c.record})
	if c.record.Claim != nil && len(fact.step.balances()) == 0 {
		return ErrAwaitsHold
	}
	return nil
}

// open applies an inflight transaction, and the claims that came before it.
func (c counting) open(ctx context.Context) error {
	s := c.fact.step.as(holding)
	before := c.records.get(ctx, s.Hold).hold
	if before.known() {
		return nil // a repeat from beyond the horizon
	}
	claims, err := c.claimsOn(ctx, before)
	if err != nil {
		return err
	}
	h := &hold{Source: s.Source, Destination: s.Destination, Remaining: s.Amount, Pool: poolKey(c.fact.parent, s)}
	shared, inherited := c.join(ctx, h, s)
	for _, early := range inherited {
		s.Sequence = min(s.Sequence, early.Step.Sequence)
	}
	for _, early := range claims {
		// A snapshot that includes a claim also includes its hold, so the hold takes the earlier sequence.
		s.Sequence = min(s.Sequence, early.Step.Sequence)
	}
	c.run(ctx, s, nil)
	c.records.put(ctx, s.Hold, record{hold: h})
	for _, early := range claims {
		c.settle(ctx, h, early, early.releasedBySnapshot)
	}
	for _, early := range inherited {
		c.undoRate(ctx, early)
		c.drawFrom(ctx, h.Pool, shared, early.Step, early.releasedBySnapshot)
	}
	return nil
}

// releasedBySnapshot reports whether a claim that came before its hold has
// released a balance already, because the balance's snapshot lists its parent.
func (made claim) releasedBySnapshot(id string, b *Balance) bool {
	return b.lists(made.Step.Hold) && slices.Contains(made.Step.balances(), id)
}

// claim applies a commit or a void to its hold or pool, if that is already known. Otherwise it stores the claim
// for the hold to find when it arrives, and releases the amount only from the balances whose snapshot lists the
// hold.
func (c counting) claim(ctx context.Context, made claim) {
	parent := made.Step.Hold
	h := c.records.get(ctx, parent).hold
	if h.known() {
		c.settle(ctx, h, made, nil)
		c.records.put(ctx, parent, record{hold: h})
		return
	}
	k := poolKey(parent, made.Step)
	if shared := c.records.get(ctx, k).pool; shared != nil {
		c.undoRate(ctx, made)
		c.drawFrom(ctx, k, shared, made.Step, nil)
		return
	}
	c.record.Claim = &made
	if h != nil {
		c.record.Sibling = h.Claimed
	}
	c.records.put(ctx, parent, record{hold: &hold{Claimed: c.fact.key}})
	for _, id := range made.Step.balances() {
		if b := c.balances.get(ctx, c.balances.keyOf(c.fact.tenant, id)); b != nil && b.lists(parent) {
			c.touch(ctx, c.fact.tenant, id).apply(id, made.Step.as(releasing))
		}
	}
}

// settle applies the parts of a claim that depend on its hold: it moves a commit's amount for the accounts that
// only the hold names, and releases the held amount. It never releases more than the hold has left.
func (c counting) settle(ctx context.Context, h *hold, made claim, released func(string, *Balance) bool) {
	if made.Commit {
		c.undoRate(ctx, made)
		unnamed := made.Step.as(moving)
		unnamed.Source, unnamed.Destination, unnamed.Converted = "", "", nil
		if made.Step.Source == "" {
			unnamed.Source = h.Source
		}
		if made.Step.Destination == "" {
			unnamed.Destination = h.Destination
		}
		c.run(ctx, unnamed, nil)
	}
	release := made.Step.as(releasing)
	release.Source, release.Destination = h.Source, h.Destination
	if release.Amount.Cmp(h.Remaining) > 0 {
		release.Amount = h.Remaining
	}
	h.Remaining = new(big.Int).Sub(h.Remaining, release.Amount)
	if shared := c.records.get(ctx, h.Pool).pool; shared != nil {
		c.drawFrom(ctx, h.Pool, shared, release, released)
	} else {
		c.run(ctx, release, released)
	}
}

// undoRate corrects a commit that was counted as an ordinary transaction. Blnk
// credits a commit without its rate.
func (c counting) undoRate(ctx context.Context, made claim) {
	if s := made.Step.as(moving); made.Commit && s.Converted != nil {
		s.Source, s.Amount, s.Converted = "", new(big.Int).Sub(s.Amount, s.Converted), nil
		c.run(ctx, s, nil)
	}
}

// run adds a step to the journal of each of its balances, and applies it to them. If done is not nil, run does not
// apply the step to a balance for which done reports that this has already happened.
func (c counting) run(ctx context.Context, s step, done func(string, *Balance) bool) {
	ids := s.balances()
	if len(ids) == 0 {
		return
	}
	if s.Kind != holding {
		s.Hold = ""
	}
	c.record.Steps = append(c.record.Steps, s)
	for _, id := range ids {
		b := c.touch(ctx, c.fact.tenant, id)
		if _, linked := c.record.Earlier[id]; !linked {
			if c.record.Earlier == nil {
				c.record.Earlier = map[string]link{}
			}
			c.record.Earlier[id], b.Journal.Key = b.Journal, c.fact.key
		}
		if s.Created.After(b.Journal.Latest) {
			b.Journal.Latest = s.Created
		}
		c.warnOfStep(id, b, s)
		if done == nil || !done(id, b) {
			b.apply(id, s)
		}
	}
}

// claimsOn returns the claims within the horizon that are waiting for h, oldest first. It leaves out those that a
// pool has taken. If there are more than maxClaims, it returns the newest ones together with an error.
func (f *Fold) claimsOn(ctx context.Context, h *hold) (claims []claim, err error) {
	if h == nil {
		return nil, nil
	}
	for next, read := h.Claimed, 0; next != ""; read++ {
		counted := f.records.peek(ctx, next).transaction
		if counted == nil || counted.Claim == nil {
			break
		}
		if read == maxClaims {
			err = fmt.Errorf("more than %d commits and voids came before their hold", maxClaims)
			break
		}
		if s := counted.Claim.Step; f.records.get(ctx, poolKey(s.Hold, s)).pool == nil {
			claims = append(claims, *counted.Claim)
		}
		next = counted.Sibling
	}
	slices.Reverse(claims)
	return claims, err
}
