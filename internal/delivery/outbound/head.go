package outbound

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"

	"golang.org/x/net/http/httpguts"
)

const (
	// maxHead bounds the bytes that are read of a response's headers, those of 1xx responses included.
	maxHead = 1 << 20
	// maxKeptHead bounds those that are kept. The headers that Ledgerhook acts on may take twice as much.
	maxKeptHead = 32 << 10
	// maxHeaderLine is the longest line whose value is kept.
	maxHeaderLine = 4 << 10

	unknownLength = -1
)

var (
	errNotHTTP      = errors.New("the response is not HTTP; check the URL's scheme and port")
	errHeadTooLarge = errors.New("the response has more than 1 MiB of headers")
)

// A retractedError is a success with another status line among its headers. Python's http.server, for one, sends that
// when a handler fails after it has chosen its status.
type retractedError struct{ first, later int }

func (e retractedError) Error() string {
	return fmt.Sprintf("the response has two status lines, %d and then %d", e.first, e.later)
}

// A head reads the status line and headers of one HTTP/1 response as tolerantly as curl does, and writes them in a
// form that net/http accepts. It never changes the status. If it is in doubt about where the response ends, it adds
// "Connection: close", so that the doubt cannot reach the next response.
type head struct {
	in *bufio.Reader
	// size counts the bytes that have been read, and midLine is set while the end of a long line has not been.
	size    int
	midLine bool

	// text is the repaired head, and status is 0 until a status line has been read.
	text   []byte
	status int
	// length is that of the body, or unknownLength.
	length  int64
	chunked bool
	// flawedLength and flawedCoding are set if Content-Length and Transfer-Encoding cannot be taken as they are.
	flawedLength, flawedCoding bool
	// brokeOff is set if the connection ended before the empty line.
	brokeOff bool
	// droppedBody is set if a line that is not a header looks like the start of a JSON body.
	droppedBody bool
	// foldable is set if the last line is in text, so that a continuation line can be added to it.
	foldable bool
}

// read skips 1xx responses, and reads the final one's head.
func (h *head) read() error {
	for {
		if err := h.readStatus(); err != nil {
			return err
		}
		if err := h.readHeaders(); err != nil {
			return err
		}
		if h.status >= http.StatusOK || h.status == http.StatusSwitchingProtocols {
			h.finish()
			return nil
		}
	}
}

// line returns the next line without its line ending. It is valid until the next call. Of a line that is longer
// than maxHeaderLine it returns the start, and sets midLine.
func (h *head) line() ([]byte, error) {
	for {
		isRest := h.midLine
		line, err := h.in.ReadSlice('\n')
		h.size += len(line)
		h.midLine = errors.Is(err, bufio.ErrBufferFull)
		switch {
		case h.size > maxHead:
			return nil, errHeadTooLarge
		case err != nil && !h.midLine:
			return nil, err
		case !isRest:
			return bytes.TrimRight(line, "\r\n"), nil
		}
	}
}

func (h *head) readStatus() error {
	var line []byte
	for len(line) == 0 {
		// The start decides, because a server of another protocol may never send a line break.
		if start, err := h.in.Peek(1); err == nil && !h.midLine && bytes.IndexByte([]byte("Hh \t\r\n\xEF"), start[0]) < 0 {
			return errNotHTTP
		}
		next, err := h.line()
		if err != nil {
			return err
		}
		line = trimBlanks(bytes.TrimPrefix(next, []byte("\uFEFF")))
	}
	version, status := parseStatusLine(line)
	if status == 0 {
		return errNotHTTP
	}
	*h = head{in: h.in, size: h.size, midLine: h.midLine, status: status, length: unknownLength, text: h.text[:0]}
	h.text = append(strconv.AppendInt(append(h.text, version...), int64(status), 10), "\r\n"...)
	return nil
}

// parseStatusLine returns the version as it is to be written, and the status, which is 0 for any other kind of line.
func parseStatusLine(line []byte) (version string, status int) {
	if len(line) < len("HTTP/") || !equalFold(line[:len("HTTP/")], "HTTP/") {
		return "", 0
	}
	space := bytes.IndexAny(line, " \t")
	if space < len("HTTP/1") {
		return "", 0
	}
	rest := trimBlanks(line[space:])
	digits := rest[:len(rest)-len(bytes.TrimLeft(rest, "0123456789"))]
	if len(digits) != 3 || digits[0] == '0' {
		return "", 0
	}
	status, _ = strconv.Atoi(string(digits))
	if string(line[len("HTTP/"):space]) == "1.0" {
		return "HTTP/1.0 ", status
	}
	return "HTTP/1.1 ", status
}

