package outbound

import (
	"bytes"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"encoding/pem"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// maxPEM bounds each of the certificate, the key and the CA.
const maxPEM = 32 << 10

// An identity is a parsed client.TLS.
type identity struct {
	digest digest
	// certificate is nil if there is only a CA, and authorities is empty if there is only a certificate.
	certificate *tls.Certificate
	authorities []*x509.Certificate
	info        client.TLSInfo
}

// parseIdentity returns nil for empty settings.
func parseIdentity(settings client.TLS) (*identity, error) {
	if settings == (client.TLS{}) {
		return nil, nil
	}
	id := &identity{digest: digestOf(settings.Certificate, settings.Key, settings.CA)}
	if err := field.Join(id.parsePair(settings), id.parseAuthorities(settings.CA)); err != nil {
		return nil, err
	}
	return id, nil
}

func (id *identity) parseAuthorities(text string) error {
	if text == "" {
		return nil
	}
	authorities, err := parseCertificates("tls.ca", text)
	if err != nil {
		return err
	}
	last := slices.MaxFunc(authorities, byExpiry)
	id.authorities, id.info.CASubject, id.info.CAExpires = authorities, shortName(last.Subject), last.NotAfter
	return nil
}

func (id *identity) parsePair(settings client.TLS) error {
	if settings.Certificate == "" {
		return field.InvalidIf(settings.Key != "", "tls.certificate", "is required with tls.key")
	}
	chain, chainErr := parseCertificates("tls.certificate", settings.Certificate)
	key, keyErr := findKey(settings.Key)
	if err := field.Join(chainErr, keyErr); err != nil {
		return err
	}
	// Some tools write a chain with its root first, so the key decides which certificate is the client's.
	for i, leaf := range chain {
		pair, err := tls.X509KeyPair(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: leaf.Raw}), key)
		if err != nil && strings.Contains(err.Error(), "private key") && !strings.Contains(err.Error(), "match") {
			return field.Invalid("tls.key", "is damaged, or is not an RSA, ECDSA or Ed25519 key")
		}
		if err != nil {
			continue
		}
		expires := leaf.NotAfter
		for _, other := range slices.Delete(slices.Clone(chain), i, i+1) {
			pair.Certificate = append(pair.Certificate, other.Raw)
			if other.NotAfter.Before(expires) && !isSelfSigned(other) {
				expires = other.NotAfter
			}
		}
		sum := sha256.Sum256(leaf.Raw)
		id.certificate = &pair
		id.info = client.TLSInfo{Subject: shortName(leaf.Subject), Issuer: shortName(leaf.Issuer), Fingerprint: hex.EncodeToString(sum[:]), Expires: expires}
		return nil
	}
	return field.Invalid("tls.key", "does not match the certificate")
}

func (id *identity) checkExpiry(now time.Time) error {
	return field.Join(
		field.InvalidIf(id.certificate != nil && now.After(id.info.Expires), "tls.certificate", "expired on %s", day(id.info.Expires)),
		field.InvalidIf(len(id.authorities) > 0 && now.After(id.info.CAExpires), "tls.ca", "expired on %s", day(id.info.CAExpires)),
	)
}

// findKey returns the private key's PEM block.
func findKey(text string) ([]byte, error) {
	const name = "tls.key"
	if text == "" {
		return nil, field.Invalid(name, "is required with tls.certificate")
	}
	blocks, err := parsePEM(name, text)
	if err != nil {
		return nil, err
	}
	for _, block := range blocks {
		if block.Type == "ENCRYPTED PRIVATE KEY" || block.Headers["DEK-Info"] != "" {
			return nil, field.Invalid(name, "has a passphrase; remove it with `openssl pkey -in key.pem`")
		}
		if strings.HasSuffix(block.Type, "PRIVATE KEY") {
			return pem.EncodeToMemory(block), nil
		}
	}
	return nil, field.Invalid(name, "has no private key; it must contain a line such as -----BEGIN PRIVATE KEY-----")
}

// parseCertificates returns at least one certificate. It skips other blocks, because one file often has both a
// certificate and its key.
func parseCertificates(name, text string) ([]*x509.Certificate, error) {
	blocks, err := parsePEM(name, text)
	if err != nil {
		return nil, err
	}
	var certificates []*x509.Certificate
	for _, block := range blocks {
		if block.Type != "CERTIFICATE" {
			continue
		}
		certificate, err := x509.ParseCertificate(block.Bytes)
		if err != nil {
			return nil, field.Invalid(name, "cannot read certificate %d: %.200s", len(certificates)+1, err.Error())
		}
		certificates = append(certificates, certificate)
	}
	if len(certificates) == 0 {
		return nil, field.Invalid(name, "has no certificate; it must contain the line -----BEGIN CERTIFICATE-----")
	}
	return certificates, nil
}

// parsePEM accepts what happens to PEM text in editors, YAML and environment variables: a byte-order mark, any line
// ending, indentation, and a backslash with an n in place of a line break.
func parsePEM(name, text string) ([]*pem.Block, error) {
	if len(text) > maxPEM {
		return nil, field.Invalid(name, "is larger than %d KiB", maxPEM>>10)
	}
	var rest []byte
	lines := strings.NewReplacer("\uFEFF", "", "\r\n", "\n", "\r", "\n", `\r\n`, "\n", `\n`, "\n", "----------", "-----\n-----").Replace(text)
	for line := range strings.Lines(lines) {
		rest = append(append(rest, strings.TrimSpace(line)...), '\n')
	}
	begun := bytes.Count(rest, []byte("-----BEGIN "))
	if begun == 0 {
		return nil, field.Invalid(name, "is not PEM text, which starts with -----BEGIN; give the contents of the file")
	}
	blocks := make([]*pem.Block, begun)
	for i := range blocks {
		// pem.Decode skips a damaged block, which would leave a certificate out in silence.
		blocks[i], rest = pem.Decode(rest)
		if blocks[i] == nil {
			return nil, field.Invalid(name, "has a PEM block that is damaged, cut short or without its line breaks")
		}
	}
	return blocks, nil
}

func byExpiry(a, b *x509.Certificate) int { return a.NotAfter.Compare(b.NotAfter) }

func isSelfSigned(c *x509.Certificate) bool { return bytes.Equal(c.RawIssuer, c.RawSubject) }

func shortName(name fmt.Stringer) string { return fmt.Sprintf("%.200s", name) }

func day(t time.Time) string { return t.UTC().Format("2006-01-02 at 15:04 UTC") }
