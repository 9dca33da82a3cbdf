package balance

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"
)

// maxRewind bounds the transactions that one snapshot can make the fold read again.
const maxRewind = 200_000

// open adds a balance's opening values to whatever has moved the balance so far. It does nothing if the balance is
// already open.
func (f *Fold) open(ctx context.Context, fact *Fact) {
	if b := f.balances.get(ctx, f.balances.keyOf(fact.tenant, fact.balance)); b != nil && b.Opened != 0 {
		return
	}
	b := f.touch(ctx, fact.tenant, fact.balance)
	for field, value := range fact.values {
		b.Values.add(Field(field), value)
	}
	b.Opened = fact.sequence
}

// follow sets a balance to the values that the ledger itself reports, unless the balance already has a newer
// version.
func (f *Fold) follow(ctx context.Context, fact *Fact) {
	if b := f.balances.get(ctx, f.balances.keyOf(fact.tenant, fact.balance)); b != nil && !fact.supersedes(b) {
		return
	}
	b := f.touch(ctx, fact.tenant, fact.balance)
	b.Values, b.Version, b.Generation, b.Opened, b.Snapshot = fact.values, fact.version, fact.generation, fact.sequence, nil
	b.clearFigureWarnings()
}

// supersedes reports whether a fact with a version is newer than the balance.
func (f *Fact) supersedes(b *Balance) bool {
	switch {
	case b.Version == nil:
		return true
	case f.generation == 0:
		return f.version.Cmp(b.Version) > 0
	case f.generation != b.Generation:
		return f.generation > b.Generation
	default:
		// An equal version wins too: a row that is corrected by hand keeps its version, and the database reports
		// changes in order.
		return f.version.Cmp(b.Version) >= 0
	}
}

// reset sets a balance from a snapshot. Transactions that are newer than the snapshot, but came before it in the
// log, are applied again on top of it.
func (f *Fold) reset(ctx context.Context, fact *Fact) error {
	if f.records.get(ctx, fact.key).transaction != nil {
		return nil
	}
	if asOf := fact.snapshot.AsOf; !asOf.IsZero() && asOf.Before(f.head.GapEnd) {
		return errors.New("as_of: is before events that retention removed uncounted; take a newer snapshot")
	}
	if err := f.checkListed(len(fact.snapshot.Holds)); err != nil {
		return err
	}
	next := Balance{Values: fact.values, Opened: fact.sequence, Snapshot: fact.snapshot}
	if old := f.balances.get(ctx, f.balances.keyOf(fact.tenant, fact.balance)); old != nil {
		asOf := fact.snapshot.AsOf
		switch {
		case old.Version != nil && old.Warnings[notFromDatabase] == "":
			return errors.New("the balance follows balance.updated alone; publish one of those instead")
		case old.Snapshot != nil && !asOf.IsZero() && asOf.Before(old.Snapshot.AsOf):
			return errors.New("as_of: is before that of a snapshot which was applied already")
		}
		next.Journal, next.Fired, next.Unit, next.Warnings = old.Journal, old.Fired, old.Unit, maps.Clone(old.Warnings)
		next.clearFigureWarnings()
	}
	if err := f.replayJournal(ctx, fact.balance, &next); err != nil {
		return err
	}
	if err := f.replayClaims(ctx, fact.balance, &next); err != nil {
		return err
	}
	b := f.touch(ctx, fact.tenant, fact.balance)
	next.Tenant, next.ID = b.Tenant, b.ID
	*b = next
	f.listed += len(next.Snapshot.Holds)
	f.records.put(ctx, fact.key, record{transaction: &transaction{}})
	return nil
}

func (f *Fold) replayJournal(ctx context.Context, id string, b *Balance) error {
	asOf := b.Snapshot.AsOf
	if asOf.IsZero() {
		return nil
	}
	for at, read := b.Journal, 0; at.Key != "" && at.Latest.After(asOf); read++ {
		counted := f.records.peek(ctx, at.Key).transaction
		if counted == nil && time.Since(asOf) < f.horizon && asOf.After(f.head.Raised) {
			break // the expired transaction was counted before as_of, whatever its own date says
		}
		if counted == nil || read == maxRewind {
			return errors.New("as_of: is too far back to add the transactions since; take a newer snapshot")
		}
		for _, s := range counted.Steps {
			if s.Misdated && !b.includes(s) {
				return fmt.Errorf("as_of: is before the transaction at sequence %d, whose own time cannot be read; take a newer snapshot", s.Sequence)
			}
			if s.Doubt != "" && !b.includes(s) && slices.Contains(s.balances(), id) {
				b.warn(doubtfulAmount, s.Sequence, s.Doubt)
			}
			b.apply(id, s)
		}
		at = counted.Earlier[id]
	}
	return nil
}

// replayClaims applies the commits and voids that named one of the snapshot's holds before that transaction was
// known to be a hold.
func (f *Fold) replayClaims(ctx context.Context, id string, b *Balance) error {
	for _, listed := range b.Snapshot.Holds {
		claims, err := f.claimsOn(ctx, f.records.get(ctx, listed).hold)
		if err != nil {
			return err
		}
		for _, early := range claims {
			if slices.Contains(early.Step.balances(), id) {
				b.apply(id, early.Step.as(releasing))
			}
		}
	}
	return nil
}
