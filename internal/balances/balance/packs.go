package balance

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strconv"
	"sync"

	"github.com/ledgerhook/ledgerhook/internal/balances/keyindex"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// NATS keeps every subject in memory, so transactions, holds and pools have none of their own. They are stored in
// packs, which are numbered in a row and never change. A newer record of a key replaces an older one. The newest
// records, which do not fill a pack yet, are in the tail: a few small packs whose subjects are used again and again.

// readAhead is how many packs are read at once when all of them are needed.
const readAhead = 16

// ErrRecordsLost is wrapped by the error for a pack that NATS no longer has. Fold.Salvage finds out whether the
// balances can do without it.
var ErrRecordsLost = errors.New("storage has lost records of the transactions that the balances count")

// packs is the part of the Head that says which packs there are.
type packs struct {
	// The packs have the numbers from First up to, but not including, Next. Mark is that of the last.
	First uint32 `json:"first,omitzero"`
	Next  uint32 `json:"next,omitzero"`
	Mark  uint64 `json:"mark,omitzero"`
	// Tail has the mark of each part of the tail.
	Tail []uint64 `json:"tail,omitempty"`
	// Open is the sum of the hashes of the holds and pools that are open.
	Open uint64 `json:"open,omitzero"`
	// Lost has the packs whose loss has been reported. Losses counts those reports.
	Lost   []span `json:"lost,omitempty"`
	Losses int    `json:"losses,omitzero"`
}

// A span is the packs from one number to another, both inclusive.
type span struct {
	From uint32 `json:"from"`
	To   uint32 `json:"to"`
}

func (p packs) isLost(number uint32) bool {
	return slices.ContainsFunc(p.Lost, func(s span) bool { return s.From <= number && number <= s.To })
}

func (h Head) packSubject(number uint32) string {
	return h.prefix(packKind) + strconv.FormatUint(uint64(number), 10)
}

func (h Head) tailSubject(part int) string { return h.prefix(tailKind) + strconv.Itoa(part) }

func (s *Store) readPack(ctx context.Context, head Head, number uint32) (*pack, error) {
	isKept := func(later Head) bool { return later.Generation == head.Generation && later.Packs.First <= number }
	return s.readIntact(ctx, head, head.packSubject(number), func(p *pack) bool { return p.number == number }, isKept)
}

func (s *Store) readTail(ctx context.Context, head Head, part int) (*pack, error) {
	isWanted := func(p *pack) bool { return p.mark == head.Packs.Tail[part] }
	return s.readIntact(ctx, head, head.tailSubject(part), isWanted, func(Head) bool { return false })
}

// readIntact returns the pack on a subject, from another replica if the leader's is missing or not the wanted one. If
// no replica has it, the error is store.ErrConflict if head is no longer current, and otherwise ErrRecordsLost.
// isKept reports whether a later Head still has the pack, so that a standby can read it while another process commits.
func (s *Store) readIntact(ctx context.Context, head Head, subject string, isWanted func(*pack) bool, isKept func(Head) bool) (*pack, error) {
	msg, err := s.stream.Last(ctx, subject)
	if err == nil {
		var p *pack
		p, err = parsePack(msg.Data)
		if err == nil && isWanted(p) {
			return p, nil
		}
	}
	if err != nil && !errors.Is(err, store.ErrNotFound) && !errors.Is(err, errMalformed) {
		return nil, err
	}
	replicas, err := s.Replicas(ctx)
	if err != nil {
		return nil, err
	}
	var elsewhere *pack
	for _, replica := range replicas {
		for msg, err := range s.stream.ScanReplica(ctx, replica, subject) {
			if err != nil {
				return nil, err
			}
			p, err := parsePack(msg.Data)
			if err == nil && isWanted(p) {
				elsewhere = p
			}
		}
	}
	now, err := s.Head(ctx)
	switch {
	case err != nil:
		return nil, err
	case now.Revision != head.Revision && (elsewhere == nil || !isKept(now)):
		return nil, store.ErrConflict
	case elsewhere == nil:
		return nil, fmt.Errorf("%w: %s", ErrRecordsLost, subject)
	}
	s.stream.ReportUnreadable(ctx, subject)
	return elsewhere, nil
}

