package filestore

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"maps"
	"path/filepath"
	"slices"

	"github.com/nats-io/nats-server/v2/server"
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
			if isOdd(c.Subject) {
				return false
			}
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

// isOdd reports whether a subject is one that the server stores, but takes for damage when it finds it in a stateFile.
// The server then reads every block. ContainsAny takes bytes that are not UTF-8 for the replacement character.
func isOdd(subject []byte) bool {
	return bytes.ContainsAny(subject, "\x00\uFFFD") || !server.IsValidSubject(string(subject))
}

// A savedState is what Repair needs of a stream's stateFile. It is zero if there is no such file.
type savedState struct {
	lastSequence  uint64
	hasOddSubject bool
}

func readSavedState(dir string) (saved savedState) {
	content, _ := readFile(filepath.Join(dir, stateFile))
	rest, ok := bytes.CutPrefix(content, []byte(stateHeader))
	// read takes count numbers and returns the last, or 0 once the file has proved too short.
	read := func(count int) (last uint64) {
		for range count {
			var n int
			last, n = binary.Uvarint(rest)
			if !ok || n <= 0 {
				ok = false
				return 0
			}
			rest = rest[n:]
		}
		return last
	}
	saved.lastSequence = read(5) // it comes after the messages, the bytes, and the first sequence and time
	for subjects := read(2); subjects > 0 && ok && !saved.hasOddSubject; subjects-- {
		length := min(read(1), uint64(len(rest)))
		saved.hasOddSubject, rest = isOdd(rest[:length]), rest[length:]
		read(3) // the subject's messages, and its first and last block
	}
	return saved
}

func readConfig(dir, stream string) (config jetstream.StreamConfig, ok bool) {
	meta, ok := readMeta(dir, stream)
	ok = ok && json.Unmarshal(meta, &config) == nil
	return config, ok
}

// hasSimpleSettings reports whether the server keeps no state for the stream that a streamState lacks.
func hasSimpleSettings(dir, stream string) bool {
	config, ok := readConfig(dir, stream)
	return ok && !config.AllowMsgTTL && !config.AllowMsgSchedules && len(config.Sources) == 0
}
