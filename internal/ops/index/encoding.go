package index

import (
	"encoding/binary"
	"slices"
	"time"
)

const keySize = 9

// keyOf returns a key that sorts by a letter, which says what kind of value it has, and then by a number.
func keyOf(kind byte, n uint64) []byte {
	return binary.BigEndian.AppendUint64(append(make([]byte, 0, keySize), kind), n)
}

func numberOf(key []byte) uint64 { return binary.BigEndian.Uint64(key[1:]) }

// nanosOf returns a time in Unix nanoseconds, or 0 for the zero time. timeOf is its inverse.
func nanosOf(t time.Time) int64 {
	if t.IsZero() {
		return 0
	}
	return t.UnixNano()
}

func timeOf(nanos int64) time.Time {
	if nanos == 0 {
		return time.Time{}
	}
	return time.Unix(0, nanos).UTC()
}

// A row is a value being written or read, field by field.
type row []byte

func (r row) uint(n uint64) row { return binary.AppendUvarint(r, n) }
func (r row) int64(n int64) row { return binary.AppendVarint(r, n) }
func (r row) int(n int) row     { return r.int64(int64(n)) }

func (r *row) readUint() uint64 {
	n, size := binary.Uvarint(*r)
	*r = (*r)[size:]
	return n
}

func (r *row) readInt64() int64 {
	n, size := binary.Varint(*r)
	*r = (*r)[size:]
	return n
}

func (r *row) readInt() int { return int(r.readInt64()) }

// A coder writes or reads the items of one pack. Neighbours are alike, so a number is stored as its difference from
// the previous one of its kind, and a name is written in full only once.
type coder struct {
	row
	names                      []string
	sequence, stored, ref, end int64
	// steps is memory that the deliveries of a pack share.
	steps []step
}

// writeDelta writes n as its difference from *previous, and then sets *previous to n.
func (c *coder) writeDelta(previous *int64, n int64) {
	c.row, *previous = c.int64(n-*previous), n
}

func (c *coder) readDelta(previous *int64) int64 {
	*previous += c.readInt64()
	return *previous
}

// The conversions wrap around in both directions, so every sequence is read as it was written.
func (c *coder) writeSequence(previous *int64, n uint64) { c.writeDelta(previous, int64(n)) }     //nolint:gosec // see above
func (c *coder) readSequence(previous *int64) uint64     { return uint64(c.readDelta(previous)) } //nolint:gosec // see above

func (c *coder) writeName(name string) {
	i := slices.Index(c.names, name)
	c.row = c.int(i)
	if i < 0 {
		c.row, c.names = append(c.int(len(name)), name...), append(c.names, name)
	}
}

func (c *coder) readName() string {
	i := c.readInt()
	if i >= 0 {
		return c.names[i]
	}
	length := c.readInt()
	name := string(c.row[:length])
	c.row, c.names = c.row[length:], append(c.names, name)
	return name
}
