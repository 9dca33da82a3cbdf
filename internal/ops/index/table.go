package index

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"iter"
	"slices"

	"go.etcd.io/bbolt"
)

// endKey is the last key of every table, so that each real key has a successor.
const endKey = "\xff"

// A table is a bucket that checks whatever it reads, since bbolt has no checksums. Each value starts with the
// previous key, which shows that no entry is missing between the two, and ends with a checksum. So a file of any size
// can be trusted without reading all of it first.
//
// A table panics when it finds damage, as bbolt does for a damaged page, and file.transact turns both into an error.
type table struct {
	bucket  *bbolt.Bucket
	nameSum uint32
}

// An entry is a key of a table with its value. previous is empty for the first entry.
type entry struct{ key, previous, value []byte }

// is reports whether the entry has a key that keyOf made for the kind.
func (e entry) is(kind byte) bool { return len(e.key) == keySize && e.key[0] == kind }

// A parent is a transaction or a bucket, which both contain buckets.
type parent interface {
	Bucket(name []byte) *bbolt.Bucket
	CreateBucket(name []byte) (*bbolt.Bucket, error)
}

// tableOf returns a table that must exist. Keys are mostly added in increasing order, so its pages are filled
// completely.
func tableOf(p parent, name string) table {
	b := p.Bucket([]byte(name))
	if b == nil {
		panic("a table is missing")
	}
	b.FillPercent = 1
	return table{bucket: b, nameSum: crc32.ChecksumIEEE([]byte(name))}
}

func createTable(p parent, name string) error {
	if _, err := p.CreateBucket([]byte(name)); err != nil {
		return err
	}
	return tableOf(p, name).write(entry{key: []byte(endKey)})
}

func (t table) sumOf(key, stored []byte) uint32 {
	return crc32.Update(crc32.Update(t.nameSum, crc32.IEEETable, key), crc32.IEEETable, stored)
}

func (t table) write(e entry) error {
	stored := make(row, 0, binary.MaxVarintLen16+len(e.previous)+len(e.value)+crc32.Size)
	stored = append(append(stored.int(len(e.previous)), e.previous...), e.value...)
	return t.bucket.Put(e.key, binary.BigEndian.AppendUint32(stored, t.sumOf(e.key, stored)))
}

// seek returns the first entry whose key is not less than want. If there is no other, its key is endKey.
func (t table) seek(want []byte) entry {
	key, stored := t.bucket.Cursor().Seek(want)
	size := len(stored) - crc32.Size
	if size < 0 || binary.BigEndian.Uint32(stored[size:]) != t.sumOf(key, stored[:size]) {
		panic("a row does not match its checksum")
	}
	r := row(stored[:size:size])
	length := r.readInt()
	e := entry{key: key, previous: r[:length], value: r[length:]}
	if bytes.Compare(key, want) < 0 || (length > 0 && bytes.Compare(e.previous, want) >= 0) {
		panic("rows are missing")
	}
	return e
}

// after returns the first entry whose key is greater than the given one.
func (t table) after(key []byte) entry { return t.seek(slices.Concat(key, []byte{0})) }

// before returns the last entry whose key is less than want, or the zero entry.
func (t table) before(want []byte) entry {
	previous := t.seek(want).previous
	if len(previous) == 0 {
		return entry{}
	}
	e := t.seek(previous)
	if !bytes.Equal(e.key, previous) {
		panic("rows are missing")
	}
	return e
}

// from yields the entries whose keys are not less than start, in order.
func (t table) from(start []byte) iter.Seq[entry] {
	return func(yield func(entry) bool) {
		for e := t.seek(start); string(e.key) != endKey; e = t.after(e.key) {
			if !yield(e) {
				return
			}
		}
	}
}

// get returns the key's value, or nil if the table has no such key.
func (t table) get(key []byte) []byte {
	e := t.seek(key)
	if !bytes.Equal(e.key, key) {
		return nil
	}
	return e.value
}

func (t table) put(key, value []byte) error {
	next := t.seek(key)
	if !bytes.Equal(next.key, key) {
		if err := t.write(entry{key: next.key, previous: key, value: next.value}); err != nil {
			return err
		}
	} else if bytes.Equal(next.value, value) {
		return nil
	}
	return t.write(entry{key: key, previous: next.previous, value: value})
}

func (t table) delete(key []byte) error {
	_, err := t.deleteRange(key, slices.Concat(key, []byte{0}), 1)
	return err
}

// deleteRange deletes up to limit entries whose keys are not less than start and less than end, and returns how many.
func (t table) deleteRange(start, end []byte, limit int) (deleted int, err error) {
	first := t.seek(start)
	var keys [][]byte
	next := first
	for ; len(keys) < limit && bytes.Compare(next.key, end) < 0; next = t.after(next.key) {
		keys = append(keys, next.key)
	}
	if len(keys) == 0 {
		return 0, nil
	}
	for _, key := range keys {
		if err := t.bucket.Delete(key); err != nil {
			return 0, err
		}
	}
	next.previous = first.previous
	return len(keys), t.write(next)
}
