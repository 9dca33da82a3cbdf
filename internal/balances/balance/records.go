package balance

import (
	"context"
	"fmt"
	"maps"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/ledgerhook/ledgerhook/internal/balances/keyindex"
)

const (
	// A pack is closed at packBytes. The tail becomes a pack once it has half of that.
	packBytes = 32 << 10
	// maxParts bounds the parts of the tail. One more commit writes them all again as one.
	maxParts = 16
	// cachedPacks is how many of the packs that were read last stay in memory.
	cachedPacks = 128
	// absentBytes is about the memory that it takes to know that a key has no record.
	absentBytes = 100
)

// records is a Fold's view of the transactions, holds and pools. Reading one that is not in memory takes a lookup in
// the local index and, only if it exists, a request for its pack.
type records struct {
	fold  *Fold
	index *keyindex.Index
	// now is when the event that is being applied was stored, in Unix seconds. Records expire by this clock, so none is
	// forgotten while the Fold is behind. expires is when a record that is changed now will.
	now, expires int64

	// known has the records that were read or changed, also those that are absent. bytes is about their size.
	known map[ref]*record
	bytes int
	// changed has the records for the next commit, which need at most changedBytes.
	changed      []*record
	changedBytes int

	// tail has the records of the tail, in tailOrder. tailBytes is the size of its parts.
	tail      map[ref]*record
	tailOrder []*record
	tailBytes int
	// sealed has the packs of the commit that is under way, for the index.
	sealed []sealedPack

	cache [cachedPacks]*pack
}

type sealedPack struct {
	number uint32
	mark   uint64
	keys   []keyindex.Key
}

func newRecords(f *Fold) *records {
	return &records{fold: f, known: map[ref]*record{}, tail: map[ref]*record{}}
}

// setTime takes the time at which the next event was stored. What it changes lasts for the horizon from then or from
// the present, whichever is later.
func (rs *records) setTime(stored time.Time) {
	rs.now = stored.Unix()
	rs.expires = max(rs.now, time.Now().Unix()) + int64(rs.fold.horizon/time.Second) + 1
}

// get returns the key's record, which is empty if there is none or the key is empty. A failed read sets Fold.Err,
// which makes the Fold unusable.
func (rs *records) get(ctx context.Context, k key) record {
	if k == "" {
		return record{}
	}
	return rs.unlessExpired(rs.load(ctx, k.ref()))
}

// peek is get without keeping the record in memory.
func (rs *records) peek(ctx context.Context, k key) record {
	id := k.ref()
	r := rs.known[id]
	if r == nil {
		r = rs.read(ctx, id)
	}
	return rs.unlessExpired(r)
}

func (rs *records) unlessExpired(r *record) record {
	if r.expires <= rs.now && !r.isOpen() {
		return record{}
	}
	return *r
}

func (rs *records) load(ctx context.Context, id ref) *record {
	r := rs.known[id]
	if r == nil {
		r = rs.read(ctx, id)
		rs.known[id] = r
		rs.bytes += max(r.size(), absentBytes)
	}
	return r
}

func (rs *records) read(ctx context.Context, id ref) *record {
	r := rs.tail[id]
	if r == nil && rs.fold.err == nil {
		r, rs.fold.err = rs.readPacked(ctx, id)
	}
	if r == nil {
		return &record{ref: id}
	}
	return r
}

// readPacked returns nil if no pack has the record.
func (rs *records) readPacked(ctx context.Context, id ref) (*record, error) {
	number, found, err := rs.index.Get(id.indexKey())
	if !found {
		return nil, err
	}
	p, err := rs.pack(ctx, number)
	if err != nil {
		return nil, err
	}
	s := p.find(id)
	if s == nil {
		rs.index.Reset(0, 0)
		return nil, fmt.Errorf("%w: pack %d lacks one of its keys", keyindex.ErrDamaged, number)
	}
	return p.decode(s)
}

func (rs *records) pack(ctx context.Context, number uint32) (*pack, error) {
	cached := &rs.cache[number%cachedPacks]
	if *cached == nil || (*cached).number != number {
		p, err := rs.fold.store.readPack(ctx, rs.fold.head, number)
		if err != nil {
			return nil, err
		}
		*cached = p
	}
	return *cached, nil
}

// put replaces the key's record with the transaction, hold or pool of value.
func (rs *records) put(ctx context.Context, k key, value record) {
	r := rs.load(ctx, k.ref())
	r.transaction, r.hold, r.pool, r.expires = value.transaction, value.hold, value.pool, rs.expires
	rs.markChanged(r)
}

func (rs *records) markChanged(r *record) {
	if r.changedBytes == 0 {
		rs.changed = append(rs.changed, r)
	}
	size := r.size()
	rs.changedBytes += size - r.changedBytes
	r.changedBytes = size
}

