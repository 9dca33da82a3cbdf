package index

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"slices"
)

// Ids are random, so storing a key for each id would dirty a page for each id. Instead, each block of sequences
// has one value: a list of entries, each with an id's hash and its offset in the block. A lookup scans all the
// entries, 18 bytes for each event. Hashes can collide, so the caller has to check what it finds.
const (
	blockSize = 1024
	hashSize  = 4
	entrySize = hashSize + 2
)

// newIDs are the entries to append, by block.
type newIDs map[uint64][]byte

func hashOf(id string) []byte {
	return binary.BigEndian.AppendUint32(nil, crc32.ChecksumIEEE([]byte(id)))
}

func (n newIDs) add(sequence uint64, ids ...string) {
	for _, id := range ids {
		if id != "" {
			n[sequence/blockSize] = binary.BigEndian.AppendUint16(append(n[sequence/blockSize], hashOf(id)...), uint16(sequence%blockSize))
		}
	}
}

func (n newIDs) store(b table) error {
	for block, entries := range n {
		if err := b.Put(number(block), slices.Concat(b.Get(number(block)), entries)); err != nil {
			return err
		}
	}
	return nil
}

// findID returns up to MaxFound sequences that may have the id and that keep accepts, the newest last.
func findID(b table, id string, keep func(sequence uint64) bool) (found []uint64) {
	hash, cursor := hashOf(id), b.Cursor()
	for block, entries := cursor.Last(); block != nil && len(found) < MaxFound; block, entries = cursor.Prev() {
		for at := 0; ; at++ {
			i := bytes.Index(entries[at:], hash)
			if i < 0 {
				break
			}
			at += i
			if at%entrySize != 0 {
				continue
			}
			if sequence := numberOf(block)*blockSize + uint64(binary.BigEndian.Uint16(entries[at+hashSize:])); keep(sequence) {
				found = append(found, sequence)
			}
		}
	}
	slices.Sort(found)
	found = slices.Compact(found)
	return found[max(len(found)-MaxFound, 0):]
}
