package index

import (
	"iter"
	"math"
	"slices"
)

// maxPack is the most items in one value. A pack of this many takes about a quarter of a page.
const maxPack = 64

// An item is a pointer to something that a list stores under a sequence.
type item[T any] interface {
	*T
	key() uint64
	encode(c *coder)
	decode(c *coder)
}

// A list keeps items in the order of their sequences. Neighbours share a value of the table, called a pack, whose
// key is its first sequence. That saves bbolt's 25 bytes and its work for each item.
type list[T any, P item[T]] struct {
	table table
	// tally, unless it is nil, is called with -1 for each pack that is removed or replaced, and with 1 for each that is
	// written.
	tally func(pack []T, sign int)
}

// packKey is the kind of a pack's key. It sorts last, so that new packs are appended.
const packKey = 'z'

// unpack returns the items of an entry, or none if the entry is not a pack.
func (l list[T, P]) unpack(e entry) []T {
	if !e.is(packKey) {
		return nil
	}
	c := &coder{row: e.value}
	pack := make([]T, c.readInt())
	for i := range pack {
		P(&pack[i]).decode(c)
	}
	return pack
}

// search returns how many of the pack's items are below the sequence.
func (l list[T, P]) search(pack []T, sequence uint64) (n int) {
	for n < len(pack) && P(&pack[n]).key() < sequence {
		n++
	}
	return n
}

// below returns the nearest items that are below the sequence, in increasing order. It returns none only if the list
// has none.
func (l list[T, P]) below(sequence uint64) []T {
	pack := l.unpack(l.table.before(keyOf(packKey, sequence)))
	return pack[:l.search(pack, sequence)]
}

// from is like below, for the items at or above the sequence.
func (l list[T, P]) from(sequence uint64) []T {
	key := keyOf(packKey, sequence)
	next := l.table.seek(key)
	if !slices.Equal(next.key, key) {
		pack := l.unpack(l.table.before(key))
		if n := l.search(pack, sequence); n < len(pack) {
			return pack[n:]
		}
	}
	return l.unpack(next)
}

// get returns the item with the sequence, or nil.
func (l list[T, P]) get(sequence uint64) *T {
	pack := l.from(sequence)
	if len(pack) == 0 || P(&pack[0]).key() != sequence {
		return nil
	}
	return &pack[0]
}

// ascend yields the items at or above the sequence, in increasing order.
func (l list[T, P]) ascend(from uint64) iter.Seq[*T] {
	return func(yield func(*T) bool) {
		for pack := l.from(from); len(pack) > 0; {
			for i := range pack {
				if !yield(&pack[i]) {
					return
				}
			}
			pack = l.unpack(l.table.after(keyOf(packKey, P(&pack[len(pack)-1]).key())))
		}
	}
}

// descend yields the items below the sequence, in decreasing order.
func (l list[T, P]) descend(below uint64) iter.Seq[*T] {
	return func(yield func(*T) bool) {
		for pack := l.below(below); len(pack) > 0; pack = l.below(P(&pack[0]).key()) {
			for i := len(pack) - 1; i >= 0; i-- {
				if !yield(&pack[i]) {
					return
				}
			}
		}
	}
}

// add adds items, which must be sorted by sequence. If the list has an item with the same sequence, combine changes
// that one instead.
func (l list[T, P]) add(items []T, combine func(have, added *T)) error {
	var merged []T
	for len(items) > 0 {
		home := l.table.before(keyOf(packKey, P(&items[0]).key()+1))
		if !home.is(packKey) {
			home = l.table.seek(keyOf(packKey, 0))
		}
		end := uint64(math.MaxUint64)
		if home.is(packKey) {
			if next := l.table.after(home.key); next.is(packKey) {
				end = numberOf(next.key)
			}
		}
		old, n := l.unpack(home), max(l.search(items, end), 1)
		merged = l.merge(merged[:0], old, items[:n], combine)
		if err := l.replace(old, merged); err != nil {
			return err
		}
		items = items[n:]
	}
	return nil
}

func (l list[T, P]) merge(merged, old, added []T, combine func(have, added *T)) []T {
	merged = slices.Grow(merged, len(old)+len(added))
	for i := range added {
		sequence := P(&added[i]).key()
		n := l.search(old, sequence+1)
		merged, old = append(merged, old[:n]...), old[n:]
		if len(merged) > 0 && P(&merged[len(merged)-1]).key() == sequence {
			combine(&merged[len(merged)-1], &added[i])
		} else {
			merged = append(merged, added[i])
		}
	}
	return append(merged, old...)
}

// replace stores items in place of the pack old. Either may be empty. The items are split evenly, so that packs stay
// at least half full wherever items are added.
func (l list[T, P]) replace(old, items []T) error {
	if len(old) > 0 {
		l.count(old, -1)
		first := P(&old[0]).key()
		if len(items) == 0 || P(&items[0]).key() != first {
			if err := l.table.delete(keyOf(packKey, first)); err != nil {
				return err
			}
		}
	}
	var c coder
	for packs := (len(items) + maxPack - 1) / maxPack; packs > 0; packs-- {
		pack := items[:len(items)/packs]
		items = items[len(pack):]
		c = coder{row: c.row[:0].int(len(pack)), names: c.names[:0]}
		for i := range pack {
			P(&pack[i]).encode(&c)
		}
		l.count(pack, 1)
		if err := l.table.put(keyOf(packKey, P(&pack[0]).key()), c.row); err != nil {
			return err
		}
	}
	return nil
}

func (l list[T, P]) count(pack []T, sign int) {
	if l.tally != nil {
		l.tally(pack, sign)
	}
}

// dropWhile removes the first items for as long as old accepts them, and stops after about limit. It returns how many
// it has removed, and the sequence of the last.
func (l list[T, P]) dropWhile(limit int, old func(*T) bool) (dropped int, last uint64, err error) {
	for n := 1; n > 0 && dropped < limit && err == nil; {
		pack := l.unpack(l.table.seek(keyOf(packKey, last)))
		n = 0
		for n < len(pack) && old(&pack[n]) {
			n++
		}
		if n > 0 {
			dropped, last = dropped+n, P(&pack[n-1]).key()
			err = l.replace(pack, pack[n:])
		}
	}
	return dropped, last, err
}
