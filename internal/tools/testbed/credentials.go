package testbed

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/nats-io/jwt/v2"
	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nkeys"
	"github.com/stretchr/testify/require"
)

// Certificates are one self-signed certificate for 127.0.0.1, which serves as
// authority, server and client.
type Certificates struct {
	CertFile, KeyFile string
	Pair              tls.Certificate
	Pool              *x509.CertPool
}

// NewCertificates generates the certificate and its key, and writes both to temporary files.
func NewCertificates(tb testing.TB) Certificates {
	tb.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	require.NoError(tb, err)
	template := &x509.Certificate{
		NotAfter: time.Now().Add(time.Hour), IsCA: true, BasicConstraintsValid: true, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		KeyUsage: x509.KeyUsageDigitalSignature | x509.KeyUsageCertSign,
	}
	template.Subject.CommonName = "test"
	cert, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	require.NoError(tb, err)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	require.NoError(tb, err)

	c := Certificates{
		CertFile: save(tb, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert})),
		KeyFile:  save(tb, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private})),
		Pool:     x509.NewCertPool(),
	}
	c.Pair, err = tls.LoadX509KeyPair(c.CertFile, c.KeyFile)
	require.NoError(tb, err)
	c.Pool.AddCert(c.Pair.Leaf)
	return c
}

// RequireOperator makes the server take only signed users, and returns the
// credentials file of one.
func (n *NATS) RequireOperator() string {
	n.tb.Helper()
	return n.requireOperator(func(limits *jwt.OperatorLimits) {
		limits.JetStreamLimits = jwt.JetStreamLimits{MemoryStorage: -1, DiskStorage: -1, Streams: -1, Consumer: -1}
	})
}

func (n *NATS) requireOperator(setLimits func(*jwt.OperatorLimits)) string {
	n.tb.Helper()
	newKey := func(create func() (nkeys.KeyPair, error)) (nkeys.KeyPair, string) {
		pair, err := create()
		require.NoError(n.tb, err)
		public, err := pair.PublicKey()
		require.NoError(n.tb, err)
		return pair, public
	}
	sign := func(claims jwt.Claims, by nkeys.KeyPair) string {
		token, err := claims.Encode(by)
		require.NoError(n.tb, err)
		return token
	}
	operator, operatorID := newKey(nkeys.CreateOperator)
	_, systemID := newKey(nkeys.CreateAccount)
	account, accountID := newKey(nkeys.CreateAccount)
	user, userID := newKey(nkeys.CreateUser)

	claims := jwt.NewAccountClaims(accountID)
	setLimits(&claims.Limits)
	resolver := &server.MemAccResolver{}
	require.NoError(n.tb, resolver.Store(accountID, sign(claims, operator)))
	require.NoError(n.tb, resolver.Store(systemID, sign(jwt.NewAccountClaims(systemID), operator)))
	n.Options.TrustedKeys, n.Options.AccountResolver, n.Options.SystemAccount = []string{operatorID}, resolver, systemID

	seed, err := user.Seed()
	require.NoError(n.tb, err)
	creds, err := jwt.FormatUserConfig(sign(jwt.NewUserClaims(userID), account), seed)
	require.NoError(n.tb, err)
	return save(n.tb, creds)
}

func save(tb testing.TB, content []byte) string {
	tb.Helper()
	path := filepath.Join(tb.TempDir(), "file")
	require.NoError(tb, os.WriteFile(path, content, 0o600))
	return path
}