// A numberedPack is a pack, or the error of reading it. Both are nil for a pack in packs.Lost.
type numberedPack struct {
	number uint32
	pack   *pack
	err    error
}

// eachPack yields the packs from a number on, in order.
func (s *Store) eachPack(ctx context.Context, head Head, from uint32) iter.Seq[numberedPack] {
	return func(yield func(numberedPack) bool) {
		for from < head.Packs.Next {
			batch := make([]numberedPack, min(readAhead, head.Packs.Next-from))
			var readers sync.WaitGroup
			for i := range batch {
				n := &batch[i]
				n.number = from
				from++
				if !head.Packs.isLost(n.number) {
					readers.Go(func() { n.pack, n.err = s.readPack(ctx, head, n.number) })
				}
			}
			readers.Wait()
			for _, n := range batch {
				if !yield(n) {
					return
				}
			}
		}
	}
}

// FillIndex makes index cover exactly the packs of head. It adds the packs that the index lacks, and begins afresh if
// the index was made from any others, such as those of another installation or of the time before a restore.
func (s *Store) FillIndex(ctx context.Context, head Head, index *keyindex.Index, report func(Task)) error {
	want := head.Packs
	fits, err := s.fits(ctx, head, index.Position())
	if err != nil {
		return err
	}
	if !fits {
		index.Reset(want.First, want.Losses)
	}
	if err := index.Forget(ctx, want.First); err != nil {
		return err
	}
	from := index.Position().Next
	for n := range s.eachPack(ctx, head, from) {
		at := index.Position()
		switch {
		case n.err != nil:
			return n.err
		case n.pack == nil:
			err = index.Add(ctx, n.number, want.Mark, nil) // the mark is right if this is the last pack
		case n.number > want.First && !want.isLost(n.number-1) && n.pack.previous != at.Mark,
			n.number == want.Next-1 && n.pack.mark != want.Mark:
			return fmt.Errorf("%w: pack %d does not belong with the others", ErrDamaged, n.number)
		default:
			err = index.Add(ctx, n.number, n.pack.mark, n.pack.keys())
		}
		if err != nil {
			return err
		}
		report(Task{Work: workIndex, Done: uint64(n.number + 1 - from), Total: uint64(want.Next - from)})
	}
	return nil
}

// fits reports whether an index has a start of head's packs, and nothing else.
func (s *Store) fits(ctx context.Context, head Head, at keyindex.Position) (bool, error) {
	want := head.Packs
	if at.Epoch != want.Losses || at.Floor > want.First || at.Next <= want.First || at.Next > want.Next {
		return false, nil
	}
	if at.Next == want.Next {
		return at.Mark == want.Mark, nil
	}
	// A mark is the hash of a pack, which has the mark of the pack before. So one comparison covers them all.
	switch {
	case !want.isLost(at.Next - 1):
		last, err := s.readPack(ctx, head, at.Next-1)
		return err == nil && last.mark == at.Mark, err
	case !want.isLost(at.Next):
		next, err := s.readPack(ctx, head, at.Next)
		return err == nil && next.previous == at.Mark, err
	default:
		return false, nil
	}
}

// LongFill returns the Task that FillIndex has ahead of it, or nil if that is likely to take only a moment.
func (h Head) LongFill(index *keyindex.Index) *Task {
	const fewPacks = 2000
	from := index.Position().Next
	if from < h.Packs.First || from > h.Packs.Next {
		from = h.Packs.First
	}
	if h.Packs.Next-from <= fewPacks {
		return nil
	}
	return &Task{Work: workIndex, Total: uint64(h.Packs.Next - from)}
}
