package feed

import (
	"bufio"
	"bytes"
	"container/heap"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
)

const (
	// idsInMemory is how many ids a statement sorts at a time, which is 4 MiB of them.
	idsInMemory = 1 << 18
	idPrefix    = "msg_"
)

// A packedID is a webhook-id without its prefix, decoded from hex. Packed ids sort as their texts do.
type packedID [16]byte

func compareIDs(a, b packedID) int { return bytes.Compare(a[:], b[:]) }

// An idSet gives the count and the digest of distinct webhook-ids. Whenever its memory is full, it writes the ids to a
// temporary file as one sorted run, and in the end it merges the runs.
type idSet struct {
	dir      string
	capacity int
	pending  []packedID
	// file is nil until the first run is written. written is its size.
	file    *os.File
	written int64
	runs    []*io.SectionReader
}

func newIDSet(dir string, capacity int) *idSet { return &idSet{dir: dir, capacity: capacity} }

func (s *idSet) add(webhookID string) error {
	digits, hasPrefix := strings.CutPrefix(webhookID, idPrefix)
	decoded, err := hex.DecodeString(digits)
	if err != nil || !hasPrefix || len(decoded) != len(packedID{}) {
		return fmt.Errorf("%q is not a webhook-id", webhookID)
	}
	s.pending = append(s.pending, packedID(decoded))
	if len(s.pending) < s.capacity {
		return nil
	}
	if err := s.spill(); err != nil {
		return fmt.Errorf("write the ids of a statement to a temporary file: %w", err)
	}
	return nil
}

func (s *idSet) spill() (err error) {
	if s.file == nil {
		if s.file, err = os.CreateTemp(s.dir, "statement-"); err != nil {
			return err
		}
		_ = os.Remove(s.file.Name()) // where an open file can be removed, a crash then leaves nothing behind
	}
	size, err := s.file.Write(s.takeSorted())
	s.runs = append(s.runs, io.NewSectionReader(s.file, s.written, int64(size)))
	s.written += int64(size)
	return err
}

func (s *idSet) takeSorted() []byte {
	slices.SortFunc(s.pending, compareIDs)
	sorted := make([]byte, 0, len(s.pending)*len(packedID{}))
	for i := range s.pending {
		sorted = append(sorted, s.pending[i][:]...)
	}
	s.pending = s.pending[:0]
	return sorted
}

// sum returns the count and the hex digest. It can be called once.
func (s *idSet) sum() (count uint64, digest string, err error) {
	var open runHeap
	err = open.start(bytes.NewReader(s.takeSorted()))
	for _, run := range s.runs {
		err = errors.Join(err, open.start(bufio.NewReader(run)))
	}
	hash, line := sha256.New(), []byte(idPrefix)
	var previous packedID
	for err == nil && len(open) > 0 {
		if lowest := open[0].id; count == 0 || lowest != previous {
			line = append(hex.AppendEncode(line[:len(idPrefix)], lowest[:]), '\n')
			hash.Write(line)
			count, previous = count+1, lowest
		}
		err = open.advance()
	}
	if err != nil {
		return 0, "", fmt.Errorf("read the ids of a statement from a temporary file: %w", err)
	}
	return count, hex.EncodeToString(hash.Sum(nil)), nil
}

func (s *idSet) close() {
	if s.file != nil {
		_ = s.file.Close() // nothing in it is needed
		_ = os.Remove(s.file.Name())
	}
}

// A run is a reader of sorted ids, with the one that it has just given.
type run struct {
	reader io.Reader
	id     packedID
}

// A runHeap has the run with the lowest id on top.
type runHeap []*run

func (h runHeap) Len() int           { return len(h) }
func (h runHeap) Less(i, j int) bool { return compareIDs(h[i].id, h[j].id) < 0 }
func (h runHeap) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *runHeap) Push(x any)        { *h = append(*h, x.(*run)) }
func (h *runHeap) Pop() any {
	*h = (*h)[:len(*h)-1]
	return nil
}

// start adds a run, unless it is empty.
func (h *runHeap) start(reader io.Reader) error {
	r := &run{reader: reader}
	_, err := io.ReadFull(reader, r.id[:])
	if errors.Is(err, io.EOF) {
		return nil
	}
	heap.Push(h, r)
	return err
}

// advance replaces the lowest id with the next one of its run.
func (h *runHeap) advance() error {
	top := (*h)[0]
	_, err := io.ReadFull(top.reader, top.id[:])
	if errors.Is(err, io.EOF) {
		heap.Pop(h)
		return nil
	}
	heap.Fix(h, 0)
	return err
}
