package outbound

import (
	"bufio"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// maxUnframedWait is how long a body is read when its headers were too flawed to say where it ends.
	maxUnframedWait = time.Second
	// maxFarewellWait is how long a failed write waits for what the receiver sent before it hung up to be read.
	maxFarewellWait = 250 * time.Millisecond
)

// An http1Conn stands between net/http and a receiver that speaks HTTP/1. net/http refuses a whole response for
// one flawed header, so http1Conn gives it each response's head in a repaired form.
//
// It also withholds bytes that no request has asked for, so that they are not taken for the next request's response.
// It does not know where a chunked body ends, so exchange.gotResponse deals with what follows one.
type http1Conn struct {
	net.Conn
	// awaiting is the exchange whose response comes next. It is set before the request is written.
	awaiting atomic.Pointer[exchange]
	closed   chan struct{}
	closing  sync.Once

	// Only net/http's one reading goroutine uses the other fields.
	in *bufio.Reader
	// unread is the part of the repaired head that net/http has not read. It is usually a part of buffer.
	unread []byte
	buffer [512]byte
	// bodyLeft is how many bytes of the body are still to come, or unknownLength.
	bodyLeft int64
}

func newHTTP1Conn(conn net.Conn) *http1Conn {
	return &http1Conn{Conn: conn, closed: make(chan struct{}), in: bufio.NewReaderSize(conn, maxHeaderLine)}
}

// Write holds an error back. A receiver may respond 413 or send a TLS alert and hang up without reading the request,
// and net/http would report "broken pipe" in place of that.
func (c *http1Conn) Write(p []byte) (int, error) {
	n, err := c.Conn.Write(p)
	if err != nil {
		select {
		case <-c.closed:
		case <-time.After(maxFarewellWait):
		}
	}
	return n, err
}

func (c *http1Conn) Close() error {
	c.closing.Do(func() { close(c.closed) })
	return c.Conn.Close()
}

func (c *http1Conn) Read(p []byte) (int, error) {
	if len(c.unread) == 0 {
		// net/http also reads while the connection is idle, so what the bytes are is known only once they have come.
		if _, err := c.in.Peek(1); err != nil {
			return 0, err
		}
		x := c.awaiting.Swap(nil)
		if x == nil {
			return c.readBody(p)
		}
		if err := c.readHead(x); err != nil {
			return 0, err
		}
	}
	n := copy(p, c.unread)
	c.unread = c.unread[n:]
	if len(c.unread) == 0 {
		c.unread = nil
	}
	return n, nil
}

func (c *http1Conn) readHead(x *exchange) error {
	h := head{in: c.in, text: c.buffer[:0]}
	err := h.read()
	x.responded.Store(h.status != 0)
	x.brokeOff.Store(h.brokeOff || h.droppedBody)
	if err != nil {
		return err
	}
	c.unread, c.bodyLeft = h.text, h.length
	if (h.flawedLength || h.flawedCoding) && h.length == unknownLength && !h.chunked {
		_ = c.SetReadDeadline(time.Now().Add(maxUnframedWait)) // it fails only if the connection is closed
	}
	return nil
}

func (c *http1Conn) readBody(p []byte) (int, error) {
	switch c.bodyLeft {
	case unknownLength:
		return c.in.Read(p)
	case 0:
		return 0, io.EOF // net/http then drops the connection
	}
	n, err := c.in.Read(p[:min(int64(len(p)), c.bodyLeft)])
	c.bodyLeft -= int64(n)
	return n, err
}
