package backup

import (
	"bufio"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"hash"
	"io"

	"github.com/nats-io/nats.go/jetstream"
)

// A file has its first line, a compressed archive for each stream, the Manifest as JSON, and a trailer. The trailer
// has the Manifest's length, endMark, and the SHA-256 of every byte before the checksum itself.
const (
	fileFormat = 1
	// startMark is followed by fileFormat and a line break.
	startMark   = "ledgerhook backup "
	endMark     = "end of backup\n"
	lengthSize  = 4
	trailerSize = lengthSize + len(endMark) + sha256.Size
)

// A fileWriter writes the parts of a backup in order.
type fileWriter struct {
	// out keeps the first error of any write, and returns it from every later one.
	out      *bufio.Writer
	checksum hash.Hash
	offset   int64
	sections []Section
}

func newFileWriter(w io.Writer) *fileWriter {
	f := &fileWriter{out: bufio.NewWriterSize(w, 256<<10), checksum: sha256.New()}
	fmt.Fprintf(f, "%s%d\n", startMark, fileFormat)
	return f
}

func (f *fileWriter) Write(p []byte) (int, error) {
	f.checksum.Write(p)
	f.offset += int64(len(p))
	return f.out.Write(p)
}

// addSection writes one stream, whose last sequence is at least last. fill adds the messages in order.
func (f *fileWriter) addSection(config jetstream.StreamConfig, last uint64, fill func(*sectionWriter) error) error {
	messages, err := newMessageWriter(f)
	if err != nil {
		return err
	}
	w := &sectionWriter{messages: messages, section: Section{Config: config, Last: last, Offset: f.offset}}
	if err := fill(w); err != nil {
		return fmt.Errorf("copy %s: %w", config.Name, err)
	}
	if err := messages.close(); err != nil {
		return fmt.Errorf("copy %s: %w", config.Name, err)
	}
	if w.section.First == 0 {
		w.section.First = w.section.Last + 1
	}
	w.section.Length = f.offset - w.section.Offset
	f.sections = append(f.sections, w.section)
	return nil
}

// finish writes the manifest, with the sections that were added, and the trailer.
func (f *fileWriter) finish(manifest Manifest) error {
	manifest.Sections = f.sections
	text, err := json.Marshal(manifest)
	if err != nil {
		return fmt.Errorf("encode the manifest: %w", err)
	}
	text = binary.BigEndian.AppendUint32(text, uint32(len(text))) //nolint:gosec // a manifest has a few kilobytes
	_, err = f.Write(append(text, endMark...))
	if err == nil {
		_, err = f.out.Write(f.checksum.Sum(nil))
	}
	if err == nil {
		err = f.out.Flush()
	}
	if err != nil {
		return fmt.Errorf("save the manifest: %w", err)
	}
	return nil
}

// A sectionWriter writes one stream's messages, and keeps the figures of its Section.
type sectionWriter struct {
	messages *messageWriter
	section  Section
}

func (w *sectionWriter) add(m message) error {
	s := &w.section
	if s.First == 0 {
		s.First = m.sequence
	}
	if s.Messages == 0 {
		s.Oldest = m.stored.UTC()
	}
	s.Messages++
	s.Bytes += m.storedSize()
	s.Last, s.Largest = max(s.Last, m.sequence), max(s.Largest, m.size())
	return w.messages.write(m)
}

// startAt makes first the stream's first sequence. The messages that were added before stay in the file, and a
// reader skips them.
func (w *sectionWriter) startAt(first uint64) {
	w.section = Section{Config: w.section.Config, First: first, Last: w.section.Last, Offset: w.section.Offset}
}
