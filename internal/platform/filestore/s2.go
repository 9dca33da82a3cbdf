package filestore

import (
	"encoding/binary"
	"hash/crc32"
	"math/bits"

	"github.com/klauspost/compress/s2"
)

// An S2 stream is a header and a series of chunks, each of which can be read without the others:
//
//	kind (1)  length of the rest (3)  checksum of the content (4)  data
//
// The data of a plain chunk is its content. That of a compressed chunk is the content's length as a varint, and then
// instructions, each of which adds literal bytes to the content or copies earlier ones.
const (
	streamHeader = "\xff\x06\x00\x00S2sTwO"

	compressedChunk, plainChunk = 0, 1
	// chunkHeader is the size of the first three fields.
	chunkHeader = 8
	// maxChunk is the most content that the format allows in a chunk. The server uses 1 MiB.
	maxChunk = 4 << 20
)

// chunkSize returns the size of the chunk that data seems to start with, or 0.
func chunkSize(data []byte) int {
	if len(data) <= chunkHeader || data[0] > plainChunk {
		return 0
	}
	size := 4 + int(binary.LittleEndian.Uint32(data)>>8)
	if size <= chunkHeader || size > len(data) {
		return 0
	}
	return size
}

func crcOf(before uint32, content []byte) uint32 {
	return crc32.Update(before, crc32.MakeTable(crc32.Castagnoli), content)
}

// hasCRC reports whether a chunk's checksum is the masked form of crc.
func hasCRC(chunk []byte, crc uint32) bool {
	return binary.LittleEndian.Uint32(chunk[4:]) == bits.RotateLeft32(crc, -15)+0xa282ead8
}

// appendChunk appends the content of the chunk at the start of data, and returns the chunk's size. If there is no
// intact chunk, it appends nothing and returns 0. It may write to the spare capacity of out in either case.
func appendChunk(out, data []byte) (_ []byte, size int) {
	size = chunkSize(data)
	if size == 0 {
		return out, 0
	}
	content := data[chunkHeader:size]
	if data[0] == compressedChunk {
		length, err := s2.DecodedLen(content)
		if err != nil || length > maxChunk {
			return out, 0
		}
		content, err = s2.Decode(out[len(out):], content)
		if err != nil {
			return out, 0
		}
	}
	if !hasCRC(data, crcOf(0, content)) {
		return out, 0
	}
	return append(out, content...), size
}

// A decoder follows the instructions of a compressed chunk one at a time. The library decodes a chunk only as a whole,
// so it can neither save the start of a damaged one nor say where the damage is.
type decoder struct {
	// in is the instructions, and at is where the next one starts.
	in []byte
	at int
	// out has the block's earlier content, and this chunk's from base on. It never grows beyond limit.
	out         []byte
	base, limit int
	// distance is how far back the last copy reached, which a later one can repeat. distanceAt is where it was given.
	distance, distanceAt int
}

// step follows one instruction, and reports false if there is none or it is impossible.
func (d *decoder) step() bool {
	var op [5]byte
	copy(op[:], d.in[d.at:])
	tag, following := int(op[0]), uint64(binary.LittleEndian.Uint32(op[1:]))
	operand := func(bytes int) int { return int(min(following&(1<<(8*bytes)-1), 1<<30)) }
	length, distance, size := 1+tag>>2, 0, 0
	switch tag & 3 {
	case 0:
		extra := max(tag>>2-59, 0)
		if extra > 0 {
			length = 1 + operand(extra)
		}
		return d.addLiteral(1+extra, length)
	case 1:
		length, distance, size = 4+tag>>2&7, tag>>5<<8|operand(1), 2
		if distance == 0 {
			return d.repeat(tag>>2&7, int(following>>8))
		}
	case 2:
		distance, size = operand(2), 3
	default:
		distance, size = operand(4), 5
	}
	d.distance, d.distanceAt = distance, d.at
	return d.addCopy(size, length)
}

// repeat copies from the same distance as before. A code above 4 means that the length is in the bytes that follow.
func (d *decoder) repeat(code, following int) bool {
	switch code {
	case 5:
		return d.addCopy(3, 8+following&0xff)
	case 6:
		return d.addCopy(4, 4+1<<8+following&0xffff)
	case 7:
		return d.addCopy(5, 4+1<<16+following)
	default:
		return d.addCopy(2, 4+code)
	}
}

func (d *decoder) addLiteral(size, length int) bool {
	if length <= 0 || length > len(d.in)-d.at-size || length > d.limit-len(d.out) {
		return false
	}
	d.out = append(d.out, d.in[d.at+size:][:length]...)
	d.at += size + length
	return true
}

func (d *decoder) addCopy(size, length int) bool {
	if size > len(d.in)-d.at || d.distance == 0 || d.distance > len(d.out)-d.base || length > d.limit-len(d.out) {
		return false
	}
	// A copy may overlap its own result.
	for from, end := len(d.out)-d.distance, len(d.out)+length; len(d.out) < end; {
		d.out = append(d.out, d.out[from:min(len(d.out), from+end-len(d.out))]...)
	}
	d.at += size
	return true
}

// runTo decodes until out has the given length, and reports whether it got there.
func (d *decoder) runTo(length int) bool {
	for len(d.out) < length {
		if !d.step() {
			return false
		}
	}
	return true
}

// before returns the decoder as it is just before the instruction that makes out longer than length.
func (d *decoder) before(length int) decoder {
	previous := *d
	for next := previous; next.step() && len(next.out) <= length; {
		previous = next
	}
	return previous
}
