package outbound

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"net"
	"net/http"
	"net/url"
	"time"
)

const (
	// maxPools bounds the pools of different TLS settings, and maxPoolIdle is how long an unused one is kept.
	maxPools    = 1024
	maxPoolIdle = 5 * time.Minute
	// commonSessions and ownSessions bound the TLS sessions of the common pool and of each other pool.
	commonSessions, ownSessions = 1024, 8
	// maxHTTP2Head bounds the headers of an HTTP/2 response. curl allows 300 KiB.
	maxHTTP2Head = 320 << 10
)

// A purpose says which certificate authorities a pool trusts.
type purpose int

const (
	// forReceiver trusts only the endpoint's own CA, if it has one.
	forReceiver purpose = iota
	// forTokenURL trusts the usual authorities too, because a private receiver often has a public identity provider.
	forTokenURL
)

type poolKey struct {
	identity digest
	purpose  purpose
}

// poolFor returns the pool of an identity, which may be nil.
func (c *Client) poolFor(id *identity, p purpose) *pool {
	if id == nil {
		return c.common
	}
	if len(id.authorities) == 0 {
		p = forReceiver
	}
	return c.pools.get(poolKey{identity: id.digest, purpose: p}, func() *pool {
		return newPool(c.dialer, id.certificate, rootsFor(id, p, c.dialer.roots), ownSessions)
	})
}

// rootsFor returns the authorities to trust. Both usual and the result are nil for the system's.
func rootsFor(id *identity, p purpose, usual *x509.CertPool) *x509.CertPool {
	if len(id.authorities) == 0 {
		return usual
	}
	roots := x509.NewCertPool()
	if p == forTokenURL && usual != nil {
		roots = usual.Clone()
	} else if p == forTokenURL {
		if system, err := x509.SystemCertPool(); err == nil {
			roots = system
		}
	}
	for _, authority := range id.authorities {
		roots.AddCert(authority)
	}
	return roots
}

// A mode is one way to reach a receiver.
type mode struct {
	// fallback means HTTP/1.1, with a TLS handshake that old servers understand.
	fallback bool
	// once means a new connection, which is closed after the one request.
	once bool
}

// A pool has the connections and TLS sessions of one client certificate and one set of authorities.
// Pools share neither, so a request can never ride on another endpoint's certificate or trust.
type pool struct {
	// certificate is nil if there is none.
	certificate *tls.Certificate
	roots       *x509.CertPool
	sessions    tls.ClientSessionCache
	transports  map[mode]*http.Transport
}

func newPool(d *dialer, certificate *tls.Certificate, roots *x509.CertPool, sessions int) *pool {
	p := &pool{certificate: certificate, roots: roots, sessions: tls.NewLRUClientSessionCache(sessions), transports: map[mode]*http.Transport{}}
	for _, m := range []mode{{}, {once: true}, {fallback: true}, {fallback: true, once: true}} {
		p.transports[m] = &http.Transport{
			DialContext: func(ctx context.Context, _, address string) (net.Conn, error) {
				return d.dial(exchangeIn(ctx), address, nil)
			},
			DialTLSContext: func(ctx context.Context, _, address string) (net.Conn, error) {
				x := exchangeIn(ctx)
				return d.dial(x, address, p.tlsConfig(x))
			},
			Proxy:                  func(r *http.Request) (*url.URL, error) { return exchangeIn(r.Context()).forwarder, nil },
			ForceAttemptHTTP2:      !m.fallback,
			HTTP2:                  &http.HTTP2Config{SendPingTimeout: 10 * time.Second, PingTimeout: 10 * time.Second},
			DisableCompression:     true,
			DisableKeepAlives:      m.once,
			MaxIdleConnsPerHost:    cap(d.kept),
			MaxResponseHeaderBytes: maxHTTP2Head,
			// Node's server closes an idle connection after 5s. A request sent at that moment has to be sent again,
			// so close it first.
			IdleConnTimeout: 4 * time.Second,
		}
	}
	return p
}

func (p *pool) tlsConfig(x *exchange) *tls.Config {
	config := &tls.Config{
		RootCAs: p.roots, MinVersion: tls.VersionTLS12, ClientSessionCache: p.sessions, NextProtos: []string{"h2", "http/1.1"},
		// IIS, Azure and Apache renegotiate to ask for a client certificate once they have seen the path.
		Renegotiation: tls.RenegotiateFreelyAsClient,
		// crypto/tls would hold a certificate back if the server's list of authorities lacks its issuer. Such lists
		// are often incomplete, and curl sends it anyway.
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
			x.askedForCertificate.Store(true)
			if p.certificate == nil {
				return &tls.Certificate{}, nil
			}
			return p.certificate, nil
		},
	}
	if x.mode.fallback {
		config.NextProtos = nil
		// The post-quantum key share makes the first message larger than some firewalls accept.
		config.CurvePreferences = []tls.CurveID{tls.X25519, tls.CurveP256, tls.CurveP384, tls.CurveP521}
		config.CipherSuites = fallbackCiphers()
	}
	return config
}

// fallbackCiphers returns Go's usual cipher suites, and those with AES that curl offers and Go does not.
func fallbackCiphers() []uint16 {
	ciphers := []uint16{
		tls.TLS_ECDHE_ECDSA_WITH_AES_128_CBC_SHA256, tls.TLS_ECDHE_RSA_WITH_AES_128_CBC_SHA256,
		tls.TLS_RSA_WITH_AES_128_GCM_SHA256, tls.TLS_RSA_WITH_AES_256_GCM_SHA384,
		tls.TLS_RSA_WITH_AES_128_CBC_SHA256, tls.TLS_RSA_WITH_AES_128_CBC_SHA, tls.TLS_RSA_WITH_AES_256_CBC_SHA,
	}
	for _, suite := range tls.CipherSuites() {
		ciphers = append(ciphers, suite.ID)
	}
	return ciphers
}

// close closes the idle connections. One that is in use is closed when it has been idle for IdleConnTimeout, or sooner.
func (p *pool) close() {
	for _, transport := range p.transports {
		transport.CloseIdleConnections()
	}
}
