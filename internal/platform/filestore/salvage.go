package filestore

import (
	"bytes"
	"hash"
	"slices"
)

const (
	// maxBlock is well above the 8 MiB at which the server starts a new block, plus one largest message.
	maxBlock = 64 << 20
	// maxSearches bounds the records of one block, and the chunks, in which a wrong byte is searched for.
	maxSearches = 8
)

// A salvage is what can be read of one block file.
type salvage struct {
	// intact is the block's content without what is unreadable, and without compression.
	intact []byte
	// corrected counts what was put right, and dropped the bytes that could not be.
	corrected, dropped int
	// tail is the unreadable bytes after the last intact record, which are among those that were dropped.
	tail []byte
	// last is the highest sequence of an intact record.
	last uint64
	// compressed is set if the file was.
	compressed bool
}

func (s *salvage) isDamaged() bool { return s.corrected > 0 || s.dropped > 0 }

// endsInTornWrite reports whether the tail is what a crash or a full disk leaves of a write that was never
// acknowledged: the start of one record, or zeros. A compressed file is synced before it gets its name, so it is never torn.
func (s *salvage) endsInTornWrite() bool {
	if s.compressed {
		return false
	}
	if len(s.tail) < minRecord || len(bytes.Trim(s.tail, "\x00")) == 0 {
		return len(s.tail) > 0
	}
	r := record(s.tail)
	return r.length() > len(r) && (!r.isMessage() || s.last == 0 || r.sequence() == s.last+1)
}

// salvageBlock reads every record of a block file's content, which it may change. h is the block's hash.
func salvageBlock(content []byte, h hash.Hash64) *salvage {
	records, ok := expand(nil, content)
	if ok {
		return salvageRecords(&salvage{compressed: true}, records, h)
	}
	start := chunksStart(content)
	if start > 0 {
		s := salvageCompressed(content[start:], h)
		if len(s.intact) == 0 {
			s.dropped = len(content)
		}
		return s
	}
	if len(content) == 0 || recordAt(content, h) != nil {
		return salvageRecords(&salvage{}, content, h)
	}
	// The file's start is damaged, so only the rest can show whether it is compressed.
	compressed := salvageCompressed(slices.Clone(content), h)
	plain := salvageRecords(&salvage{}, content, h)
	if len(compressed.intact) > len(plain.intact) {
		return compressed
	}
	return plain
}

func salvageCompressed(chunks []byte, h hash.Hash64) *salvage {
	records, unread := salvageChunks(chunks, h)
	return salvageRecords(&salvage{compressed: true, corrected: 1, dropped: unread}, records, h)
}

// salvageRecords adds the records in data, which it may change, to s.
func salvageRecords(s *salvage, data []byte, h hash.Hash64) *salvage {
	s.intact = data[:0] // it never overtakes the reading
	for searches := 0; len(data) > 0; {
		r := recordAt(data, h)
		// A wrong instruction of a compressed block can copy a whole earlier record.
		if r != nil && s.compressed && s.dropped > 0 && r.isMessage() && r.sequence() <= s.last {
			data = data[len(r):]
			continue
		}
		if r == nil {
			size := damagedSize(data, h)
			if searches < maxSearches {
				r = restore(data[:size], h)
				searches++
			}
			if r == nil {
				s.dropped += size
				if size == len(data) {
					s.tail = slices.Clone(data)
				}
				data = data[size:]
				continue
			}
			s.corrected++
		}
		if r.fixBoundary() {
			s.corrected++
		}
		s.last = max(s.last, r.sequence()&^deletionBits)
		s.intact, data = append(s.intact, r...), data[len(r):]
	}
	return s
}

// damagedSize returns how many bytes come before the next intact record. It tries the damaged record's own length
// first, so that bytes within a body are not taken for a record.
func damagedSize(data []byte, h hash.Hash64) int {
	if len(data) >= minRecord {
		stated := record(data).length()
		// A wrong length can also lead to the start of a later record, which the sequences reveal.
		if stated >= minRecord && stated < len(data) {
			if next := recordAt(data[stated:], h); next != nil && next.sequence() == record(data).sequence()+1 {
				return stated
			}
		}
	}
	for size := 1; size+minRecord <= len(data); size++ {
		if recordAt(data[size:], h) != nil {
			return size
		}
	}
	return len(data)
}
