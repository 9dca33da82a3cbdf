package filestore

import (
	"bytes"
	"encoding/binary"
	"hash"
	"slices"
)

// A compressed block file has this prefix, the size of its records as a varint, an S2 stream of all but their last
// checksum, and that checksum.
const compressedPrefix = "cmp\x01"

// expand returns the records of a compressed block file, or false if it is not one or is damaged. It uses the
// capacity of buffer if that is enough.
func expand(buffer, content []byte) (records []byte, ok bool) {
	rest, ok := bytes.CutPrefix(content, []byte(compressedPrefix))
	size, n := binary.Uvarint(rest)
	if !ok || n <= 0 || size > maxBlock {
		return nil, false
	}
	rest, ok = bytes.CutPrefix(rest[n:], []byte(streamHeader))
	records = slices.Grow(buffer[:0], int(size))
	for ok && len(rest) > checksumSize && uint64(len(records)) < size {
		records, n = appendChunk(records, rest[:len(rest)-checksumSize])
		rest, ok = rest[n:], n > 0
	}
	return append(records, rest...), ok && len(rest) == checksumSize && uint64(len(records)+checksumSize) == size
}

// chunksStart returns where the chunks of a block file begin, or 0 if the file's start does not show it to be
// compressed. Either the prefix or the stream's header is enough.
func chunksStart(content []byte) int {
	const maxHeader = len(compressedPrefix) + binary.MaxVarintLen64 + len(streamHeader)
	at := bytes.Index(content[:min(len(content), maxHeader)], []byte(streamHeader))
	if at >= 0 {
		return at + len(streamHeader)
	}
	rest, ok := bytes.CutPrefix(content, []byte(compressedPrefix))
	if !ok {
		return 0
	}
	_, n := binary.Uvarint(rest)
	return min(len(compressedPrefix)+max(n, 0)+len(streamHeader), len(content))
}

// salvageChunks returns what can be decoded of a damaged compressed block, given from its first chunk on, and how many
// bytes could not be. What it returns may be wrong where a chunk is damaged, which the records' checksums then show.
func salvageChunks(content []byte, h hash.Hash64) (records []byte, unread int) {
	end := max(len(content)-checksumSize, 0)
	chunks, scratch := content[:end], make([]byte, 0, maxChunk)
	for searches := 0; len(chunks) > 0 && len(records) < maxBlock; {
		var size int
		records, size = appendChunk(records, chunks)
		if size == 0 {
			size = damagedChunkSize(chunks, scratch)
			c := damagedChunk{data: chunks[:size], before: slices.Grow(records, maxChunk), h: h}
			if searches < maxSearches {
				c.correct()
				searches++
			}
			var lost int
			records, lost = c.decode()
			unread += lost
		}
		chunks = chunks[size:]
	}
	return append(records, content[end:]...), unread + len(chunks)
}

// damagedChunkSize is for a chunk whose own length may be wrong. The chunk ends where the next intact one starts, or
// sooner if its length leads to another damaged chunk.
func damagedChunkSize(chunks, scratch []byte) int {
	next := 1
	for ; next < len(chunks); next++ {
		_, size := appendChunk(scratch, chunks[next:])
		if size > 0 {
			break
		}
	}
	stated := chunkSize(chunks[:next])
	for at := stated; at > 0 && at < next; {
		size := chunkSize(chunks[at:next])
		if size == 0 {
			return next
		}
		at += size
	}
	if stated == 0 {
		return next
	}
	return stated
}
