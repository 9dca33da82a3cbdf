package filestore

import (
	"bytes"
	"hash"
	"io"
	"slices"

	"github.com/klauspost/compress/s2"
)

const (
	// maxBlock is well above the 8 MiB at which the server starts a new block, plus one largest message.
	maxBlock = 64 << 20
	// maxSearches bounds the records of one block that restore is tried on.
	maxSearches = 8
)

// A salvage is what can be read of one block file.
type salvage struct {
	// intact is the block's content without what is unreadable, and without compression.
	intact []byte
	// corrected counts the records that were put right, and dropped the bytes that could not be.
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
// acknowledged: the start of one record, or zeros.
func (s *salvage) endsInTornWrite() bool {
	if len(s.tail) < minRecord || len(bytes.Trim(s.tail, "\x00")) == 0 {
		return len(s.tail) > 0
	}
	r := record(s.tail)
	return r.length() > len(r) && (!r.isMessage() || s.last == 0 || r.sequence() == s.last+1)
}

// salvageBlock reads every record of a block file's content, which it may change. h is the block's hash.
func salvageBlock(content []byte, h hash.Hash64) *salvage {
	s := &salvage{}
	data := s.decompress(content)
	s.intact = data[:0] // it never overtakes the reading
	for searches := 0; len(data) > 0; {
		r := recordAt(data, h)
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

// decompress returns the records of a block that may be compressed. Such a block has a short prefix, an S2 stream
// of everything but the last checksum, and that checksum. The stream's chunks are read one by one, so that a
// damaged chunk costs only its own records.
func (s *salvage) decompress(content []byte) []byte {
	const (
		prefix       = "cmp\x01"
		streamHeader = "\xff\x06\x00\x00S2sTwO"
		maxPrefix    = 14
	)
	start := bytes.Index(content[:min(len(content), maxPrefix+len(streamHeader))], []byte(streamHeader))
	hasPrefix := bytes.HasPrefix(content, []byte(prefix))
	if start < 0 && !hasPrefix {
		return content
	}
	s.compressed = true
	if start < 0 || !hasPrefix {
		s.corrected++
	}
	if start < 0 {
		// The prefix ends with a varint, whose last byte is below 0x80.
		start = len(prefix) + 1 + slices.IndexFunc(content[len(prefix):], func(b byte) bool { return b < 0x80 })
	}
	end := len(content) - checksumSize
	var records bytes.Buffer
	reader := s2.NewReader(nil)
	for chunks := content[min(start+len(streamHeader), max(end, 0)):max(end, 0)]; len(chunks) > 0; {
		size, n := chunkSize(chunks), int64(0)
		if size > 0 {
			reader.Reset(io.MultiReader(bytes.NewReader([]byte(streamHeader)), bytes.NewReader(chunks[:size])))
			n, _ = records.ReadFrom(io.LimitReader(reader, int64(maxBlock-records.Len()))) // a damaged chunk gives nothing
		}
		if n == 0 {
			size = bytesBeforeNextChunk(chunks)
			s.dropped += size
		}
		chunks = chunks[size:]
	}
	return append(records.Bytes(), content[max(end, 0):]...)
}

// chunkSize returns the size of the S2 data chunk that data seems to start with, or 0.
func chunkSize(data []byte) int {
	const header = 4
	if len(data) <= header || data[0] > 1 {
		return 0
	}
	if size := header + int(data[1]) + int(data[2])<<8 + int(data[3])<<16; size > header && size <= len(data) {
		return size
	}
	return 0
}

// bytesBeforeNextChunk is for a damaged chunk, whose own length may be wrong. It looks for what seems to be a chunk,
// and is followed by another or by the end.
func bytesBeforeNextChunk(data []byte) int {
	for at := 1; at < len(data); at++ {
		if size := chunkSize(data[at:]); size > 0 && (at+size == len(data) || chunkSize(data[at+size:]) > 0) {
			return at
		}
	}
	return len(data)
}
