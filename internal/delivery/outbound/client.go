// Package outbound makes the HTTP requests that go to endpoints.
//
// A request has a timeout, follows no redirect and reads a bounded response. No error of this package contains a
// URL's password, path or query. A request passes these parts:
//
//	oauth2.go   adds a bearer token, if the endpoint has client credentials
//	pool.go     has the connections of one client certificate and CA
//	send.go     sends it, and sends it again if the connection or the protocol was at fault
//	dial.go     connects through the address guard or a proxy
//	head.go     repairs a flawed HTTP/1 response before net/http reads it
//	response.go reads the body, and explain.go rewords an error
package outbound

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"sync/atomic"
	"time"

	"golang.org/x/net/http/httpproxy"
)

// A Client keeps connections and tokens between requests. It is safe for concurrent use.
type Client struct {
	guard *Guard
	// proxyFor is nil if there is no proxy at all.
	proxyFor func(*url.URL) (*url.URL, error)
	dialer   *dialer

	// common is the pool of the requests that have no TLS settings.
	common *pool
	pools  cache[poolKey, *pool]
	tokens cache[digest, *tokenSource]
	// fallbacks has, for a host and port, the Unix time until which it is sent to in the fallback mode.
	fallbacks cache[string, *atomic.Int64]
	// decoders has an element for each Brotli or zstd body that is being decompressed.
	decoders chan struct{}
}

// NewClient returns a Client. The guard is nil for the operator's own URLs.
func NewClient(config Config, guard *Guard) *Client { return newClient(config, guard, nil) }

func newClient(config Config, guard *Guard, resolver *net.Resolver) *Client {
	c := &Client{
		guard:     guard,
		dialer:    newDialer(guard, resolver, config.CAs.pool),
		pools:     cache[poolKey, *pool]{limit: maxPools, maxIdle: maxPoolIdle, dropped: func(p *pool) { go p.close() }},
		tokens:    cache[digest, *tokenSource]{limit: maxTokens, maxIdle: maxTokenIdle},
		fallbacks: cache[string, *atomic.Int64]{limit: maxFallbacks, maxIdle: fallbackFor},
		decoders:  make(chan struct{}, maxDecoders),
	}
	if proxy, fromEnv := config.Proxy.Get(), httpproxy.FromEnvironment(); proxy != nil {
		c.proxyFor = func(*url.URL) (*url.URL, error) { return proxy, nil }
	} else if fromEnv.HTTPProxy != "" || fromEnv.HTTPSProxy != "" {
		c.proxyFor = fromEnv.ProxyFunc()
	}
	c.common = newPool(c.dialer, nil, config.CAs.pool, commonSessions)
	return c
}

// UsesProxy reports whether any request may go through a proxy.
func (c *Client) UsesProxy() bool { return c.proxyFor != nil }

// Close closes the idle connections, and forgets the tokens.
func (c *Client) Close() {
	c.common.close()
	c.pools.clear()
	c.tokens.clear()
	c.fallbacks.clear()
}

// A Request is one POST to a receiver.
type Request struct {
	URL *url.URL
	// Header belongs to the Client from then on.
	Header http.Header
	Body   []byte
	// Timeout covers all that Post does, fetching a token included.
	Timeout     time.Duration
	Credentials *Credentials
}

// Post sends a request, and reports every failure in the Response.
func (c *Client) Post(ctx context.Context, r Request) Response {
	if deadline, ok := ctx.Deadline(); ok {
		r.Timeout = min(r.Timeout, time.Until(deadline))
	}
	ctx, cancel := context.WithTimeout(ctx, r.Timeout)
	defer cancel()
	// The settings may be stricter now than when the URL was registered. This comes first, so that no token is
	// fetched for a request that cannot be sent.
	if err := c.checkURLs(r); err != nil {
		return Response{Err: err}
	}
	if r.URL.User != nil && r.Header.Get("Authorization") == "" {
		password, _ := r.URL.User.Password()
		(&http.Request{Header: r.Header}).SetBasicAuth(r.URL.User.Username(), password)
	}
	switch {
	case r.Credentials == nil:
		return c.send(ctx, c.common, r)
	case r.Credentials.grant == nil:
		return c.send(ctx, c.poolFor(r.Credentials.identity, forReceiver), r)
	default:
		return c.postWithToken(ctx, r)
	}
}

func (c *Client) checkURLs(r Request) error {
	if c.guard == nil {
		return nil
	}
	if r.Credentials != nil && r.Credentials.grant != nil {
		if err := c.guard.CheckURL(r.Credentials.grant.tokenURL); err != nil {
			return fmt.Errorf("cannot get an OAuth2 token: oauth2.token_url: %w", err)
		}
	}
	return c.guard.CheckURL(r.URL)
}
