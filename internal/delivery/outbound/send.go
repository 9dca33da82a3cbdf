package outbound

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"time"
)

const (
	// fallbackFor is how long a host that needed the fallback mode is sent to in it, before the usual one is tried again.
	fallbackFor  = time.Hour
	maxFallbacks = 4096
)

// errStray makes a request be sent again on a new connection.
var errStray = errors.New("the receiver has sent two responses to an earlier request")

// send sends a request until the receiver has had a fair chance to respond. It sends again at once
//   - on a new connection, if the one that it reused turns out to have been closed, and
//   - in the fallback mode, if the receiver cannot do HTTP/2 or the usual TLS handshake.
//
// Each happens at most once. ctx must have a deadline.
func (c *Client) send(ctx context.Context, p *pool, r Request) Response {
	forwarder, tunnel, err := c.chooseProxy(r.URL)
	if err != nil {
		return Response{Err: err}
	}
	deadline, _ := ctx.Deadline()
	fellBackBefore := c.needsFallback(r.URL)
	m := mode{fallback: fellBackBefore}
	for {
		x := &exchange{mode: m, deadline: deadline, forwarder: forwarder, tunnel: tunnel}
		response, err := x.roundTrip(ctx, p.transports[m], r)
		switch {
		case err != nil && !time.Now().Before(deadline):
			return Response{Err: fmt.Errorf("no answer within %s", r.Timeout.Round(time.Millisecond))}
		case err != nil && ctx.Err() != nil:
			return Response{Err: ctx.Err()}
		case !m.fallback && x.callsForFallback(response, err):
			m.fallback = true
		case !m.once && (errors.Is(err, errNoRoom) || x.foundConnectionClosed(response, err)):
			m.once = true
		case err != nil:
			return Response{Err: explain(err, x, p)}
		default:
			// Only a success counts, because a server that needs HTTP/2 also responds to HTTP/1.1, with an error.
			if m.fallback && !fellBackBefore && response.StatusCode/100 == 2 {
				c.fallbacks.get(r.URL.Host, func() *atomic.Int64 { return new(atomic.Int64) }).Store(time.Now().Add(fallbackFor).Unix())
			}
			return c.readResponse(ctx, response, x.brokeOff.Load())
		}
		if response != nil {
			_ = response.Body.Close()
		}
	}
}

func (c *Client) needsFallback(to *url.URL) bool {
	if to.Scheme != "https" {
		return false
	}
	until := c.fallbacks.get(to.Host, nil)
	return until != nil && time.Now().Unix() < until.Load()
}

// An exchange is one request on one connection. It travels in the request's context, which is net/http's only way to
// pass something to a dialer, and collects what net/http's errors leave out.
type exchange struct {
	mode     mode
	deadline time.Time
	// At most one of forwarder and tunnel is set: see chooseProxy.
	forwarder, tunnel *url.URL
	trace             httptrace.ClientTrace

	// connected is set once the request has a connection, and reused if that was open before the request.
	connected, reused   atomic.Bool
	http2               atomic.Bool
	askedForCertificate atomic.Bool
	// responded is set once an HTTP/1 status line has arrived, and brokeOff if the connection ended within the headers
	// or the body was among them.
	responded, brokeOff atomic.Bool
	// conn is nil for HTTP/2. stray is set if the response had arrived on it before the request was made.
	conn  atomic.Pointer[http1Conn]
	stray atomic.Bool
}

type exchangeKey struct{}

func exchangeIn(ctx context.Context) *exchange { return ctx.Value(exchangeKey{}).(*exchange) }

func (x *exchange) roundTrip(ctx context.Context, transport *http.Transport, r Request) (*http.Response, error) {
	x.trace.GotConn, x.trace.GotFirstResponseByte = x.gotConn, x.gotResponse
	body := r.Body
	newBody := func() (io.ReadCloser, error) {
		if len(body) == 0 {
			return http.NoBody, nil // net/http would send any other empty body as chunks
		}
		return io.NopCloser(bytes.NewReader(body)), nil
	}
	request := (&http.Request{
		Method: http.MethodPost, URL: r.URL, Header: r.Header, ContentLength: int64(len(body)), GetBody: newBody,
	}).WithContext(httptrace.WithClientTrace(context.WithValue(ctx, exchangeKey{}, x), &x.trace))
	request.Body, _ = newBody()
	response, err := transport.RoundTrip(request)
	if err == nil && x.stray.Load() {
		_ = response.Body.Close()
		return nil, errStray
	}
	return response, err
}

func (x *exchange) gotConn(info httptrace.GotConnInfo) {
	conn, isHTTP1 := info.Conn.(*http1Conn)
	x.connected.Store(true)
	x.reused.Store(info.Reused)
	x.http2.Store(!isHTTP1)
	x.conn.Store(conn)
	if isHTTP1 {
		conn.awaiting.Store(x)
	}
}

// gotResponse runs before net/http parses a response. If http1Conn has read no head for this exchange, the bytes are
// what the receiver sent behind an earlier response, and the connection is out of step for good.
func (x *exchange) gotResponse() {
	conn := x.conn.Load()
	if conn != nil && !x.responded.Load() {
		x.stray.Store(true)
		_ = conn.Close()
	}
}

// foundConnectionClosed reports whether the request failed because of our reuse of a connection, and not because
// of anything that the receiver decided about the request.
func (x *exchange) foundConnectionClosed(response *http.Response, err error) bool {
	switch {
	case err == nil:
		// Some servers write a 408 as they close an idle connection, and a 421 asks for another connection.
		return x.reused.Load() && (response.StatusCode == http.StatusMisdirectedRequest || (response.StatusCode == http.StatusRequestTimeout && response.Close))
	case x.stray.Load():
		return true
	case x.http2.Load() && mentions(err, "received GOAWAY", "graceful shutdown GOAWAY"):
		return true // the server has said that it did not begin on the request
	case x.http2.Load() && mentions(err, "stream error"):
		return false // the connection is in order
	default:
		return x.reused.Load() && !x.responded.Load()
	}
}

// callsForFallback reports whether the failure may be of HTTP/2 or of the TLS handshake's newer features.
func (x *exchange) callsForFallback(response *http.Response, err error) bool {
	if err == nil {
		return response.ProtoMajor == 2 && response.StatusCode == http.StatusHTTPVersionNotSupported
	}
	if errors.As(err, new(handshakeError)) {
		return !errors.As(err, new(*tls.CertificateVerificationError)) && !x.askedForCertificate.Load()
	}
	if !x.http2.Load() {
		return false
	}
	// A server that offers HTTP/2 and does not speak it closes a new connection before the request is written.
	network, _ := errors.AsType[*net.OpError](err)
	if !x.connected.Load() || (!x.reused.Load() && network != nil && network.Op == "write") {
		return true
	}
	return mentions(err, "HTTP_1_1_REQUIRED", "PROTOCOL_ERROR", "FRAME_SIZE_ERROR", "COMPRESSION_ERROR", "INADEQUATE_SECURITY",
		"frame too large", "could not be established", "no renegotiation")
}

// mentions looks at an error's text, because net/http and crypto/tls export no types for these errors.
func mentions(err error, phrases ...string) bool {
	text := err.Error()
	return slices.ContainsFunc(phrases, func(phrase string) bool { return strings.Contains(text, phrase) })
}