// evict drops the unchanged records from memory. They can be read again when they are needed.
func (rs *records) evict() {
	if len(rs.changed) == 0 {
		clear(rs.known)
	} else {
		maps.DeleteFunc(rs.known, func(_ ref, r *record) bool { return r.changedBytes == 0 })
	}
	rs.bytes = 0
}

// messages returns the most messages that flush would add.
func (rs *records) messages() int {
	if len(rs.changed) == 0 {
		return 0
	}
	return (rs.changedBytes+rs.tailBytes)/rs.fold.store.packBytes + 1
}

// addToTail takes a record that is newer than any other of its key.
func (rs *records) addToTail(r *record) {
	older := rs.tail[r.ref]
	if older == nil {
		rs.tail[r.ref], rs.tailOrder = r, append(rs.tailOrder, r)
	} else {
		*older = *r
	}
}

// loadPart adds a stored part to the tail.
func (rs *records) loadPart(p *pack) error {
	for i := range p.slots {
		r, err := p.decode(&p.slots[i])
		if err != nil {
			return err
		}
		rs.addToTail(r)
	}
	rs.tailBytes += p.size
	return nil
}

// flush appends the messages that store the changed records, and describes them in the Fold's Head. A small commit adds
// a part to the tail. Any other writes the tail and the changes as packs, and what is left over as the tail's only part.
//
// Expired records stay in the tail until it is a pack, because each may hide an older record of its key.
func (rs *records) flush(msgs []*nats.Msg) []*nats.Msg {
	if len(rs.changed) == 0 {
		return msgs
	}
	state := &rs.fold.head.Packs
	changed, isSmall := rs.changed, len(state.Tail) < maxParts && rs.tailBytes+rs.changedBytes < rs.fold.store.packBytes/2
	for _, r := range changed {
		hash := r.hash()
		state.Open += hash - r.committedHash
		r.committedHash, r.changedBytes = hash, 0
	}
	rs.bytes += rs.changedBytes
	rs.changed, rs.changedBytes = nil, 0
	if !isSmall {
		return rs.rewriteTail(msgs, changed)
	}
	w := rs.newWriter()
	for _, r := range changed {
		w.add(r)
		rs.addToTail(r)
	}
	return append(msgs, rs.finishPart(w))
}

func (rs *records) rewriteTail(msgs []*nats.Msg, changed []*record) []*nats.Msg {
	all := rs.tailOrder
	for _, r := range changed {
		if rs.tail[r.ref] == nil {
			all = append(all, r)
		}
	}
	clear(rs.tail)
	rs.tailOrder, rs.tailBytes, rs.fold.head.Packs.Tail = nil, 0, nil
	w, most := rs.newWriter(), rs.fold.recordBytes()
	for _, r := range all {
		if w.size() >= rs.fold.store.packBytes || (w.size() > 0 && w.size()+r.size() > most) {
			msgs, w = append(msgs, rs.finishPack(w)), rs.newWriter()
		}
		w.add(r)
	}
	switch {
	case w.size() >= rs.fold.store.packBytes/2:
		return append(msgs, rs.finishPack(w))
	case w.size() == 0:
		return msgs
	}
	for _, r := range all[len(all)-len(w.keys):] {
		rs.addToTail(r)
	}
	return append(msgs, rs.finishPart(w))
}

func (rs *records) newWriter() *packWriter {
	return newPackWriter(rs.fold.head.Stored.Unix(), rs.fold.head.Sequence)
}

func (rs *records) finishPart(w *packWriter) *nats.Msg {
	head := &rs.fold.head
	data, mark := w.finish(head.Packs.Next, head.Packs.Mark)
	subject := head.tailSubject(len(head.Packs.Tail))
	head.Packs.Tail = append(head.Packs.Tail, mark)
	rs.tailBytes += len(data)
	return &nats.Msg{Subject: subject, Data: data}
}

func (rs *records) finishPack(w *packWriter) *nats.Msg {
	head := &rs.fold.head
	number := head.Packs.Next
	data, mark := w.finish(number, head.Packs.Mark)
	head.Packs.Next, head.Packs.Mark = number+1, mark
	rs.sealed = append(rs.sealed, sealedPack{number: number, mark: mark, keys: w.keys})
	return &nats.Msg{Subject: head.packSubject(number), Data: data}
}

// noteCommitted adds the packs of a successful commit to the index. After a crash before that, FillIndex does.
func (rs *records) noteCommitted(ctx context.Context) error {
	sealed := rs.sealed
	rs.sealed = nil
	for _, p := range sealed {
		if err := rs.index.Add(ctx, p.number, p.mark, p.keys); err != nil {
			return err
		}
	}
	return nil
}

// isCurrent reports whether the numbered pack has the newest record of a key. Nothing may be waiting for a commit
// but records that came from that pack or older ones.
func (rs *records) isCurrent(id ref, number uint32) (bool, error) {
	newest, found, err := rs.index.Get(id.indexKey())
	return found && newest == number && rs.tail[id] == nil, err
}
