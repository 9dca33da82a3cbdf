package balance

import (
	"crypto/sha256"
	"encoding/binary"
	"maps"
	"math/big"
	"slices"
)

// A record is what is stored under one key in a pack. At most one of transaction, hold and pool is set, and none if
// the key has no record.
type record struct {
	ref ref
	// expires is the time, in Unix seconds, after which the record counts as absent, unless it is open.
	expires     int64
	transaction *transaction
	hold        *hold
	pool        *pool

	// committedHash is what the stored version of the record adds to packs.Open.
	committedHash uint64
	// changedBytes is 0 unless the record waits for a commit, and is then its size.
	changedBytes int
}

// The kinds of record in a pack. kindOpen is added to the kind of a record that is open.
const (
	kindTransaction = iota
	kindHold
	kindPool
	kindOpen = 4
)

// isOpen reports whether the record still has money on hold, and so is needed beyond the horizon.
func (r *record) isOpen() bool {
	return (r.hold.known() && r.hold.Remaining.Sign() != 0 && !r.hold.Drained) || (r.pool != nil && r.pool.Remaining.Sign() != 0)
}

func (r *record) kind() (kind uint64) {
	switch {
	case r.hold != nil:
		kind = kindHold
	case r.pool != nil:
		kind = kindPool
	}
	if r.isOpen() {
		kind += kindOpen
	}
	return kind
}

// hash returns what the record adds to packs.Open, which is 0 unless it is open.
func (r *record) hash() uint64 {
	if !r.isOpen() {
		return 0
	}
	e := newEncoder(0, 0)
	e.refNumber(r.ref)
	e.record(r)
	sum := sha256.Sum256(slices.Concat(e.refTable, e.textTable, e.body))
	return binary.LittleEndian.Uint64(sum[:])
}

// size returns a number of bytes that the record does not exceed in a pack.
func (r *record) size() int {
	const keys, linked = 100, 40
	size := keys
	switch {
	case r.transaction != nil:
		for _, s := range r.transaction.Steps {
			size += s.size()
		}
		size += linked * len(r.transaction.Earlier)
		if r.transaction.Claim != nil {
			size += r.transaction.Claim.Step.size()
		}
	case r.hold != nil:
		size += len(r.hold.Source) + len(r.hold.Destination) + amountBytes(r.hold.Remaining)
	case r.pool != nil:
		size += amountBytes(r.pool.Remaining) + (keyBytes+3)*len(r.pool.Members)
		for _, s := range r.pool.Waiting {
			size += s.size()
		}
	}
	return size
}

func (s step) size() int {
	const fixed = 70
	return fixed + len(s.Source) + len(s.Destination) + len(s.Doubt) + amountBytes(s.Amount) + amountBytes(s.Converted)
}

func amountBytes(n *big.Int) int {
	if n == nil {
		return 0
	}
	return n.BitLen()/8 + 1
}

func (e *encoder) record(r *record) {
	switch {
	case r.hold != nil:
		e.hold(r.hold)
	case r.pool != nil:
		e.pool(r.pool)
	default:
		e.transaction(r.transaction)
	}
}

func (e *encoder) step(s step) {
	e.flags(s.Kind == moving, s.Kind == holding, s.Kind == releasing, s.Misdated, s.Converted != nil || s.Doubt != "" || s.Hold != "")
	e.text(s.Source)
	e.text(s.Destination)
	e.amount(s.Amount)
	e.time(s.Created)
	e.signed(int64(s.Sequence - e.sequence)) //nolint:gosec // it wraps back when it is read
	if s.Converted != nil || s.Doubt != "" || s.Hold != "" {
		e.amount(s.Converted)
		e.text(s.Doubt)
		e.wholeKey(s.Hold)
	}
}

func (d *decoder) step() (s step) {
	var moves, holds, releases, hasMore bool
	d.flags(&moves, &holds, &releases, &s.Misdated, &hasMore)
	switch {
	case moves:
		s.Kind = moving
	case holds:
		s.Kind = holding
	case releases:
		s.Kind = releasing
	}
	s.Source, s.Destination, s.Amount, s.Created = d.text(), d.text(), d.amount(), d.time()
	s.Sequence = d.pack.sequence + uint64(d.signed()) //nolint:gosec // see encoder.step
	if hasMore {
		s.Converted, s.Doubt, s.Hold = d.amount(), d.text(), d.wholeKey()
	}
	return s
}

