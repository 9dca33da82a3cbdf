package index

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"maps"
	"math"
	"slices"
)

// Ids are random, so a key for each id would dirty a page for each id. Instead, an id's hash is first appended to the
// value of its block of sequences. Once all the blocks of a segment are there, they are sorted, in one pass, into
// parts by their hashes. A search reads one part of each sorted segment, and the blocks of at most two others.
//
// An entry has five bytes. In a block, they are the hash and the sequence's offset in the block. In a part, they are
// the bits of the hash that did not choose the part, and the offset in the segment.
const (
	blockKey = 'b' // sequence / blockSize -> entries
	partKey  = 'a' // segment * partCount + hash % partCount -> entries

	blockSize   = 64
	segmentSize = 1 << 18
	partCount   = 1 << 12
	hashSize    = 4
	entrySize   = hashSize + 1

	blocksInSegment = segmentSize / blockSize
)

// newIDs are the entries to append, by block.
type newIDs map[uint64][]byte

func hashOf(id string) uint32 { return crc32.ChecksumIEEE([]byte(id)) }

func (n newIDs) add(sequence uint64, ids ...string) {
	entries := n[sequence/blockSize]
	for i, id := range ids {
		if id != "" && !slices.Contains(ids[:i], id) {
			entries = append(binary.BigEndian.AppendUint32(entries, hashOf(id)), byte(sequence%blockSize))
		}
	}
	if len(entries) > 0 {
		n[sequence/blockSize] = entries
	}
}

// An idTable finds the sequences that have an id. Hashes can collide, so the caller has to check what it finds.
type idTable struct{ table }

func (t idTable) add(n newIDs) error {
	for _, block := range slices.Sorted(maps.Keys(n)) {
		if err := t.extend(keyOf(blockKey, block), n[block]); err != nil {
			return err
		}
	}
	return nil
}

func (t idTable) extend(key, entries []byte) error {
	return t.put(key, slices.Concat(t.get(key), entries))
}

// sortSegment sorts the blocks of one segment, if there is an unsorted one that lies wholly within the inclusive
// range of sequences.
func (t idTable) sortSegment(from, to uint64) error {
	first := t.seek(keyOf(blockKey, (from+segmentSize-1)/segmentSize*blocksInSegment))
	if !first.is(blockKey) {
		return nil
	}
	segment := numberOf(first.key) / blocksInSegment
	if (segment+1)*segmentSize-1 > to {
		return nil
	}
	end, parts := keyOf(blockKey, (segment+1)*blocksInSegment), make([][]byte, partCount)
	for block := first; bytes.Compare(block.key, end) < 0; block = t.after(block.key) {
		start := numberOf(block.key) % blocksInSegment * blockSize
		for e := range slices.Chunk(block.value, entrySize) {
			hash := uint64(binary.BigEndian.Uint32(e))
			var packed [8]byte
			binary.BigEndian.PutUint64(packed[:], hash/partCount*segmentSize+start+uint64(e[hashSize]))
			parts[hash%partCount] = append(parts[hash%partCount], packed[len(packed)-entrySize:]...)
		}
	}
	for part := range uint64(partCount) {
		if len(parts[part]) == 0 {
			continue
		}
		if err := t.extend(keyOf(partKey, segment*partCount+part), parts[part]); err != nil {
			return err
		}
		parts[part] = nil
	}
	_, err := t.deleteRange(first.key, end, blocksInSegment)
	return err
}

// find returns up to MaxFound sequences that may have the id and that keep accepts, the newest last.
func (t idTable) find(id string, keep func(sequence uint64) bool) []uint64 {
	found := append(t.findInBlocks(hashOf(id), keep), t.findInParts(uint64(hashOf(id)), keep)...)
	slices.Sort(found)
	found = slices.Compact(found)
	return found[max(len(found)-MaxFound, 0):]
}

func (t idTable) findInBlocks(hash uint32, keep func(sequence uint64) bool) (found []uint64) {
	for block := t.before(keyOf(blockKey, math.MaxUint64)); block.is(blockKey) && len(found) < MaxFound; block = t.before(block.key) {
		for e := range slices.Chunk(block.value, entrySize) {
			if sequence := numberOf(block.key)*blockSize + uint64(e[hashSize]); binary.BigEndian.Uint32(e) == hash && keep(sequence) {
				found = append(found, sequence)
			}
		}
	}
	return found
}

func (t idTable) findInParts(hash uint64, keep func(sequence uint64) bool) (found []uint64) {
	oldest, newest := t.seek(keyOf(partKey, 0)), t.before(keyOf(partKey, math.MaxUint64))
	if !newest.is(partKey) {
		return nil
	}
	for above := numberOf(newest.key)/partCount + 1; above > numberOf(oldest.key)/partCount && len(found) < MaxFound; above-- {
		segment := above - 1
		for e := range slices.Chunk(t.get(keyOf(partKey, segment*partCount+hash%partCount)), entrySize) {
			packed := uint64(binary.BigEndian.Uint32(e))<<8 | uint64(e[hashSize])
			if sequence := segment*segmentSize + packed%segmentSize; packed/segmentSize == hash/partCount && keep(sequence) {
				found = append(found, sequence)
			}
		}
	}
	return found
}

// dropBelow removes the blocks and the segments that lie wholly below the sequence. It reports whether more may be
// left.
func (t idTable) dropBelow(sequence uint64) (more bool, err error) {
	blocks, err := t.deleteRange(keyOf(blockKey, 0), keyOf(blockKey, sequence/blockSize), partCount)
	if err != nil {
		return false, err
	}
	parts, err := t.deleteRange(keyOf(partKey, 0), keyOf(partKey, sequence/segmentSize*partCount), partCount)
	return max(blocks, parts) == partCount, err
}
