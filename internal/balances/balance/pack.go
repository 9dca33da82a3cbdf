package balance

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/google/uuid"

	"github.com/ledgerhook/ledgerhook/internal/balances/keyindex"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// A pack's message has, in this order:
//
//   - a byte with packFormat
//   - the pack's number, the mark of the pack before it, and the base of its times and of its sequences
//   - the table of refs and the table of texts, each after its length in bytes
//   - for each record its kind, its ref, when it expires, and its body after that body's length
//   - its mark, which is the first 8 bytes of the SHA-256 of all the above
//
// So a mark stands for a pack and for all those before it. The numbers are varints.
const (
	packFormat = 2
	markBytes  = 8
)

// A pack is a message with many records. Only the records that are asked for are decoded.
type pack struct {
	number         uint32
	previous, mark uint64
	base           int64
	sequence       uint64
	refs           []byte
	texts          []packedText
	slots          []slot
	// expires is the latest time at which any of the records does.
	expires int64
	// size is that of the message.
	size int
}

// A packedText is a text's bytes or, if isUUID is set, those of the UUID that follows the text numbered prefix.
type packedText struct {
	bytes  []byte
	isUUID bool
	prefix int
}

// A slot is a record that has not been decoded.
type slot struct {
	ref     ref
	kind    uint8
	expires int64
	body    []byte
}

func (s *slot) isOpen() bool { return s.kind&kindOpen != 0 }

func newEncoder(base int64, sequence uint64) *encoder {
	return &encoder{base: base, sequence: sequence, refs: map[ref]uint64{}, texts: map[string]uint64{}}
}

// A packWriter makes the message of one pack.
type packWriter struct {
	*encoder
	slots []byte
	keys  []keyindex.Key
	// expires is when the record that was added last expires. Each slot has the difference from the slot before.
	expires int64
}

func newPackWriter(base int64, sequence uint64) *packWriter {
	return &packWriter{encoder: newEncoder(base, sequence), expires: base}
}

func (w *packWriter) add(r *record) {
	w.body = w.body[:0]
	w.record(r)
	w.slots = binary.AppendUvarint(w.slots, r.kind())
	w.slots = binary.AppendUvarint(w.slots, w.refNumber(r.ref))
	w.slots = binary.AppendVarint(w.slots, r.expires-w.expires)
	w.slots = appendSized(w.slots, w.body)
	w.keys, w.expires = append(w.keys, r.ref.indexKey()), r.expires
}

func (w *packWriter) size() int { return len(w.refTable) + len(w.textTable) + len(w.slots) }

func appendSized(to, data []byte) []byte {
	return append(binary.AppendUvarint(to, uint64(len(data))), data...)
}

func (w *packWriter) finish(number uint32, previous uint64) (data []byte, mark uint64) {
	data = append(make([]byte, 0, w.size()+64), packFormat)
	data = binary.AppendUvarint(data, uint64(number))
	data = binary.AppendUvarint(data, previous)
	data = binary.AppendVarint(data, w.base)
	data = binary.AppendUvarint(data, w.sequence)
	data = append(appendSized(appendSized(data, w.refTable), w.textTable), w.slots...)
	mark = markOf(data)
	return binary.LittleEndian.AppendUint64(data, mark), mark
}

func markOf(data []byte) uint64 {
	sum := sha256.Sum256(data)
	return binary.LittleEndian.Uint64(sum[:])
}

// parsePack returns errMalformed for a message that is not an intact pack.
func parsePack(data []byte) (*pack, error) {
	end := len(data) - markBytes
	if end < 1 || binary.LittleEndian.Uint64(data[end:]) != markOf(data[:end]) {
		return nil, errMalformed
	}
	if data[0] != packFormat {
		return nil, fmt.Errorf("a pack has format %d: %w", data[0], store.ErrNewerFormat)
	}
	p := &pack{mark: binary.LittleEndian.Uint64(data[end:]), size: len(data)}
	d := &decoder{pack: p, rest: data[1:end]}
	p.number, p.previous, p.base, p.sequence = uint32(d.number()), d.number(), d.signed(), d.number() //nolint:gosec // it was written from a uint32
	p.refs = d.take(d.number())
	texts := &decoder{pack: p, rest: d.take(d.number())}
	for len(texts.rest) > 0 {
		header := texts.number()
		if header%2 == 0 {
			p.texts = append(p.texts, packedText{bytes: texts.take(header / 2)})
			continue
		}
		texts.failed = texts.failed || header/2 > uint64(len(p.texts))
		p.texts = append(p.texts, packedText{bytes: texts.take(uint64(len(uuid.Nil))), isUUID: true, prefix: int(header / 2)}) //nolint:gosec // one that is too large fails the pack
	}
	p.slots = make([]slot, 0, len(p.refs)/refBytes)
	for expires := p.base; len(d.rest) > 0; {
		s := slot{kind: uint8(d.below(2 * kindOpen))} //nolint:gosec // it is below 8
		copy(s.ref[:], d.ref())
		expires += d.signed()
		s.expires, s.body = expires, d.take(d.number())
		p.slots, p.expires = append(p.slots, s), max(p.expires, expires)
	}
	if d.failed || texts.failed {
		return nil, errMalformed
	}
	return p, nil
}

func (p *pack) text(number int) string {
	if number == 0 {
		return ""
	}
	t := p.texts[number-1]
	if t.isUUID {
		return p.text(t.prefix) + uuid.UUID(t.bytes).String()
	}
	return string(t.bytes)
}

func (p *pack) keys() []keyindex.Key {
	keys := make([]keyindex.Key, len(p.slots))
	for i := range p.slots {
		keys[i] = p.slots[i].ref.indexKey()
	}
	return keys
}

// find returns the slot of a ref, or nil. No ref has two slots in one pack.
func (p *pack) find(r ref) *slot {
	i := slices.IndexFunc(p.slots, func(s slot) bool { return s.ref == r })
	if i < 0 {
		return nil
	}
	return &p.slots[i]
}

func (p *pack) decode(s *slot) (*record, error) {
	r, d := &record{ref: s.ref, expires: s.expires}, &decoder{pack: p, rest: s.body}
	switch s.kind &^ kindOpen {
	case kindTransaction:
		r.transaction = d.transaction()
	case kindHold:
		r.hold = d.hold()
	default:
		r.pool = d.pool()
	}
	if d.failed || len(d.rest) > 0 {
		return nil, errMalformed
	}
	r.committedHash = r.hash()
	return r, nil
}