func (e *encoder) steps(steps []step) {
	e.count(len(steps))
	for _, s := range steps {
		e.step(s)
	}
}

func (d *decoder) steps() (steps []step) {
	for range d.count() {
		steps = append(steps, d.step())
	}
	return steps
}

// repeatsFirstStep reports whether the claim is the transaction's first step with a Hold, as that of an ordinary
// transaction with a parent is.
func (t *transaction) repeatsFirstStep() bool {
	if t.Claim == nil || len(t.Steps) == 0 {
		return false
	}
	first, claimed := t.Steps[0].as(""), t.Claim.Step
	if !isSameAmount(first.Amount, claimed.Amount) || !isSameAmount(first.Converted, claimed.Converted) {
		return false
	}
	first.Amount, first.Converted, first.Hold = claimed.Amount, claimed.Converted, claimed.Hold
	return first == claimed
}

func isSameAmount(a, b *big.Int) bool { return a == b || (a != nil && b != nil && a.Cmp(b) == 0) }

// linksFirstStep reports whether Earlier has exactly the balances of the first step, as it nearly always does.
func (t *transaction) linksFirstStep() bool {
	if len(t.Steps) == 0 {
		return false
	}
	ids := t.Steps[0].balances()
	return len(ids) == len(t.Earlier) && !slices.ContainsFunc(ids, func(id string) bool {
		_, linked := t.Earlier[id]
		return !linked
	})
}

func (e *encoder) transaction(t *transaction) {
	repeats, linksFirst := t.repeatsFirstStep(), t.linksFirstStep()
	e.flags(t.Claim != nil, t.Claim != nil && t.Claim.Commit, repeats, linksFirst, t.Sibling != "")
	e.steps(t.Steps)
	var ids []string
	if linksFirst {
		ids = t.Steps[0].balances()
	} else {
		ids = slices.Sorted(maps.Keys(t.Earlier))
		e.count(len(ids))
		for _, id := range ids {
			e.text(id)
		}
	}
	for _, id := range ids {
		e.shortKey(t.Earlier[id].Key)
		e.time(t.Earlier[id].Latest)
	}
	if repeats {
		e.wholeKey(t.Claim.Step.Hold)
	} else if t.Claim != nil {
		e.step(t.Claim.Step)
	}
	if t.Sibling != "" {
		e.shortKey(t.Sibling)
	}
}

func (d *decoder) transaction() *transaction {
	var hasClaim, commit, repeats, linksFirst, hasSibling bool
	d.flags(&hasClaim, &commit, &repeats, &linksFirst, &hasSibling)
	t := &transaction{Steps: d.steps(), Earlier: map[string]link{}}
	if (repeats || linksFirst) && len(t.Steps) == 0 {
		d.failed = true
		return t
	}
	var ids []string
	if linksFirst {
		ids = t.Steps[0].balances()
	} else {
		for range d.count() {
			ids = append(ids, d.text())
		}
	}
	for _, id := range ids {
		t.Earlier[id] = link{Key: d.shortKey(), Latest: d.time()}
	}
	if repeats {
		t.Claim = &claim{Step: t.Steps[0].as(""), Commit: commit}
		t.Claim.Step.Hold = d.wholeKey()
	} else if hasClaim {
		t.Claim = &claim{Step: d.step(), Commit: commit}
	}
	if hasSibling {
		t.Sibling = d.shortKey()
	}
	return t
}

func (e *encoder) hold(h *hold) {
	e.flags(h.known(), h.Drained)
	e.shortKey(h.Claimed)
	if h.known() {
		e.text(h.Source)
		e.text(h.Destination)
		e.amount(h.Remaining)
		e.shortKey(h.Pool)
	}
}

func (d *decoder) hold() *hold {
	h := &hold{}
	var known bool
	d.flags(&known, &h.Drained)
	h.Claimed = d.shortKey()
	if known {
		h.Source, h.Destination, h.Remaining, h.Pool = d.text(), d.text(), d.amount(), d.shortKey()
	}
	return h
}

func (e *encoder) pool(p *pool) {
	e.amount(p.Remaining)
	e.count(len(p.Members))
	for _, member := range p.Members {
		e.shortKey(member)
	}
	e.steps(p.Waiting)
}

func (d *decoder) pool() *pool {
	p := &pool{Remaining: d.amount()}
	d.failed = d.failed || p.Remaining == nil
	for range d.count() {
		p.Members = append(p.Members, d.shortKey())
	}
	p.Waiting = d.steps()
	return p
}
