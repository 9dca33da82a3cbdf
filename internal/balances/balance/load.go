package balance

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/balances/keyindex"
)

// maxLostSpans bounds packs.Lost, which is part of every commit.
const maxLostSpans = 500

// Load must follow Verify, and precede Prepare, Apply and Tidy. It brings the local index up to date, and migrates
// balances of format 1. Either can take long, and calls report as it goes. The error may wrap ErrRecordsLost or
// ErrDamaged.
func (f *Fold) Load(ctx context.Context, index *keyindex.Index, report func(Task)) error {
	f.records.index = index
	for part := range f.head.Packs.Tail {
		p, err := f.store.readTail(ctx, f.head, part)
		if err == nil {
			err = f.records.loadPart(p)
		}
		if err != nil {
			return err
		}
	}
	if err := f.store.FillIndex(ctx, f.head, index, report); err != nil {
		return err
	}
	return f.migrate(ctx, report)
}

// Salvage reads every pack, in place of Load, and the Fold must be discarded afterwards. If any are lost, it finds out
// whether they had a hold that is still open, and then returns ErrDamaged. If they had none, the figures are right and
// only repeats can go unnoticed: Salvage calls recordLoss, and commits that those packs are gone.
func (f *Fold) Salvage(ctx context.Context, index *keyindex.Index, report func(Task), recordLoss func() error) error {
	f.records.index = index
	lostParts, err := f.salvageTail(ctx)
	if err != nil {
		return err
	}
	lost, err := f.findLostPacks(ctx, report)
	if err != nil {
		return err
	}
	if !lostParts && len(lost) == 0 {
		return f.flush(ctx, nil)
	}
	state := &f.head.Packs
	state.Lost, state.Losses = slices.Concat(state.Lost, lost), state.Losses+1
	if len(state.Lost) > maxLostSpans {
		return fmt.Errorf("%w: packs are missing in more than %d places", ErrDamaged, maxLostSpans)
	}
	if err := f.store.FillIndex(ctx, f.head, index, report); err != nil {
		return err
	}
	open, err := f.sumOpenRecords(ctx, report)
	if err != nil {
		return err
	}
	if open != state.Open {
		return fmt.Errorf("%w: an open hold is missing or out of date", ErrDamaged)
	}
	if err := recordLoss(); err != nil {
		return err
	}
	// A snapshot must not take a transaction that was lost for one that has expired.
	f.head.Raised = time.Now().UTC()
	return f.flush(ctx, f.records.rewriteTail(nil, nil))
}

func (f *Fold) salvageTail(ctx context.Context) (anyLost bool, err error) {
	for part := range f.head.Packs.Tail {
		p, err := f.store.readTail(ctx, f.head, part)
		if errors.Is(err, ErrRecordsLost) {
			anyLost = true
			continue
		}
		if err == nil {
			err = f.records.loadPart(p)
		}
		if err != nil {
			return false, err
		}
	}
	return anyLost, nil
}

func (f *Fold) findLostPacks(ctx context.Context, report func(Task)) (lost []span, err error) {
	for n := range f.store.eachPack(ctx, f.head, f.head.Packs.First) {
		switch last := len(lost) - 1; {
		case n.err == nil:
		case !errors.Is(n.err, ErrRecordsLost):
			return nil, n.err
		case last >= 0 && lost[last].To == n.number-1:
			lost[last].To = n.number
		default:
			lost = append(lost, span{From: n.number, To: n.number})
		}
		report(f.checkingTask(n.number))
	}
	return lost, nil
}

func (f *Fold) checkingTask(number uint32) Task {
	state := f.head.Packs
	return Task{Work: workCheck, Done: uint64(number + 1 - state.First), Total: uint64(state.Next - state.First)}
}

// sumOpenRecords returns what packs.Open must be, going by the records that can be read.
func (f *Fold) sumOpenRecords(ctx context.Context, report func(Task)) (sum uint64, err error) {
	for _, r := range f.records.tailOrder {
		sum += r.committedHash
	}
	for n := range f.store.eachPack(ctx, f.head, f.head.Packs.First) {
		if n.err != nil {
			return 0, n.err
		}
		for i := 0; n.pack != nil && i < len(n.pack.slots); i++ {
			hash, err := f.hashIfCurrent(n.pack, &n.pack.slots[i])
			if err != nil {
				return 0, err
			}
			sum += hash
		}
		report(f.checkingTask(n.number))
	}
	return sum, nil
}

func (f *Fold) hashIfCurrent(p *pack, s *slot) (uint64, error) {
	if !s.isOpen() {
		return 0, nil
	}
	isCurrent, err := f.records.isCurrent(s.ref, p.number)
	if !isCurrent {
		return 0, err
	}
	r, err := p.decode(s)
	if err != nil {
		return 0, err
	}
	return r.committedHash, nil
}
