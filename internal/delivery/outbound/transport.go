package outbound

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"net/http"
	"net/url"
	"time"

	"golang.org/x/net/http/httpproxy"

	"github.com/ledgerhook/ledgerhook/internal/platform/textfile"
)

// Config says how outgoing requests are made.
type Config struct {
	// Proxy, if set, is used for every request. Otherwise HTTPS_PROXY and the related environment variables apply.
	Proxy URL    `env:"EGRESS_PROXY"`
	CAs   Bundle `env:"CA_BUNDLE"`
}

// A Bundle is the system's certificate authorities, plus those in one PEM file.
type Bundle struct{ pool *x509.CertPool }

// EnvDecode reads the PEM file at a path.
func (b *Bundle) EnvDecode(path string) error {
	if path == "" {
		return nil
	}
	text, err := textfile.ReadFile(path, 8<<20)
	if err != nil {
		return errors.New("must be the path of a text file, up to 8 MiB, that can be read")
	}
	if b.pool, err = x509.SystemCertPool(); err != nil {
		b.pool = x509.NewCertPool()
	}
	if !b.pool.AppendCertsFromPEM(bytes.ReplaceAll(text, []byte("\r"), []byte("\n"))) {
		return errors.New("the file has no certificate in PEM form")
	}
	return nil
}

// A Client keeps connections open between requests. It is safe for concurrent use.
type Client struct {
	guard *Guard
	// proxyFor is nil if there is no proxy at all.
	proxyFor func(*url.URL) (*url.URL, error)
	// The guard checks every address that direct dials. proxied dials only the operator's proxy, so its
	// connections are not checked.
	direct, proxied *http.Transport
}

// NewClient returns a Client. The guard is nil for the operator's own URLs.
func NewClient(config Config, guard *Guard) *Client { return newClient(config, guard, nil) }

func newClient(config Config, guard *Guard, resolver *net.Resolver) *Client {
	c := &Client{guard: guard}
	if proxy, fromEnv := config.Proxy.Get(), httpproxy.FromEnvironment(); proxy != nil {
		c.proxyFor = func(*url.URL) (*url.URL, error) { return proxy, nil }
	} else if fromEnv.HTTPProxy != "" || fromEnv.HTTPSProxy != "" {
		c.proxyFor = fromEnv.ProxyFunc()
	}
	open := net.Dialer{Timeout: 30 * time.Second, KeepAlive: 15 * time.Second, Resolver: resolver}
	guarded := open
	if guard != nil {
		guarded.Control = guard.control
	}
	c.direct, c.proxied = newTransport(&guarded, config.CAs.pool), newTransport(&open, config.CAs.pool)
	c.proxied.Proxy = func(r *http.Request) (*url.URL, error) { return c.proxyFor(r.URL) }
	return c
}

func newTransport(dialer *net.Dialer, roots *x509.CertPool) *http.Transport {
	return &http.Transport{
		DialContext:            dialer.DialContext,
		TLSClientConfig:        &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12, ClientSessionCache: tls.NewLRUClientSessionCache(1024)},
		TLSHandshakeTimeout:    30 * time.Second,
		ForceAttemptHTTP2:      true,
		HTTP2:                  &http.HTTP2Config{SendPingTimeout: 10 * time.Second, PingTimeout: 10 * time.Second},
		DisableCompression:     true,
		MaxIdleConns:           4096,
		MaxIdleConnsPerHost:    4096,
		MaxResponseHeaderBytes: MaxResponse,
		// Node's server closes an idle connection after 5s, and a request sent at that moment fails, so close it
		// first.
		IdleConnTimeout: 4 * time.Second,
	}
}

// UsesProxy reports whether any request may go through a proxy.
func (c *Client) UsesProxy() bool { return c.proxyFor != nil }

// Close closes the idle connections.
func (c *Client) Close() {
	c.direct.CloseIdleConnections()
	c.proxied.CloseIdleConnections()
}

func (c *Client) roundTrip(request *http.Request) (*http.Response, error) {
	// The settings may be stricter now than when the URL was registered.
	if c.guard != nil {
		if err := c.guard.CheckURL(request.URL); err != nil {
			return nil, err
		}
	}
	if c.proxyFor != nil {
		proxy, err := c.proxyFor(request.URL)
		if err != nil {
			return nil, err
		}
		if proxy != nil {
			return c.proxied.RoundTrip(request)
		}
	}
	return c.direct.RoundTrip(request)
}
