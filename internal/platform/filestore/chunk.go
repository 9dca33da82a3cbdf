package filestore

import (
	"encoding/binary"
	"hash"
	"slices"
)

// maxWork keeps the search for one wrong byte of a chunk to about two seconds. A byte of content counts as 1, and a byte
// of instructions as instructionWork.
const (
	maxWork         = 4 << 30
	instructionWork = 12
)

// A damagedChunk is a chunk that does not match its checksum.
//
// One wrong byte can spoil every later record of the chunk, because those copy from the earlier ones. But the first
// record that it spoils shows where it is, to within a few hundred bytes, and few enough values remain to try them all.
type damagedChunk struct {
	data []byte
	// before is the block's content up to this chunk, with room for the chunk's own.
	before []byte
	h      hash.Hash64
	// work is how much the search has done.
	work int64
}

// decoder returns a decoder at the chunk's first instruction, whatever its header says.
func (c *damagedChunk) decoder() decoder {
	in := c.data[min(chunkHeader, len(c.data)):]
	_, n := binary.Uvarint(in)
	return decoder{in: in[max(n, 0):], out: c.before, base: len(c.before), limit: len(c.before) + maxChunk}
}

// decode returns the block's content with as much of this chunk's as can be had, and how many bytes were of no use.
func (c *damagedChunk) decode() (records []byte, unread int) {
	records, size := appendChunk(c.before, c.data)
	if size > 0 {
		return records, len(c.data) - size
	}
	if len(c.data) > chunkHeader && c.data[0] == plainChunk {
		return append(c.before, c.data[chunkHeader:]...), 0
	}
	d := c.decoder()
	d.runTo(d.limit)
	if len(d.out) == d.base {
		return d.out, len(c.data)
	}
	return d.out, len(d.in) - d.at
}

// correct changes data back if only one of its bytes is wrong, and it can find which.
func (c *damagedChunk) correct() {
	if len(c.data) <= chunkHeader || (c.data[0] == compressedChunk && c.correctInstructions()) {
		return
	}
	const withVarint = chunkHeader + 4
	tryEach(c.data[:min(withVarint, len(c.data))], anyByte(), func() bool {
		if chunkSize(c.data) != len(c.data) {
			return false
		}
		_, size := appendChunk(c.before, c.data)
		return size > 0
	})
}

func (c *damagedChunk) correctInstructions() bool {
	whole := c.decoder()
	whole.runTo(whole.limit)
	if hasCRC(c.data, crcOf(0, whole.out[whole.base:])) {
		return false // the header is wrong
	}
	bad := firstBadRecord(whole.out, whole.base, c.h)
	end := len(whole.out)
	if end-bad >= minRecord {
		end = min(end, bad+max(record(whole.out[bad:]).length(), minRecord))
	}
	first := c.decoder()
	start := first.before(bad)
	// The record's length comes first, because a wrong one makes end too far to search.
	if c.search(start, min(bad+4, end), bad, anyByte()) || c.search(start, end, bad, anyBit()) || c.search(start, end, bad, anyByte()) {
		return true
	}
	// A wrong distance may have done no harm until a copy in this record repeated it.
	for first.at < start.distanceAt {
		first.step()
	}
	return c.search(first, len(first.out), bad, anyByte())
}

// search tries the masks on the instructions from d's on, up to the one that makes the content as long as through or
// cannot be followed. bad is where the first damaged record starts.
func (c *damagedChunk) search(d decoder, through, bad int, masks []byte) bool {
	const longestInstruction = 5
	last := c.decoder()
	last.runTo(max(through, len(d.out))) // this also undoes what earlier trials have written
	suspects := d.in[d.at:min(max(last.at, d.at)+longestInstruction, len(d.in))]
	crcBefore := crcOf(0, d.out[d.base:])
	return tryEach(suspects, masks, func() bool { return c.work < maxWork && c.decodesRightly(d, bad, crcBefore) })
}

// decodesRightly reports whether the rest of the chunk, from d on, now gives its checksum. It gives up early if the
// record at bad is still wrong. crcBefore is that of the chunk's content so far.
func (c *damagedChunk) decodesRightly(d decoder, bad int, crcBefore uint32) bool {
	from, at := len(d.out), d.at
	defer func() { c.work += int64(len(d.out)-min(from, bad)) + instructionWork*int64(d.at-at+1) }()
	if d.runTo(bad + minRecord) {
		length := record(d.out[bad:]).length()
		if length > maxBlock || (d.runTo(bad+length) && recordAt(d.out[bad:], c.h) == nil) {
			return false
		}
	}
	d.runTo(d.limit)
	return d.at == len(d.in) && hasCRC(c.data, crcOf(crcBefore, d.out[from:]))
}

// firstBadRecord returns the start of the first record that reaches beyond base and is damaged or incomplete.
func firstBadRecord(records []byte, base int, h hash.Hash64) (at int) {
	for at < len(records) {
		r := recordAt(records[at:], h)
		if r != nil && (at+len(r) <= base || !slices.Clone(r).fixBoundary()) {
			at += len(r)
			continue
		}
		// Damage that ends before base is that of an earlier chunk.
		size := damagedSize(records[at:], h)
		if at+size > base {
			break
		}
		at += size
	}
	return at
}
