package outbound

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"time"
)

// explain rewords a request's error so that it says what to fix.
func explain(err error, x *exchange, p *pool) error {
	if refused, ok := errors.AsType[*refusedError](err); ok {
		return refused
	}
	if failure, ok := errors.AsType[*tls.CertificateVerificationError](err); ok && len(failure.UnverifiedCertificates) > 0 {
		return explainCertificate(failure)
	}
	if retracted, ok := errors.AsType[retractedError](err); ok {
		return retracted
	}
	inHandshake := errors.As(err, new(handshakeError))
	switch {
	case errors.As(err, new(proxyError)):
		return err
	case errors.Is(err, errNotHTTP):
		return errNotHTTP
	case errors.Is(err, errHeadTooLarge):
		return errHeadTooLarge
	case mentions(err, "remote error: tls") && mentions(err, "certificate", "access denied"),
		x.askedForCertificate.Load() && !x.responded.Load() && !mentions(err, "stream error"):
		return explainClientCertificate(err, p.certificate)
	case inHandshake && errors.As(err, new(tls.RecordHeaderError)):
		return errors.New("the receiver does not speak TLS on this port; check the URL's scheme and port")
	case inHandshake && mentions(err, "protocol version"):
		return fmt.Errorf("the receiver must allow TLS 1.2 or 1.3 (%w)", err)
	case inHandshake && mentions(err, "failed to parse certificate"):
		return fmt.Errorf("the receiver's certificate is malformed, and must be issued again (%w)", err)
	case inHandshake && mentions(err, "unrecognized name"):
		return fmt.Errorf("the receiver has no certificate for the URL's host; use the name that it is set up for (%w)", err)
	case inHandshake:
		return fmt.Errorf("the TLS handshake failed; the receiver must have a certificate for the URL's host, "+
			"and allow TLS 1.3, or TLS 1.2 with ECDHE and AES-GCM (%w)", err)
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return fmt.Errorf("the receiver closed the connection without a response (%w)", err)
	default:
		return err
	}
}

// explainCertificate says what is wrong with the receiver's certificate.
func explainCertificate(failure *tls.CertificateVerificationError) error {
	const trust = "as tls.ca, or add it to LEDGERHOOK_CA_BUNDLE if there is no tls.ca"
	chain := failure.UnverifiedCertificates
	leaf, last := chain[0], chain[len(chain)-1]
	invalid, isInvalid := errors.AsType[x509.CertificateInvalidError](failure.Err)
	wrongHost, isWrongHost := errors.AsType[x509.HostnameError](failure.Err)
	switch {
	case isInvalid && invalid.Reason == x509.Expired && time.Now().Before(invalid.Cert.NotBefore):
		return fmt.Errorf("the receiver's certificate %q is not valid until %s; check the clocks of Ledgerhook and of its issuer",
			shortName(invalid.Cert.Subject), day(invalid.Cert.NotBefore))
	case isInvalid && invalid.Reason == x509.Expired && invalid.Cert.Equal(leaf):
		return fmt.Errorf("the receiver's certificate expired on %s; its owner must renew it", day(leaf.NotAfter))
	case isInvalid && invalid.Reason == x509.Expired:
		return fmt.Errorf("the certificate of the receiver's CA %q expired on %s; renew it in the receiver's chain, or in tls.ca",
			shortName(invalid.Cert.Subject), day(invalid.Cert.NotAfter))
	case isWrongHost && len(leaf.DNSNames)+len(leaf.IPAddresses) == 0:
		return fmt.Errorf("the receiver's certificate has no subject alternative name (SAN), and its common name is not enough; "+
			"issue it again with %s as a SAN", wrongHost.Host)
	case isWrongHost:
		names := fmt.Sprint(leaf.DNSNames)
		if len(leaf.DNSNames) == 0 {
			names = fmt.Sprint(leaf.IPAddresses)
		}
		return fmt.Errorf("the receiver's certificate is for %.200s, not for %s; use one of its names in the URL, or issue a certificate that has this one",
			names[1:len(names)-1], wrongHost.Host)
	case mentions(failure.Err, "insecure algorithm"):
		return fmt.Errorf("the receiver's certificate is signed with SHA-1 or MD5; issue it again with SHA-256 (%w)", failure.Err)
	case !errors.As(failure.Err, new(x509.UnknownAuthorityError)):
		return fmt.Errorf("the receiver's certificate cannot be used, and must be issued again (%w)", failure.Err)
	case isSelfSigned(leaf):
		return errors.New("the receiver's certificate is self-signed, so it has an unknown authority; get one from a public CA, or give this one " + trust)
	case len(chain) == 1:
		return fmt.Errorf("the receiver's certificate is signed by an unknown authority, %q; if that is an intermediate certificate, "+
			"the receiver must send its full chain; if it is a private CA, give its certificate %s", shortName(leaf.Issuer), trust)
	default:
		return fmt.Errorf("the receiver's certificate chain ends at an unknown authority, %q; give that CA's certificate %s", shortName(last.Issuer), trust)
	}
}

// explainClientCertificate is for a receiver that asked for a client certificate and then ended the connection.
func explainClientCertificate(err error, sent *tls.Certificate) error {
	switch {
	case sent == nil:
		return fmt.Errorf("the receiver asked for a client certificate and ended the connection; set tls.certificate and tls.key (%w)", err)
	case time.Now().After(sent.Leaf.NotAfter):
		return fmt.Errorf("the client certificate expired on %s; replace tls.certificate and tls.key (%w)", day(sent.Leaf.NotAfter), err)
	default:
		return fmt.Errorf("the receiver ended the connection after it was given the client certificate; check that it trusts the issuer %q, "+
			"and that tls.certificate includes any intermediate certificates (%w)", shortName(sent.Leaf.Issuer), err)
	}
}
