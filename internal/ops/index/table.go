package index

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"

	"go.etcd.io/bbolt"
)

// A table is a bucket whose values each end with a checksum of the bucket's name, the key and the value. That shows
// damage that happens while the file is open. A table panics when it reads a damaged row, as bbolt does for a
// damaged page, and file.transact turns both into an error.
type table struct {
	bucket  *bbolt.Bucket
	nameSum uint32
}

// bucket returns a top-level table. Keys are added to it in increasing order, so its pages are filled completely.
func bucket(tx *bbolt.Tx, name string) table { return newTable(tx.Bucket([]byte(name)), name, 1) }

func newTable(b *bbolt.Bucket, name string, fill float64) table {
	b.FillPercent = fill
	return table{bucket: b, nameSum: crc32.ChecksumIEEE([]byte(name))}
}

func (t table) sumOf(key, value []byte) uint32 {
	return crc32.Update(crc32.Update(t.nameSum, crc32.IEEETable, key), crc32.IEEETable, value)
}

// Get returns the key's value, or nil if the table has no such key.
func (t table) Get(key []byte) []byte {
	c := t.Cursor()
	found, value := c.checked(c.raw.Seek(key))
	if bytes.Equal(found, key) {
		return value
	}
	c.stepBack(key, found)
	return nil
}

// Put stores a value, and may append to it.
func (t table) Put(key, value []byte) error {
	return t.bucket.Put(key, binary.BigEndian.AppendUint32(value, t.sumOf(key, value)))
}

func (t table) Delete(key []byte) error { return t.bucket.Delete(key) }

func (t table) Cursor() cursor { return cursor{table: t, raw: t.bucket.Cursor()} }

// A cursor is like bbolt's, and checks each row that it returns.
type cursor struct {
	table table
	raw   *bbolt.Cursor
}

func (c cursor) First() (key, value []byte) { return c.checked(c.raw.First()) }
func (c cursor) Last() (key, value []byte)  { return c.checked(c.raw.Last()) }
func (c cursor) Next() (key, value []byte)  { return c.checked(c.raw.Next()) }
func (c cursor) Prev() (key, value []byte)  { return c.checked(c.raw.Prev()) }

// Seek moves to the first key that is not less than the given one.
func (c cursor) Seek(want []byte) (key, value []byte) {
	c.SeekBelow(want) // for its check of the rows on both sides
	return c.checked(c.raw.Seek(want))
}

// SeekBelow moves to the last key that is less than the given one.
func (c cursor) SeekBelow(want []byte) (key, value []byte) {
	above, _ := c.checked(c.raw.Seek(want))
	return c.stepBack(want, above)
}

// stepBack moves to the row before above, where a search for want has ended. A damaged key can mislead a search, so
// its result is trusted only if the rows on both sides are intact, and want lies between them.
func (c cursor) stepBack(want, above []byte) (key, value []byte) {
	if above == nil {
		key, value = c.Last()
	} else {
		key, value = c.Prev()
	}
	if (above != nil && bytes.Compare(above, want) < 0) || (key != nil && bytes.Compare(key, want) >= 0) {
		panic("its keys are out of order")
	}
	return key, value
}

func (c cursor) checked(key, stored []byte) (_, value []byte) {
	if key == nil {
		return nil, nil
	}
	size := len(stored) - crc32.Size
	if size < 0 || binary.BigEndian.Uint32(stored[size:]) != c.table.sumOf(key, stored[:size]) {
		panic("a row does not match its checksum")
	}
	return key, stored[:size:size]
}
