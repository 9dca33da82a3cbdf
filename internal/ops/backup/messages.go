package backup

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"time"

	"github.com/klauspost/compress/zstd"
	"github.com/nats-io/nats-server/v2/server/archive"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

const (
	// maxMessage is the largest max_payload that a NATS server accepts without a warning.
	maxMessage = 64 << 20
	// window is how far back the compression looks. It bounds the memory that reading a file takes.
	window = 4 << 20
)

// A message is a stream's message with its headers serialized, as NATS stores it.
type message struct {
	subject  string
	sequence uint64
	stored   time.Time
	header   []byte
	data     []byte
}

func newMessage(msg *store.Message) message {
	m := message{subject: msg.Subject, sequence: msg.Sequence, stored: msg.Time, data: msg.Data}
	if len(msg.Header) == 0 {
		return m
	}
	m.header = []byte("NATS/1.0\r\n")
	for _, name := range slices.Sorted(maps.Keys(msg.Header)) {
		for _, value := range msg.Header[name] {
			m.header = fmt.Appendf(m.header, "%s: %s\r\n", name, value)
		}
	}
	m.header = append(m.header, "\r\n"...)
	return m
}

func (m message) size() int64 { return int64(len(m.header) + len(m.data)) }

// storedSize is what the message counts towards its stream's max_bytes.
func (m message) storedSize() int64 {
	const recordOverhead, headerOverhead = 30, 4
	size := recordOverhead + int64(len(m.subject)) + m.size()
	if len(m.header) > 0 {
		size += headerOverhead
	}
	return size
}

func (m message) writeTo(w *archive.Writer) error {
	err := w.WriteHeader(&archive.Header{
		Name: m.subject, Sequence: m.sequence, Timestamp: m.stored.UnixNano(),
		HeaderSize: int64(len(m.header)), PayloadSize: int64(len(m.data)),
	})
	if err == nil {
		_, err = w.Write(m.header)
	}
	if err == nil {
		_, err = w.Write(m.data)
	}
	return err
}

// A messageWriter writes messages as one compressed archive.
type messageWriter struct {
	compressor *zstd.Encoder
	entries    *archive.Writer
}

func newMessageWriter(w io.Writer) (*messageWriter, error) {
	compressor, err := zstd.NewWriter(w, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(window))
	if err != nil {
		return nil, fmt.Errorf("set up compression: %w", err)
	}
	return &messageWriter{compressor: compressor, entries: archive.NewWriter(compressor)}, nil
}

func (w *messageWriter) write(m message) error {
	if err := m.writeTo(w.entries); err != nil {
		return fmt.Errorf("save a message: %w", err)
	}
	return nil
}

func (w *messageWriter) close() error {
	if err := w.compressor.Close(); err != nil {
		return fmt.Errorf("save the last messages: %w", err)
	}
	return nil
}

// readMessages calls visit with each message that a messageWriter wrote. The message's slices are valid only
// during the call.
func readMessages(r io.Reader, visit func(message) error) error {
	decompressor, err := zstd.NewReader(r, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(window))
	if err != nil {
		return fmt.Errorf("set up decompression: %w", err)
	}
	defer decompressor.Close()
	entries := archive.NewReader(decompressor)
	var buffer []byte
	for {
		entry, err := entries.Next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return fmt.Errorf("read a saved message: %w", err)
		}
		size := entry.HeaderSize + entry.PayloadSize
		if size > maxMessage {
			return fmt.Errorf("the saved message %d claims to have %d bytes", entry.Sequence, size)
		}
		buffer = slices.Grow(buffer[:0], int(size))[:size]
		if _, err := io.ReadFull(entries, buffer); err != nil {
			return fmt.Errorf("read the saved message %d: %w", entry.Sequence, err)
		}
		err = visit(message{
			subject: entry.Name, sequence: entry.Sequence, stored: time.Unix(0, entry.Timestamp).UTC(),
			header: buffer[:entry.HeaderSize], data: buffer[entry.HeaderSize:],
		})
		if err != nil {
			return err
		}
	}
}
