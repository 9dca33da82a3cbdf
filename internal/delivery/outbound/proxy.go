package outbound

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"golang.org/x/net/proxy"
)

// chooseProxy returns the proxy, if any, that either is given the whole request or opens a tunnel for it.
// The dialer opens tunnels itself, because net/http would hide the connection inside one from http1Conn.
func (c *Client) chooseProxy(to *url.URL) (forwarder, tunnel *url.URL, err error) {
	if c.proxyFor == nil {
		return nil, nil, nil
	}
	chosen, err := c.proxyFor(to)
	if chosen != nil && to.Scheme == "http" && !isSOCKS(chosen) {
		return chosen, nil, err
	}
	return nil, chosen, err
}

func isSOCKS(u *url.URL) bool { return strings.HasPrefix(u.Scheme, "socks5") }

// dialProxy connects to an HTTP or HTTPS proxy, which sees neither an endpoint's certificate nor its CA.
func (d *dialer) dialProxy(ctx context.Context, through *url.URL) (conn net.Conn, err error) {
	if through.Scheme == "https" {
		secure := tls.Dialer{NetDialer: &d.open, Config: &tls.Config{RootCAs: d.roots, MinVersion: tls.VersionTLS12}}
		conn, err = secure.DialContext(ctx, "tcp", net.JoinHostPort(through.Hostname(), cmp.Or(through.Port(), "443")))
	} else {
		conn, err = d.open.DialContext(ctx, "tcp", net.JoinHostPort(through.Hostname(), cmp.Or(through.Port(), "80")))
	}
	if err != nil {
		return nil, proxyError{err}
	}
	return conn, nil
}

// A proxyError is a failure of the operator's proxy, and so says nothing about the receiver.
type proxyError struct{ cause error }

func (e proxyError) Error() string { return "cannot connect through the proxy: " + e.cause.Error() }

// dialThrough opens a tunnel to the address.
func (d *dialer) dialThrough(ctx context.Context, through *url.URL, address string) (net.Conn, error) {
	if isSOCKS(through) {
		return d.dialSOCKS(ctx, through, address)
	}
	conn, err := d.dialProxy(ctx, through)
	if err != nil {
		return nil, err
	}
	deadline, _ := ctx.Deadline()
	if err := cmp.Or(conn.SetDeadline(deadline), requestTunnel(conn, through, address), conn.SetDeadline(time.Time{})); err != nil {
		_ = conn.Close()
		return nil, proxyError{err}
	}
	return conn, nil
}

func requestTunnel(conn net.Conn, through *url.URL, address string) error {
	request := &http.Request{Method: http.MethodConnect, URL: &url.URL{Opaque: address}, Host: address, Header: http.Header{}}
	if through.User != nil {
		password, _ := through.User.Password()
		request.Header.Set("Proxy-Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(through.User.Username()+":"+password)))
	}
	if err := request.Write(conn); err != nil {
		return err
	}
	// Nothing is lost in the buffer, because a TLS server does not speak first.
	response, err := http.ReadResponse(bufio.NewReader(io.LimitReader(conn, MaxResponse)), request) //nolint:bodyclose // the body is the tunnel
	if err != nil {
		return err
	}
	if response.StatusCode/100 != 2 {
		return fmt.Errorf("it responded %d %s", response.StatusCode, http.StatusText(response.StatusCode))
	}
	return nil
}

func (d *dialer) dialSOCKS(ctx context.Context, through *url.URL, address string) (net.Conn, error) {
	socks, err := proxy.FromURL(through, &d.open)
	withContext, ok := socks.(proxy.ContextDialer)
	if !ok {
		return nil, proxyError{cmp.Or(err, errors.New("its scheme is not supported"))}
	}
	conn, err := withContext.DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, proxyError{err}
	}
	return conn, nil
}
