package filestore

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"maps"
	"path/filepath"
	"slices"

	"github.com/nats-io/nats.go/jetstream"
)

// The server keeps a stream's state in stateFile, which is out of date after a crash. It then reads every block to
// build the state again, which takes as long as the stream is large. This file builds the same state from the blocks'
// summaries. A test compares the result with the server's own file, so a new server cannot change the format unnoticed.

// stateHeader is the file's magic number and version.
const stateHeader = "\x0b\x04"

// A streamState is the state of a stream whose blocks are regular and follow one another.
type streamState struct {
	first, last position
	bytes       int64
	subjects    map[string]*subjectState
	// blocks has the encoded entry of each block.
	blocks     []byte
	blockCount uint64
	lastBlock  uint64
	checksum   []byte
}

type subjectState struct{ count, firstBlock, lastBlock uint64 }

// add takes the next block, and reports false if the stream is not so simple.
func (s *streamState) add(number uint64, b *summary) bool {
	if b.Irregular || b.Bytes == 0 || (s.blockCount > 0 && b.First.Sequence != s.last.Sequence+1) {
		return false
	}
	if s.blockCount == 0 {
		s.first, s.subjects = b.First, map[string]*subjectState{}
	}
	s.last, s.lastBlock, s.checksum = b.Last, number, b.Checksum
	s.bytes += b.Bytes
	s.blockCount++
	for _, c := range b.Subjects {
		subject := s.subjects[string(c.Subject)]
		if subject == nil {
			subject = &subjectState{firstBlock: number}
			s.subjects[string(c.Subject)] = subject
		}
		subject.count, subject.lastBlock = subject.count+c.Count, number
	}
	s.blocks = appendNumbers(s.blocks, number, uint64(b.Bytes)) //nolint:gosec // it is positive
	s.blocks = appendPosition(appendPosition(s.blocks, b.First, s.first.Time), b.Last, s.first.Time)
	s.blocks = appendNumbers(s.blocks, 0, 0, 0) // no message is deleted, has a TTL or is a schedule
	return true
}

func (s *streamState) encode(stream string) []byte {
	out := appendNumbers([]byte(stateHeader), s.last.Sequence-s.first.Sequence+1, uint64(s.bytes)) //nolint:gosec // it is positive
	out = appendPosition(appendPosition(out, s.first, 0), s.last, 0)
	out = appendNumbers(out, uint64(len(s.subjects)))
	for _, name := range slices.Sorted(maps.Keys(s.subjects)) {
		subject := s.subjects[name]
		out = append(appendNumbers(out, uint64(len(name))), name...)
		out = appendNumbers(out, subject.count, subject.firstBlock, subject.lastBlock)
	}
	out = append(appendNumbers(out, s.blockCount), s.blocks...)
	out = append(appendNumbers(out, s.lastBlock), s.checksum...)
	h := newHash(stream)
	h.Write(out)
	return h.Sum(out)
}

func appendNumbers(out []byte, numbers ...uint64) []byte {
	for _, n := range numbers {
		out = binary.AppendUvarint(out, n)
	}
	return out
}

func appendPosition(out []byte, p position, baseTime int64) []byte {
	return binary.AppendVarint(binary.AppendUvarint(out, p.Sequence), p.Time-baseTime)
}

// savedLastSequence returns the last sequence in a stream's stateFile, or 0.
func savedLastSequence(dir string) (last uint64) {
	content, _ := readFile(filepath.Join(dir, stateFile))
	rest, ok := bytes.CutPrefix(content, []byte(stateHeader))
	// It comes after the messages, the bytes, and the first sequence and time.
	for range 5 {
		var n int
		last, n = binary.Uvarint(rest)
		if !ok || n <= 0 {
			return 0
		}
		rest = rest[n:]
	}
	return last
}

// hasSimpleSettings reports whether the server keeps no state for the stream that a streamState lacks.
func hasSimpleSettings(dir, stream string) bool {
	meta, ok := readMeta(dir, stream)
	var config jetstream.StreamConfig
	return ok && json.Unmarshal(meta, &config) == nil && !config.AllowMsgTTL && !config.AllowMsgSchedules && len(config.Sources) == 0
}
