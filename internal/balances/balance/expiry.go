package balance

import (
	"context"
	"slices"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

const (
	// maxExpired bounds the packs that one call of expire removes, and expiredAtOnce those of one commit.
	maxExpired, expiredAtOnce = 2048, 256
	// maxOverdue is how long expired packs may gather, so that one commit removes many.
	maxOverdue = time.Minute
	// emptyLifetime is how long the empty message that replaces a pack stays. It is longer than NATS takes to store that
	// the pack was replaced, which a crash would otherwise undo.
	emptyLifetime = "10m"
)

// expire removes the oldest packs, if all their records had expired when the last folded event was stored. The holds
// and pools in them that are still open move to a new pack. Every change must have been committed.
//
// Packs have no TTL, so one that is missing is always known to be damage.
func (f *Fold) expire(ctx context.Context) error {
	state, now := &f.head.Packs, f.head.Stored.Unix()
	if now < f.expiryDue {
		return nil
	}
	f.records.setTime(f.head.Stored)
	var removals []*nats.Msg
	for end := min(state.Next, state.First+maxExpired); state.First < end; {
		if !state.isLost(state.First) {
			p, err := f.records.pack(ctx, state.First)
			if err != nil {
				return err
			}
			if p.expires > now {
				f.expiryDue = p.expires + int64(min(f.horizon/100, maxOverdue)/time.Second)
				break
			}
			if err := f.keepOpenRecords(ctx, p); err != nil {
				return err
			}
		}
		removals = append(removals, &nats.Msg{Subject: f.head.packSubject(state.First), Header: nats.Header{jetstream.MsgTTLHeader: {emptyLifetime}}})
		state.First++
		if len(removals) == expiredAtOnce || f.isFull(len(removals)) {
			if err := f.commitRemovals(ctx, removals); err != nil {
				return err
			}
			removals = nil
		}
	}
	if len(removals) == 0 {
		return nil
	}
	return f.commitRemovals(ctx, removals)
}

func (f *Fold) keepOpenRecords(ctx context.Context, p *pack) error {
	for i := range p.slots {
		s := &p.slots[i]
		if !s.isOpen() {
			continue
		}
		isCurrent, err := f.records.isCurrent(s.ref, p.number)
		if err != nil {
			return err
		}
		if isCurrent {
			r := f.records.load(ctx, s.ref)
			r.expires = f.records.expires
			f.records.markChanged(r)
		}
	}
	return f.err
}

func (f *Fold) commitRemovals(ctx context.Context, removals []*nats.Msg) error {
	state := &f.head.Packs
	state.Lost = slices.DeleteFunc(slices.Clone(state.Lost), func(s span) bool { return s.To < state.First })
	if err := f.flush(ctx, removals); err != nil {
		return err
	}
	f.records.evict()
	return f.records.index.Forget(ctx, state.First)
}
