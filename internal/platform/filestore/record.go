package filestore

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"hash"
	"slices"

	"github.com/minio/highwayhash"
)

// A block file is a series of records, each of which has these fields, with the numbers in little-endian order:
//
//	length (4)  sequence (8)  time (8)  subject's length (2)  subject  [headers' length (4)  headers]  body  checksum (8)
//
// The checksum covers everything but the three lengths.
const (
	fixedSize    = 22
	checksumSize = 8
	minRecord    = fixedSize + checksumSize

	hasHeadersBit = 1 << 31
	// A sequence with either of these bits belongs to a record that marks a deletion.
	deletionBits = 1<<63 | 1<<62
)

// Finding one wrong bit or byte means trying each candidate against the checksum, so the time grows with the
// square of the record's size. These limits keep it to about a second.
const (
	maxBitSearch  = 16 << 10
	maxByteSearch = 3 << 10
)

// A record is the bytes of one record, and has at least minRecord of them.
type record []byte

func (r record) length() int        { return int(binary.LittleEndian.Uint32(r) &^ hasHeadersBit) }
func (r record) hasHeaders() bool   { return binary.LittleEndian.Uint32(r)&hasHeadersBit != 0 }
func (r record) sequence() uint64   { return binary.LittleEndian.Uint64(r[4:]) }
func (r record) time() int64        { return int64(binary.LittleEndian.Uint64(r[12:])) } //nolint:gosec // it was an int64
func (r record) subjectEnd() int    { return fixedSize + int(binary.LittleEndian.Uint16(r[20:])) }
func (r record) isMessage() bool    { return r.sequence() != 0 && r.sequence()&deletionBits == 0 }
func (r record) checksumStart() int { return len(r) - checksumSize }

// newHash returns the hash that the server uses for the file with the given key.
func newHash(key string) hash.Hash64 {
	secret := sha256.Sum256([]byte(key))
	h, _ := highwayhash.New64(secret[:]) // it fails only for a key of another length
	return h
}

// recordAt returns the record at the start of data, or nil if its checksum does not hold.
func recordAt(data []byte, h hash.Hash64) record {
	if len(data) < minRecord {
		return nil
	}
	length := record(data).length()
	if length < minRecord || length > len(data) {
		return nil
	}
	r := record(data[:length])
	content := r.subjectEnd()
	if r.hasHeaders() {
		content += 4
	}
	if content > r.checksumStart() {
		return nil
	}
	h.Reset()
	h.Write(r[4:20])
	h.Write(r[fixedSize:r.subjectEnd()])
	h.Write(r[content:r.checksumStart()])
	if h.Sum64() != binary.LittleEndian.Uint64(r[r.checksumStart():]) {
		return nil
	}
	return r
}

// fixBoundary corrects a wrong length of the subject or the headers, which the checksum does not reveal, and
// reports whether there was one. It goes by the content: headers end with an empty line, and a body without
// headers is a JSON object.
func (r record) fixBoundary() bool {
	if !r.isMessage() {
		return false
	}
	if r.hasHeaders() {
		lengthField, content := r[r.subjectEnd():][:4], r[r.subjectEnd()+4:r.checksumStart()]
		stated, emptyLine := int(binary.LittleEndian.Uint32(lengthField)), []byte("\r\n\r\n")
		found := bytes.Index(content, emptyLine)
		if found < 0 || (stated <= len(content) && bytes.HasSuffix(content[:stated], emptyLine)) {
			return false
		}
		binary.LittleEndian.PutUint32(lengthField, uint32(found+len(emptyLine))) //nolint:gosec // it is below the record's length
		return true
	}
	body := fixedSize + bytes.IndexByte(r[fixedSize:r.checksumStart()], '{')
	if body <= fixedSize || body == r.subjectEnd() || body-fixedSize > 0xffff || bytes.ContainsAny(r[fixedSize:body], " \t\r\n\xef") ||
		!json.Valid(r[body:r.checksumStart()]) {
		return false
	}
	binary.LittleEndian.PutUint16(r[20:], uint16(body-fixedSize))
	return true
}

// restore returns the record that damaged once was, if the damage is within its length field, or is one wrong bit
// or byte. Otherwise it returns nil. The checksum has 64 bits, so a wrong guess does not pass.
func restore(damaged []byte, h hash.Hash64) record {
	if len(damaged) < minRecord || len(damaged) >= hasHeadersBit {
		return nil
	}
	guess := record(slices.Clone(damaged))
	for _, flag := range []uint32{0, hasHeadersBit} {
		binary.LittleEndian.PutUint32(guess, uint32(len(guess))|flag) //nolint:gosec // checked above
		if recordAt(guess, h) != nil {
			return guess
		}
	}
	copy(guess, damaged)
	if guess.length() != len(guess) || len(guess) > maxBitSearch {
		return nil
	}
	// Single bits come first, because they are both likelier and fewer.
	isRight := func() bool { return recordAt(guess, h) != nil }
	if tryEach(guess[4:], anyBit(), isRight) || (len(guess) <= maxByteSearch && tryEach(guess[4:], anyByte(), isRight)) {
		return guess
	}
	return nil
}

// tryEach changes one byte of data at a time by each of the masks, and keeps the first change after which isRight holds.
func tryEach(data, masks []byte, isRight func() bool) bool {
	for i := range data {
		for _, mask := range masks {
			data[i] ^= mask
			if isRight() {
				return true
			}
			data[i] ^= mask
		}
	}
	return false
}

func anyBit() []byte { return []byte{1, 2, 4, 8, 16, 32, 64, 128} }

func anyByte() (masks []byte) {
	for mask := range byte(0xff) {
		masks = append(masks, mask+1)
	}
	return masks
}
