package testbed

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// An Issued is a certificate with its key. Any of them can issue further ones.
type Issued struct {
	// Certificate and Key are PEM text.
	Certificate, Key string
	Pair             tls.Certificate

	tb testing.TB
}

// NewAuthority returns a self-signed certificate authority.
func NewAuthority(tb testing.TB, name string) *Issued {
	tb.Helper()
	return (&Issued{tb: tb}).Issue(name, nil)
}

// Issue returns a certificate for 127.0.0.1 that is valid for a year, unless adjust changes that.
func (i *Issued) Issue(name string, adjust func(*x509.Certificate)) *Issued {
	i.tb.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	require.NoError(i.tb, err)
	return i.IssueFor(key, name, adjust)
}

// IssueFor is Issue for a key of the caller's.
func (i *Issued) IssueFor(key crypto.Signer, name string, adjust func(*x509.Certificate)) *Issued {
	i.tb.Helper()
	template := &x509.Certificate{
		NotBefore: time.Now().Add(-48 * time.Hour), NotAfter: time.Now().AddDate(1, 0, 0), IsCA: true, BasicConstraintsValid: true,
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, KeyUsage: x509.KeyUsageDigitalSignature | x509.KeyUsageKeyEncipherment | x509.KeyUsageCertSign,
	}
	template.Subject.CommonName = name
	if adjust != nil {
		adjust(template)
	}
	parent, signer := i.Pair.Leaf, i.Pair.PrivateKey
	if parent == nil {
		parent, signer = template, key
	}
	certificate, err := x509.CreateCertificate(rand.Reader, template, parent, key.Public(), signer)
	require.NoError(i.tb, err)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	require.NoError(i.tb, err)
	issued := &Issued{
		Certificate: string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate})),
		Key:         string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private})),
		tb:          i.tb,
	}
	issued.Pair, err = tls.X509KeyPair([]byte(issued.Certificate), []byte(issued.Key))
	require.NoError(i.tb, err)
	return issued
}

// ExpiringIn returns an adjustment for Issue.
func ExpiringIn(left time.Duration) func(*x509.Certificate) {
	return func(c *x509.Certificate) { c.NotAfter = time.Now().Add(left) }
}

// Server returns an HTTPS server with this certificate, on which the caller must call StartTLS.
// If clients is not nil, the server requires a client certificate from that authority.
func (i *Issued) Server(handler http.Handler, clients *Issued) *httptest.Server {
	server := httptest.NewUnstartedServer(handler)
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.TLS = &tls.Config{Certificates: []tls.Certificate{i.Pair}}
	if clients != nil {
		server.TLS.ClientAuth, server.TLS.ClientCAs = tls.RequireAndVerifyClientCert, x509.NewCertPool()
		server.TLS.ClientCAs.AddCert(clients.Pair.Leaf)
	}
	i.tb.Cleanup(server.Close)
	return server
}
