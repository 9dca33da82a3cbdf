package groupcommit

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
)

const (
	bufferSize = 64 << 10
	lineEnd    = "\r\n"
)

// A message is what a client published. header is nil, or the whole block from "NATS/1.0" to its blank line.
type message struct {
	subject, reply string
	header, body   []byte
}

func (m message) size() int { return len(m.subject) + len(m.reply) + len(m.header) + len(m.body) }

// A wire speaks the NATS client protocol. The usual client library is not used, because it parses headers into a
// map and writes them out again, which reorders them and drops those that it cannot read.
//
// One goroutine may read while another writes.
type wire struct {
	in  *bufio.Reader
	out *bufio.Writer
}

// A frame is one thing that the server has sent. Its kind is the protocol's word for it, such as PING or HMSG.
type frame struct {
	kind string
	message
}

func newWire(conn net.Conn) *wire {
	return &wire{in: bufio.NewReaderSize(conn, bufferSize), out: bufio.NewWriterSize(conn, bufferSize)}
}

// open logs in and subscribes, and returns once the server has done both.
func (w *wire) open(user, password string, subjects ...string) error {
	if _, err := w.read(); err != nil { // the server speaks first
		return err
	}
	login, err := json.Marshal(struct { //nolint:gosec // the password goes to a server in this process
		Name         string `json:"name"`
		User         string `json:"user,omitempty"`
		Password     string `json:"pass,omitempty"`
		Verbose      bool   `json:"verbose"`
		Pedantic     bool   `json:"pedantic"`
		Headers      bool   `json:"headers"`
		NoResponders bool   `json:"no_responders"`
	}{Name: "ledgerhook group commit", User: user, Password: password, Headers: true, NoResponders: true})
	if err != nil {
		return err
	}
	w.line("CONNECT " + string(login))
	for id, subject := range subjects {
		w.line(fmt.Sprint("SUB ", subject, " ", id))
	}
	w.line("PING")
	if err := w.flush(); err != nil {
		return err
	}
	for {
		if f, err := w.read(); err != nil || f.kind == "PONG" {
			return err
		}
	}
}

func (w *wire) read() (frame, error) {
	line, err := w.in.ReadString('\n')
	if err != nil {
		return frame{}, err
	}
	kind, rest, _ := strings.Cut(strings.TrimSuffix(line, lineEnd), " ")
	switch kind {
	case "-ERR":
		return frame{}, fmt.Errorf("the server says %s", rest)
	case "MSG", "HMSG":
		msg, err := w.readMessage(strings.Split(rest, " "), kind == "HMSG")
		return frame{kind: kind, message: msg}, err
	default:
		return frame{kind: kind}, nil
	}
}

// readMessage reads the content of a message whose first line had the given words: its subject, the subscription's
// id, perhaps a reply subject, the size of its header if it has one, and its whole size.
func (w *wire) readMessage(words []string, hasHeader bool) (message, error) {
	named := len(words) - 1
	if hasHeader {
		named--
	}
	if named != 2 && named != 3 {
		return message{}, fmt.Errorf("cannot read the line %q", words)
	}
	headerSize, headerErr := strconv.Atoi(words[named])
	size, err := strconv.Atoi(words[len(words)-1])
	if headerErr != nil || err != nil || headerSize < 0 || headerSize > size {
		return message{}, fmt.Errorf("cannot read the sizes in the line %q", words)
	}
	content := make([]byte, size+len(lineEnd))
	if _, err := io.ReadFull(w.in, content); err != nil {
		return message{}, err
	}
	msg := message{subject: words[0], body: content[:size]}
	if hasHeader {
		msg.header, msg.body = content[:headerSize], content[headerSize:size]
	}
	if named == 3 {
		msg.reply = words[2]
	}
	return msg, nil
}

// publish, like line, only fills the buffer. The buffer keeps its first error, which flush returns.
func (w *wire) publish(m message) {
	text := w.out.AvailableBuffer()
	if m.header != nil {
		text = append(text, 'H')
	}
	text = append(append(append(text, "PUB "...), m.subject...), ' ')
	if m.reply != "" {
		text = append(append(text, m.reply...), ' ')
	}
	if m.header != nil {
		text = append(strconv.AppendInt(text, int64(len(m.header)), 10), ' ')
	}
	text = append(strconv.AppendInt(text, int64(len(m.header)+len(m.body)), 10), lineEnd...)
	_, _ = w.out.Write(text)
	_, _ = w.out.Write(m.header)
	_, _ = w.out.Write(m.body)
	w.line("")
}

func (w *wire) line(text string) {
	_, _ = w.out.WriteString(text)
	_, _ = w.out.WriteString(lineEnd)
}

func (w *wire) flush() error { return w.out.Flush() }

const (
	headerStart = "NATS/1.0" + lineEnd
	emptyHeader = headerStart + lineEnd
)

// isPlain reports whether the header is well formed, and asks nothing of the server that depends on the message
// being stored alone.
func isPlain(header []byte) bool {
	if header == nil {
		return true
	}
	lines, isFramed := bytes.CutPrefix(header, []byte(headerStart))
	for isFramed {
		var line []byte
		line, lines, isFramed = bytes.Cut(lines, []byte(lineEnd))
		if len(line) == 0 {
			return isFramed && len(lines) == 0
		}
		name, _, hasValue := bytes.Cut(line, []byte(":"))
		isServers := len(name) >= 5 && bytes.EqualFold(name[:5], []byte("nats-"))
		if !hasValue || (isServers && string(name) != "Nats-Msg-Id" && string(name) != "Nats-Expected-Stream") {
			return false
		}
	}
	return false
}

// These values of Nats-Batch-Commit end a batch with the message that carries them, or without it.
const (
	commitWith    = "1"
	commitWithout = "eob"
)

// inBatch returns a plain header with the lines added that make its message number n, from 1, of an atomic batch.
func inBatch(header []byte, batch string, n int, commit string) []byte {
	if header == nil {
		header = []byte(emptyHeader)
	}
	added := append(make([]byte, 0, len(header)+96), header[:len(header)-len(lineEnd)]...)
	added = append(append(added, "Nats-Batch-Id: "...), batch...)
	added = strconv.AppendInt(append(added, lineEnd+"Nats-Batch-Sequence: "...), int64(n), 10)
	if commit != "" {
		added = append(append(added, lineEnd+"Nats-Batch-Commit: "...), commit...)
	}
	return append(added, lineEnd+lineEnd...)
}
