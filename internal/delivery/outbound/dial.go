package outbound

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"sync"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/resources"
)

// maxDial bounds connecting, with any proxy's and TLS's handshakes.
const maxDial = 30 * time.Second

// keptConnections has an element for each connection that may be reused. Only those can be idle, so idle connections
// take at most a quarter of the process's files.
var keptConnections = make(chan struct{}, min(resources.Files()/4, 8192)) //nolint:gochecknoglobals // the limit on files is the whole process's

// errNoRoom makes a request use a connection that is not kept. It is never reported.
var errNoRoom = errors.New("no more connections may be kept open")

// A handshakeError is a failure of the TLS handshake with a receiver, so nothing has been sent.
type handshakeError struct{ error }

func (e handshakeError) Unwrap() error { return e.error }

// A dialer makes the connections of all of a Client's pools.
type dialer struct {
	// guarded has the Guard check every address. open is only for the operator's proxy.
	guarded, open net.Dialer
	// roots are the usual authorities, or nil for the system's.
	roots *x509.CertPool
	// kept is keptConnections, except in tests.
	kept chan struct{}
}

func newDialer(guard *Guard, resolver *net.Resolver, roots *x509.CertPool) *dialer {
	open := net.Dialer{KeepAlive: 15 * time.Second, Resolver: resolver}
	d := &dialer{guarded: open, open: open, roots: roots, kept: keptConnections}
	if guard != nil {
		d.guarded.Control = guard.control
	}
	return d
}

// dial connects for an exchange. config is nil for a connection without TLS.
func (d *dialer) dial(x *exchange, address string, config *tls.Config) (net.Conn, error) {
	// net/http lets a dial outlive its request, so short timeouts would pile up connections to a dead host.
	ctx, cancel := context.WithTimeout(context.Background(), min(time.Until(x.deadline), maxDial))
	defer cancel()
	conn, err := d.connect(ctx, x, address)
	if err != nil {
		return nil, err
	}
	if config == nil || x.forwarder != nil {
		return newHTTP1Conn(conn), nil
	}
	config.ServerName, _, _ = net.SplitHostPort(address)
	secure := tls.Client(conn, config)
	if err := secure.HandshakeContext(ctx); err != nil {
		_ = conn.Close()
		return nil, handshakeError{err}
	}
	if secure.ConnectionState().NegotiatedProtocol == "h2" {
		x.http2.Store(true)
		return secure, nil
	}
	return newHTTP1Conn(secure), nil
}

// connect returns a connection to the address, or to the proxy that forwards the request.
func (d *dialer) connect(ctx context.Context, x *exchange, address string) (conn net.Conn, err error) {
	release := func() {}
	if !x.mode.once {
		select {
		case d.kept <- struct{}{}:
			release = sync.OnceFunc(func() { <-d.kept })
		default:
			return nil, errNoRoom
		}
	}
	switch {
	case x.forwarder != nil:
		conn, err = d.dialProxy(ctx, x.forwarder)
	case x.tunnel != nil:
		conn, err = d.dialThrough(ctx, x.tunnel, address)
	default:
		conn, err = d.guarded.DialContext(ctx, "tcp", address)
	}
	if err != nil {
		release()
		return nil, err
	}
	return &countedConn{Conn: conn, release: release}, nil
}

// A countedConn gives up its place among the kept connections when it is closed.
type countedConn struct {
	net.Conn
	release func()
}

func (c *countedConn) Close() error {
	defer c.release()
	return c.Conn.Close()
}
