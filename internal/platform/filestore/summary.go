package filestore

import (
	"bytes"
	"fmt"
	"hash"
	"path/filepath"
)

// A summary is what the server must know of a block to start without reading it.
type summary struct {
	// Size and Modified identify the file that was read.
	Size     int64 `json:"size"`
	Modified int64 `json:"modified"`
	// Irregular is set unless the block is intact, and has only messages whose sequences follow one another. The fields
	// below are then of no use.
	Irregular bool `json:"irregular,omitzero"`

	// Bytes is the size of the records before compression.
	Bytes int64    `json:"bytes"`
	First position `json:"first"`
	Last  position `json:"last"`
	// Subjects counts the messages of each subject.
	Subjects []subjectCount `json:"subjects"`
	// Checksum is that of the last record.
	Checksum []byte `json:"checksum"`
}

type position struct {
	Sequence uint64 `json:"seq"`
	Time     int64  `json:"time"`
}

// A subjectCount has the subject as bytes, because JSON would change one that is not valid UTF-8.
type subjectCount struct {
	Subject []byte `json:"s"`
	Count   uint64 `json:"n"`
}

func (s *summary) describes(file fileState) bool {
	return s != nil && s.Size == file.Size && s.Modified == file.Modified
}

// A blockReader reads the blocks of one stream without repairing them. It reuses its buffer.
type blockReader struct {
	dir, stream string
	buffer      []byte
}

// An inspection is what a blockReader has found.
type inspection struct {
	summary
	// rest is the content from the first record on that is not intact. It is valid until the next block is read.
	rest []byte
	// compressed is set if the file is compressed, and can be expanded.
	compressed bool
}

// inspect verifies every record of a block. It leaves Size and Modified to the caller.
func (b *blockReader) inspect(number uint64) (*inspection, error) {
	content, err := readFile(filepath.Join(b.dir, blockFile(number)))
	if err != nil {
		return nil, err
	}
	found := &inspection{rest: content}
	records, ok := expand(b.buffer, content)
	if ok {
		b.buffer, found.rest, found.compressed = records, records, true
	}
	found.readRecords(blockHash(b.stream, number), isSummarized(b.stream))
	return found, nil
}

func (found *inspection) readRecords(h hash.Hash64, countSubjects bool) {
	places := map[string]int{}
	var last record
	for r := recordAt(found.rest, h); r != nil && !r.fixBoundary(); r = recordAt(found.rest, h) {
		at := position{Sequence: r.sequence(), Time: r.time()}
		if last == nil {
			found.First = at
		}
		found.Irregular = found.Irregular || !r.isMessage() || (last != nil && at.Sequence != found.Last.Sequence+1)
		if countSubjects {
			found.count(r[fixedSize:r.subjectEnd()], places)
		}
		found.Last, found.Bytes = at, found.Bytes+int64(len(r))
		last, found.rest = r, found.rest[len(r):]
	}
	found.Irregular = found.Irregular || len(found.rest) > 0
	if last != nil {
		found.Checksum = bytes.Clone(last[last.checksumStart():])
	}
}

// count adds a message of a subject. places has the index of each subject in Subjects.
func (s *summary) count(subject []byte, places map[string]int) {
	place, known := places[string(subject)]
	if !known {
		place = len(s.Subjects)
		places[string(subject)] = place
		s.Subjects = append(s.Subjects, subjectCount{Subject: bytes.Clone(subject)})
	}
	s.Subjects[place].Count++
}

func blockHash(stream string, number uint64) hash.Hash64 {
	return newHash(fmt.Sprint(stream, "-", number))
}
