package outbound

import (
	"crypto/sha256"
	"fmt"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// Auth is how Ledgerhook and one receiver prove to each other who they are, as the receiver's owner gave it.
// It contains secrets.
type Auth struct {
	TLS    client.TLS    `json:"tls,omitzero"`
	OAuth2 client.OAuth2 `json:"oauth2,omitzero"`
}

// With returns the Auth after an update. A nil argument keeps that part, and any other replaces it.
// Because secrets are never shown, an update may leave them out: a certificate without a key keeps the key, and the
// client secret is kept for as long as the token URL and the client's id stay the same.
func (a Auth) With(tls *client.TLS, oauth2 *client.OAuth2) Auth {
	next := a
	if tls != nil {
		next.TLS = *tls
	}
	if oauth2 != nil {
		next.OAuth2 = *oauth2
	}
	if next.TLS.Certificate != "" && next.TLS.Key == "" {
		next.TLS.Key = a.TLS.Key
	}
	if next.OAuth2.ClientSecret == "" && next.OAuth2.TokenURL == a.OAuth2.TokenURL && next.OAuth2.ClientID == a.OAuth2.ClientID {
		next.OAuth2.ClientSecret = a.OAuth2.ClientSecret
	}
	return next
}

// Check validates an Auth that is about to be stored, and returns an error that names the fields at fault.
// given is the TLS in the request, if any: only then is an expired certificate refused, so that it does not
// prevent other changes. The guard is nil for the operator's own URLs.
func (a Auth) Check(given *client.TLS, guard *Guard) error {
	id, identityErr := parseIdentity(a.TLS)
	var guardErr, expiryErr error
	tokenURL, err := ParseURL(a.OAuth2.TokenURL)
	if err == nil && guard != nil {
		guardErr = field.In("oauth2.token_url", guard.CheckURL(tokenURL))
	}
	if given != nil && id != nil {
		expiryErr = id.checkExpiry(time.Now())
	}
	return field.Join(identityErr, checkGrant(a.OAuth2, a.TLS.Certificate != ""), guardErr, expiryErr)
}

// Credentials are a parsed Auth. They never change, and a nil *Credentials means that there are none.
//
// A Client keeps connections and tokens under a hash of the settings, so Credentials that are made again from the
// same Auth use the same ones, and no others do.
type Credentials struct {
	// identity is nil without TLS settings, and grant is nil without OAuth2.
	identity *identity
	grant    *grant
}

// NewCredentials parses an Auth, and returns nil for an empty one. Its errors name the field at fault, and repeat
// no secret.
func NewCredentials(a Auth) (*Credentials, error) {
	id, err := parseIdentity(a.TLS)
	if err != nil {
		return nil, err
	}
	g, err := parseGrant(a.OAuth2, id)
	if err != nil || (id == nil && g == nil) {
		return nil, err
	}
	return &Credentials{identity: id, grant: g}, nil
}

// Info returns what may be shown of the credentials. Each result is nil if that part is not set.
func (c *Credentials) Info() (tls *client.TLSInfo, oauth2 *client.OAuth2Info) {
	if c != nil && c.identity != nil {
		tls = new(c.identity.info)
	}
	if c != nil && c.grant != nil {
		oauth2 = c.grant.info()
	}
	return tls, oauth2
}

// Secrets returns the texts that must be kept out of records and logs. Tokens are in Response.Tokens.
func (c *Credentials) Secrets() []string {
	if c == nil || c.grant == nil {
		return nil
	}
	return c.grant.secrets()
}

// A digest stands for a list of settings.
type digest [sha256.Size]byte

func digestOf(parts ...string) digest {
	hash := sha256.New()
	for _, part := range parts {
		fmt.Fprintf(hash, "%d:%s", len(part), part)
	}
	return digest(hash.Sum(nil))
}
