// Package connections bounds the open connections of an HTTP server, in a way that lets no caller keep others out by
// holding connections open.
//
// At the limit, a new connection takes the place of the one that has been unused for longest, and every response
// closes its connection, so that busy callers take turns too. A connection counts as unused unless its request has
// been passed to Keep. So one that sends nothing, or sends slowly without a key, gives way.
package connections

import (
	"container/list"
	"context"
	"net"
	"net/http"
	"sync"
	"time"
)

// grace is how long a connection is left alone after it has been opened or used, so that it can send its request or
// read the end of its response.
const grace = 100 * time.Millisecond

// A Listener has at most a given number of open connections, and one more that waits for a place.
type Listener struct {
	*net.TCPListener
	limit int
	// changed wakes Accept when a connection has been closed or has become unused.
	changed chan struct{}
	closed  chan struct{}
	close   sync.Once

	mu      sync.Mutex
	open    int
	crowded bool
	// unused has the connections that may be closed, the longest unused first.
	unused list.List
}

// Limit returns a Listener that takes ownership of listener. Its server's handler must be wrapped by Handler.
func Limit(listener *net.TCPListener, limit int) *Listener {
	return &Listener{TCPListener: listener, limit: limit, changed: make(chan struct{}, 1), closed: make(chan struct{})}
}

// Accept implements net.Listener. One goroutine calls it at a time.
func (l *Listener) Accept() (net.Conn, error) {
	tcp, err := l.AcceptTCP()
	if err != nil {
		return nil, err
	}
	c := &conn{TCPConn: tcp, listener: l}
	for {
		placed, oldest, wait := l.place(c)
		if placed {
			return c, nil
		}
		if oldest != nil {
			_ = oldest.Close() // its place is free even if that fails
			continue
		}
		select {
		case <-l.changed:
		case <-time.After(wait):
		case <-l.closed:
			_ = tcp.Close() // nothing has been written to it
			return nil, net.ErrClosed
		}
	}
}

// place counts c as open if there is room. Otherwise it returns a connection to close, or how long to wait for one.
func (l *Listener) place(c *conn) (placed bool, oldest *conn, wait time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.crowded = l.open >= l.limit
	if !l.crowded {
		l.open++
		c.markUnused()
		return true, nil, 0
	}
	if l.unused.Len() == 0 {
		return false, nil, time.Second
	}
	oldest, _ = l.unused.Front().Value.(*conn)
	wait = grace - time.Since(oldest.since)
	if wait > 0 {
		return false, nil, wait
	}
	return false, oldest, 0
}

// Close implements net.Listener.
func (l *Listener) Close() error {
	l.close.Do(func() { close(l.closed) })
	return l.TCPListener.Close()
}

func (l *Listener) wake() {
	select {
	case l.changed <- struct{}{}:
	default:
	}
}

// Handler returns a handler that tells each request's Listener when the request begins and ends.
func Handler(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if c := connOf(r.Context()); c != nil {
			if c.touch() {
				w.Header().Set("Connection", "close")
			}
			defer c.touch()
		}
		next.ServeHTTP(w, r)
	})
}

// Keep protects a request's connection until Release or until its handler returns. It is for a request that has
// shown a key, or that has been read to its end.
func Keep(ctx context.Context) {
	if c := connOf(ctx); c != nil {
		c.listener.mu.Lock()
		defer c.listener.mu.Unlock()
		c.markUsed()
	}
}

// Release undoes Keep.
func Release(ctx context.Context) {
	if c := connOf(ctx); c != nil {
		c.touch()
	}
}

type conn struct {
	*net.TCPConn
	listener *Listener

	// The listener's mutex guards these. element is the connection's place in unused, if it has one.
	element  *list.Element
	since    time.Time
	isClosed bool
}

// localAddr leads from a request to its connection, because net/http puts the local address in each request's context.
type localAddr struct {
	net.Addr
	conn *conn
}

func (c *conn) LocalAddr() net.Addr { return localAddr{Addr: c.TCPConn.LocalAddr(), conn: c} }

func connOf(ctx context.Context) *conn {
	addr, _ := ctx.Value(http.LocalAddrContextKey).(localAddr)
	return addr.conn
}

// touch makes the connection the last to be closed, and reports whether a new connection is waiting for a place.
func (c *conn) touch() (crowded bool) {
	l := c.listener
	l.mu.Lock()
	defer l.mu.Unlock()
	if !c.isClosed {
		c.markUnused()
	}
	if l.crowded {
		l.wake()
	}
	return l.crowded
}

func (c *conn) markUnused() {
	c.since = time.Now()
	if c.element == nil {
		c.element = c.listener.unused.PushBack(c)
	} else {
		c.listener.unused.MoveToBack(c.element)
	}
}

func (c *conn) markUsed() {
	if c.element != nil {
		c.listener.unused.Remove(c.element)
		c.element = nil
	}
}

func (c *conn) Close() error {
	err := c.TCPConn.Close()
	l := c.listener
	l.mu.Lock()
	defer l.mu.Unlock()
	if !c.isClosed {
		c.isClosed = true
		c.markUsed()
		l.open--
		l.wake()
	}
	return err
}
