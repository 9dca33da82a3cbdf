package filestore

import (
	"fmt"
	"path/filepath"
	"slices"
	"time"
)

// These say how many bytes of a stream's newest records are always checked before the server starts. A summarized
// stream has less, because it is the one that grows, and Scrub reads the rest of it at once.
const (
	quickCheckBytes      = 256 << 20
	quickCheckSummarized = 64 << 20
)

// startMargin allows for the time between the check of a stream and the server's opening it.
const startMargin = time.Minute

// checkBlocks makes sure that the server finds no damage in any block that it reads as it starts.
func (s *streamRepair) checkBlocks() error {
	blocks := blocksOf(s.now)
	unread, err := s.checkNewest(blocks)
	if err != nil {
		return err
	}
	// A block that something has written to since a clean stop is read whatever its age.
	for _, number := range blocks[:unread] {
		if s.atStop == nil || s.atStop[blockFile(number)] == s.now[blockFile(number)] {
			continue
		}
		if _, err := s.checkBlock(number, false); err != nil {
			return err
		}
	}
	if err := s.checkExpired(blocks[:unread]); err != nil {
		return err
	}
	if err := s.expandLastBlock(blocks); err != nil {
		return err
	}
	if unread == 0 || (s.atStop != nil && !s.suspect && !s.changed && !readSavedState(s.dir).hasOddSubject) {
		s.skipped = unread > 0
		return nil
	}
	if !s.suspect && isSummarized(s.name) && hasSimpleSettings(s.dir, s.name) {
		restored, err := s.restoreState(blocks)
		if err != nil || restored {
			s.skipped = restored
			return err
		}
	}
	// The server is going to read every block, and would cut one that is damaged.
	for _, number := range blocks[:unread] {
		if _, err := s.checkBlock(number, false); err != nil {
			return err
		}
	}
	return nil
}

// checkNewest checks the newest blocks, and returns how many are left.
func (s *streamRepair) checkNewest(blocks []uint64) (unread int, err error) {
	left := int64(quickCheckBytes)
	if isSummarized(s.name) {
		left = s.folder.quickCheck
	}
	for unread = len(blocks); unread > 0 && left > 0; unread-- {
		found, err := s.checkBlock(blocks[unread-1], unread == len(blocks))
		if err != nil {
			return 0, err
		}
		left -= found.Bytes
	}
	return unread, nil
}

// checkExpired checks the oldest blocks, up to the first that has a message which will not have expired when the
// server starts. The server reads those to remove their messages, and does not open the stream if it cannot.
func (s *streamRepair) checkExpired(blocks []uint64) error {
	config, _ := readConfig(s.dir, s.name)
	if config.MaxAge == 0 {
		return nil
	}
	for _, number := range blocks {
		found, err := s.checkBlock(number, false)
		if err != nil || found.Last.Time > time.Now().Add(startMargin-config.MaxAge).UnixNano() {
			return err
		}
	}
	return nil
}

// checkBlock repairs a block if it needs that, and returns what it then holds.
func (s *streamRepair) checkBlock(number uint64, isLast bool) (*inspection, error) {
	found := s.checked[number]
	if found != nil {
		return found, nil
	}
	found, err := s.reader.inspect(number)
	if err == nil && len(found.rest) > 0 {
		if err := s.repairBlock(number, isLast); err != nil {
			return nil, err
		}
		found, err = s.reader.inspect(number)
	}
	if err != nil {
		return nil, err
	}
	found.rest = nil
	if len(s.checked) < groupSize {
		s.checked[number] = found
	}
	return found, nil
}

func (s *streamRepair) repairBlock(number uint64, isLast bool) error {
	file := blockFile(number)
	found, err := readBlock(s.dir, s.name, number)
	if err != nil || !found.isDamaged() {
		return err
	}
	mayBeTorn := isLast && (s.atStop == nil || s.writeFailed)
	if mayBeTorn && found.endsInTornWrite() {
		found.dropped, found.tail = found.dropped-len(found.tail), nil
	}
	finding := Finding{Dropped: found.dropped > 0, Detail: "had wrong bits, which were put right from the checksums."}
	if finding.Dropped {
		finding.Detail = fmt.Sprintf("had %d unreadable bytes. Every intact record around them was kept.", found.dropped)
	}
	if isLast && len(found.tail) > 0 && found.last > 0 {
		finding.LostNext = found.last + 1
	}
	if found.isDamaged() {
		s.suspect = true
		if err := s.report(file, finding); err != nil {
			return err
		}
	}
	return s.replaceBlock(number, found.intact)
}

func (s *streamRepair) replaceBlock(number uint64, records []byte) error {
	s.changed = true
	if err := s.remove(stateFile, expiryFile); err != nil {
		return err
	}
	return writeFile(filepath.Join(s.dir, blockFile(number)), records)
}

// expandLastBlock makes sure that the last block with any content is not compressed. A power cut can keep a block's
// compressed form and lose all that was written after it. The server would then append plain records to that file,
// and could read none of it afterwards.
func (s *streamRepair) expandLastBlock(blocks []uint64) error {
	for _, number := range slices.Backward(blocks) {
		found, err := s.checkBlock(number, false)
		if err != nil || (found.Bytes > 0 && !found.compressed) {
			return err
		}
		if found.compressed {
			expanded, err := readBlock(s.dir, s.name, number)
			if err != nil {
				return err
			}
			return writeFile(filepath.Join(s.dir, blockFile(number)), expanded.intact)
		}
	}
	return nil
}

// restoreState writes the server's stateFile after a crash, so that it need not read the blocks. Only those without a
// valid summary are read here. It reports false if the stream has a hole, a deletion or damage.
func (s *streamRepair) restoreState(blocks []uint64) (bool, error) {
	var state streamState
	var summaries *group
	var empty []string
	for i, number := range blocks {
		if i == 0 || number/groupSize != blocks[i-1]/groupSize {
			summaries = s.folder.readGroup(s.name, number/groupSize)
		}
		block := summaries[number%groupSize]
		if s.checked[number] != nil || !block.describes(s.now[blockFile(number)]) {
			found, err := s.checkBlock(number, false)
			if err != nil {
				return false, err
			}
			block = &found.summary
		}
		if block.Bytes == 0 && !block.Irregular {
			empty = append(empty, blockFile(number)) // the server would remove it too
		} else if s.suspect || !state.add(number, block) {
			return false, nil
		}
	}
	// If the server remembers a later sequence than the blocks have, it must be left to skip those that were lost.
	if state.blockCount == 0 || readSavedState(s.dir).lastSequence > state.last.Sequence {
		return false, nil
	}
	if err := s.remove(empty...); err != nil {
		return false, err
	}
	return true, writeFile(filepath.Join(s.dir, stateFile), state.encode(s.name))
}

func readBlock(dir, stream string, number uint64) (*salvage, error) {
	content, err := readFile(filepath.Join(dir, blockFile(number)))
	if err != nil {
		return nil, err
	}
	return salvageBlock(content, blockHash(stream, number)), nil
}