func (h *head) readHeaders() error {
	for {
		line, err := h.line()
		_, later := parseStatusLine(trimBlanks(line))
		switch {
		case errors.Is(err, io.EOF) && h.status >= http.StatusOK:
			h.brokeOff = true
			return nil
		case err != nil:
			return err
		case len(line) == 0:
			return nil
		case h.status/100 == 2 && later >= http.StatusMultipleChoices:
			return retractedError{first: h.status, later: later}
		case (line[0] == ' ' || line[0] == '\t') && h.foldable:
			if len(h.text) < maxKeptHead && !h.midLine {
				h.text = append(h.text[:len(h.text)-len("\r\n")], ' ')
				h.appendValue(trimBlanks(line))
			}
		default:
			h.readHeader(line)
		}
	}
}

func (h *head) readHeader(line []byte) {
	name, value, isHeader := bytes.Cut(line, []byte(":"))
	name, value = trimBlanks(name), trimBlanks(value)
	if h.midLine {
		value = []byte("[too long]") // its start could be a part of a secret, which redaction would not recognize
	}
	h.foldable = false
	switch {
	case !isHeader || !isToken(name):
		h.droppedBody = h.droppedBody || bytes.HasPrefix(name, []byte("{"))
	case equalFold(name, "Trailer"):
	case equalFold(name, "Content-Length"):
		h.readLength(value)
	case equalFold(name, "Transfer-Encoding"):
		h.readCodings(value)
	case len(h.text) < maxKeptHead || (len(h.text) < 2*maxKeptHead && isActedOn(name)):
		h.text = append(append(h.text, name...), ": "...)
		h.appendValue(value)
		h.foldable = true
	}
}

// appendValue ends the current line of text with a value, in which it replaces control characters by spaces.
func (h *head) appendValue(value []byte) {
	start := len(h.text)
	h.text = append(h.text, value...)
	for i, b := range value {
		if b < ' ' || b == 0x7F {
			h.text[start+i] = ' '
		}
	}
	h.text = append(h.text, "\r\n"...)
}

func (h *head) readLength(value []byte) {
	for part := range bytes.SplitSeq(value, []byte(",")) {
		length, err := strconv.ParseInt(string(trimBlanks(part)), 10, 64)
		if err != nil || length < 0 || h.flawedLength || (h.length != unknownLength && h.length != length) {
			h.length, h.flawedLength = unknownLength, true
			return
		}
		h.length = length
	}
}

func (h *head) readCodings(value []byte) {
	for part := range bytes.SplitSeq(value, []byte(",")) {
		coding := trimBlanks(part)
		if equalFold(coding, "chunked") {
			h.flawedCoding = h.flawedCoding || h.chunked
			h.chunked = true
			continue
		}
		h.flawedCoding = true
		if isToken(coding) && !equalFold(coding, "identity") && len(h.text) < 2*maxKeptHead {
			h.text = append(h.text, "Content-Encoding: "...)
			h.appendValue(coding)
		}
	}
}

// finish writes the one header that says where the body ends, and the empty line.
func (h *head) finish() {
	closes := h.flawedLength || h.flawedCoding
	switch {
	case h.brokeOff || h.status == http.StatusNoContent || h.status == http.StatusNotModified:
		// Such a response has no body, but a server that announces one will send it.
		closes = closes || h.brokeOff || h.chunked || h.length > 0
		h.length, h.chunked = 0, false
	case h.chunked:
		closes = closes || h.length != unknownLength || bytes.HasPrefix(h.text, []byte("HTTP/1.0"))
		h.length = unknownLength
		copy(h.text, "HTTP/1.1") // net/http ignores chunking in HTTP/1.0
		h.text = append(h.text, "Transfer-Encoding: chunked\r\n"...)
	case h.length != unknownLength:
		h.text = append(strconv.AppendInt(append(h.text, "Content-Length: "...), h.length, 10), "\r\n"...)
	}
	if closes || (h.length != unknownLength && int64(h.in.Buffered()) > h.length) {
		h.text = append(h.text, "Connection: close\r\n"...)
	}
	h.text = append(h.text, "\r\n"...)
}

func isActedOn(name []byte) bool {
	return equalFold(name, "Retry-After") || equalFold(name, "Location") || equalFold(name, "Connection") ||
		equalFold(name, "Content-Type") || equalFold(name, "Content-Encoding")
}

func isToken(text []byte) bool {
	for _, b := range text {
		if !httpguts.IsTokenRune(rune(b)) {
			return false
		}
	}
	return len(text) > 0
}

func equalFold(text []byte, name string) bool {
	return len(text) == len(name) && bytes.EqualFold(text, []byte(name))
}

func trimBlanks(text []byte) []byte { return bytes.Trim(text, " \t") }
