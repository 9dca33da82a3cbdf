package outbound

import (
	"encoding/base64"
	"net/url"
	"strings"
	"unicode"

	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// maxGrantField bounds each of the client's id and secret, the audience, and the scopes together.
const maxGrantField = 4 << 10

// A grant is a parsed client.OAuth2.
type grant struct {
	settings client.OAuth2
	tokenURL *url.URL
	// digest covers the TLS settings too, because a token may be bound to the certificate that fetched it.
	digest digest
}

// parseGrant returns nil for empty settings. id is nil if there are no TLS settings.
func parseGrant(settings client.OAuth2, id *identity) (*grant, error) {
	scopes := strings.Join(settings.Scopes, " ")
	if settings.TokenURL+settings.ClientID+settings.ClientSecret+settings.Audience+scopes == "" {
		return nil, nil
	}
	switch {
	case settings.TokenURL == "":
		return nil, field.Invalid("oauth2.token_url", "is required")
	case settings.ClientID == "":
		return nil, field.Invalid("oauth2.client_id", "is required")
	case settings.ClientSecret == "" && (id == nil || id.certificate == nil):
		return nil, field.Invalid("oauth2.client_secret", "is required, unless there is a client certificate")
	}
	tokenURL, err := ParseURL(settings.TokenURL)
	if err != nil {
		return nil, field.Invalid("oauth2.token_url", "%w", err)
	}
	if tokenURL.User != nil {
		return nil, field.Invalid("oauth2.token_url", "must not contain a user or a password; use client_id and client_secret")
	}
	for _, f := range []struct{ name, value string }{
		{name: "oauth2.client_id", value: settings.ClientID},
		{name: "oauth2.client_secret", value: settings.ClientSecret},
		{name: "oauth2.scopes", value: scopes},
		{name: "oauth2.audience", value: settings.Audience},
	} {
		if len(f.value) > maxGrantField {
			return nil, field.Invalid(f.name, "is larger than %d KiB", maxGrantField>>10)
		}
		if strings.ContainsFunc(f.value, unicode.IsControl) {
			return nil, field.Invalid(f.name, "has a line break or another control character")
		}
	}
	var tlsDigest digest
	if id != nil {
		tlsDigest = id.digest
	}
	return &grant{
		settings: settings, tokenURL: tokenURL,
		digest: digestOf(settings.TokenURL, settings.ClientID, settings.ClientSecret, scopes, settings.Audience, string(tlsDigest[:])),
	}, nil
}

func (g *grant) info() *client.OAuth2Info {
	return &client.OAuth2Info{TokenURL: g.settings.TokenURL, ClientID: g.settings.ClientID, Scopes: g.settings.Scopes, Audience: g.settings.Audience}
}

// secrets returns the client secret in each form in which it is sent, longest first.
func (g *grant) secrets() []string {
	secret := g.settings.ClientSecret
	if secret == "" {
		return nil
	}
	escaped := url.QueryEscape(secret)
	return []string{base64.StdEncoding.EncodeToString([]byte(url.QueryEscape(g.settings.ClientID) + ":" + escaped)), escaped, secret}
}
