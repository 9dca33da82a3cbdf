package client

import (
	"fmt"
	"maps"
	"slices"
	"time"
)

// TLS is a client certificate and a private certificate authority for the connections to one receiver. Each field
// is PEM text, and is optional. In an update, an empty TLS removes all three.
type TLS struct {
	// Certificate may be followed by its intermediate certificates.
	Certificate string `json:"certificate,omitempty" doc:"The client certificate in PEM form, followed by any intermediate certificates."`
	// Key is stored encrypted, and is never shown again.
	Key string `json:"key,omitempty" doc:"The certificate's private key in PEM form, without a passphrase. It is never shown again."`
	// CA replaces the usual certificate authorities for this receiver.
	CA string `json:"ca,omitempty" doc:"The only certificate authorities to trust for the receiver, in PEM form."`
}

// OAuth2 is the client credentials with which Ledgerhook gets a bearer token for a receiver. In an update, an empty
// OAuth2 removes them.
type OAuth2 struct {
	TokenURL string `json:"token_url,omitempty"`
	ClientID string `json:"client_id,omitempty"`
	// ClientSecret is stored encrypted, and is never shown again. It may be empty if there is a client certificate.
	ClientSecret string   `json:"client_secret,omitempty" doc:"It is never shown again."`
	Scopes       []string `json:"scopes,omitempty"`
	Audience     string   `json:"audience,omitempty"`
}

// TLSInfo is what the API shows of a TLS. The first four fields describe the client certificate, if there is one.
type TLSInfo struct {
	Subject string `json:"subject,omitempty"`
	Issuer  string `json:"issuer,omitempty"`
	// Fingerprint is the SHA-256 of the certificate, in hexadecimal.
	Fingerprint string `json:"fingerprint,omitempty"`
	// Expires is when the certificate or one of its intermediate certificates expires.
	Expires time.Time `json:"expires_at,omitzero"`
	// CASubject and CAExpires describe the certificate authority that expires last, since a CA is renewed by
	// listing the new one beside the old.
	CASubject string    `json:"ca_subject,omitempty"`
	CAExpires time.Time `json:"ca_expires_at,omitzero"`
}

// FirstExpiry returns the earlier of Expires and CAExpires. It returns the zero time for a nil TLSInfo.
func (i *TLSInfo) FirstExpiry() time.Time {
	switch {
	case i == nil:
		return time.Time{}
	case i.Expires.IsZero(), !i.CAExpires.IsZero() && i.CAExpires.Before(i.Expires):
		return i.CAExpires
	default:
		return i.Expires
	}
}

// Warning returns a sentence if a certificate has expired or will within 30 days, and otherwise "".
func (i *TLSInfo) Warning(now time.Time) string {
	const notice = 30 * 24 * time.Hour
	expiry := i.FirstExpiry()
	if expiry.IsZero() || expiry.Sub(now) > notice {
		return ""
	}
	what, verb := "the client certificate", "expires"
	if !expiry.Equal(i.Expires) {
		what = "the CA certificate"
	}
	if expiry.Before(now) {
		verb = "expired"
	}
	return fmt.Sprintf("%s %s on %s", what, verb, expiry.UTC().Format("2006-01-02 at 15:04 UTC"))
}

// OAuth2Info is what the API shows of an OAuth2.
type OAuth2Info struct {
	TokenURL string   `json:"token_url"`
	ClientID string   `json:"client_id"`
	Scopes   []string `json:"scopes,omitempty"`
	Audience string   `json:"audience,omitempty"`
}

// ResponseHeaders are the headers of a receiver's response, without secrets. The values of a repeated header are
// joined by commas.
type ResponseHeaders map[string]string

// Lines returns each header as "Name: value", sorted by name. It returns nil for a nil pointer.
func (h *ResponseHeaders) Lines() []string {
	if h == nil {
		return nil
	}
	var lines []string
	for _, name := range slices.Sorted(maps.Keys(*h)) {
		lines = append(lines, name+": "+(*h)[name])
	}
	return lines
}
