package outbound

import (
	"bytes"
	"crypto/x509"
	"errors"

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

// Pool returns the authorities, or nil if they are only the system's.
func (b *Bundle) Pool() *x509.CertPool { return b.pool }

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
