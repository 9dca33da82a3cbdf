package balance

import (
	"encoding/base64"
	"encoding/binary"
	"errors"
	"math/big"
	"time"

	"github.com/google/uuid"

	"github.com/ledgerhook/ledgerhook/internal/balances/keyindex"
)

// This file encodes the values that records are made of. Keys and texts are stored once in each pack, in tables, and
// a record has their numbers.

const (
	// A ref has the first refBytes of the keyBytes that a key encodes.
	refBytes  = 12
	keyBytes  = 16
	uuidChars = 36
)

// A ref is the part of a key by which a record is found. Among a billion records, the chance that a new key has the
// ref of another is one in 10^20.
type ref [refBytes]byte

func (k key) bytes() (raw [keyBytes]byte) {
	_, _ = base64.RawURLEncoding.Decode(raw[:], []byte(k[:min(len(k), 22)])) // every key was encoded by this package
	return raw
}

func (k key) ref() ref {
	raw := k.bytes()
	return ref(raw[:refBytes])
}

func (r ref) indexKey() keyindex.Key {
	return keyindex.Key{High: binary.BigEndian.Uint64(r[:]), Low: binary.BigEndian.Uint32(r[8:])}
}

// An encoder writes the records of one pack.
type encoder struct {
	// base is the time, in Unix seconds, from which the pack's times count. sequence is the same for the log's sequences.
	base     int64
	sequence uint64
	refs     map[ref]uint64
	texts    map[string]uint64
	// The tables, and the record that is being written.
	refTable, textTable, body []byte
}

func (e *encoder) number(n uint64) { e.body = binary.AppendUvarint(e.body, n) }

func (e *encoder) signed(n int64) { e.body = binary.AppendVarint(e.body, n) }

func (e *encoder) count(n int) { e.number(uint64(n)) } //nolint:gosec // it is a length

// flags writes up to seven booleans in a byte.
func (e *encoder) flags(values ...bool) {
	var all byte
	for i, set := range values {
		if set {
			all |= 1 << i
		}
	}
	e.body = append(e.body, all)
}

// refNumber returns the number of a ref in the table, counted from 1.
func (e *encoder) refNumber(r ref) uint64 {
	if e.refs[r] == 0 {
		e.refTable = append(e.refTable, r[:]...)
		e.refs[r] = uint64(len(e.refs)) + 1
	}
	return e.refs[r]
}

// shortKey writes a key, which may be empty, that is used only to find a record.
func (e *encoder) shortKey(k key) {
	if k == "" {
		e.number(0)
		return
	}
	e.number(e.refNumber(k.ref()))
}

// wholeKey writes a key, which may be empty, that is also compared or hashed.
func (e *encoder) wholeKey(k key) {
	e.shortKey(k)
	if k != "" {
		raw := k.bytes()
		e.body = append(e.body, raw[refBytes:]...)
	}
}

func (e *encoder) text(s string) { e.number(e.textNumber(s)) }

// textNumber returns the number of a text in the table, which is 0 for the empty one. A text is stored as twice its
// length and its bytes. One that ends in a UUID, as most ids do, is stored as twice the number of the text before the
// UUID plus one, and the UUID's 16 bytes.
func (e *encoder) textNumber(s string) uint64 {
	if n := e.texts[s]; n != 0 || s == "" {
		return n
	}
	start := max(len(s)-uuidChars, 0)
	id, err := uuid.Parse(s[start:])
	if err == nil && id.String() == s[start:] {
		prefix := e.textNumber(s[:start])
		e.textTable = append(binary.AppendUvarint(e.textTable, 2*prefix+1), id[:]...)
	} else {
		e.textTable = append(binary.AppendUvarint(e.textTable, 2*uint64(len(s))), s...)
	}
	e.texts[s] = uint64(len(e.texts)) + 1
	return e.texts[s]
}

// amount writes 0 for nil, and otherwise twice the length of the magnitude, plus 1 or, if it is negative, 2.
func (e *encoder) amount(n *big.Int) {
	if n == nil {
		e.number(0)
		return
	}
	magnitude := n.Bytes()
	header := 2*len(magnitude) + 1
	if n.Sign() < 0 {
		header++
	}
	e.count(header)
	e.body = append(e.body, magnitude...)
}

// time writes nanoseconds that are whole microseconds, as a database's are, in fewer bytes.
func (e *encoder) time(t time.Time) {
	e.signed(t.Unix() - e.base)
	if nanos := t.Nanosecond(); nanos%1000 == 0 {
		e.count(2 * (nanos / 1000))
	} else {
		e.count(2*nanos + 1)
	}
}

var errMalformed = errors.New("a pack of the balances' records is malformed")

// A decoder reads what an encoder wrote. Once it has failed, it returns zero values.
type decoder struct {
	pack   *pack
	rest   []byte
	failed bool
}

func (d *decoder) take(n uint64) []byte {
	if n > uint64(len(d.rest)) {
		d.rest, d.failed = nil, true
		return nil
	}
	taken := d.rest[:n]
	d.rest = d.rest[n:]
	return taken
}

func (d *decoder) number() uint64 {
	n, size := binary.Uvarint(d.rest)
	if size <= 0 {
		d.rest, d.failed = nil, true
		return 0
	}
	d.rest = d.rest[size:]
	return n
}

func (d *decoder) signed() int64 {
	n := d.number()
	return int64(n>>1) ^ -int64(n&1) // it undoes AppendVarint's zigzag
}

// below reads a number that must be less than limit.
func (d *decoder) below(limit int) int {
	n := d.number()
	if n >= uint64(limit) { //nolint:gosec // it is a length
		d.rest, d.failed = nil, true
		return 0
	}
	return int(n) //nolint:gosec // it is below limit
}

// count reads the length of a list, of which each item takes at least a byte.
func (d *decoder) count() int { return d.below(len(d.rest)) }

func (d *decoder) flags(values ...*bool) {
	all := d.number()
	for i, value := range values {
		*value = all&(1<<i) != 0
	}
}

// ref returns the bytes of a ref, or nil for an empty key.
func (d *decoder) ref() []byte {
	n := d.below(len(d.pack.refs)/refBytes + 1)
	if n == 0 {
		return nil
	}
	return d.pack.refs[(n-1)*refBytes : n*refBytes : n*refBytes]
}

func (d *decoder) shortKey() key { return key(base64.RawURLEncoding.EncodeToString(d.ref())) }

func (d *decoder) wholeKey() key {
	raw := d.ref()
	if raw == nil {
		return ""
	}
	return key(base64.RawURLEncoding.EncodeToString(append(raw, d.take(keyBytes-refBytes)...)))
}

func (d *decoder) text() string { return d.pack.text(d.below(len(d.pack.texts) + 1)) }

func (d *decoder) amount() *big.Int {
	header := d.number()
	if header == 0 {
		return nil
	}
	n := new(big.Int).SetBytes(d.take((header - 1) / 2))
	if header%2 == 0 {
		n.Neg(n)
	}
	return n
}

func (d *decoder) time() time.Time {
	seconds, fraction := d.pack.base+d.signed(), int64(d.below(2e9))
	if fraction%2 == 0 {
		return time.Unix(seconds, fraction/2*1000).UTC()
	}
	return time.Unix(seconds, fraction/2).UTC()
}
