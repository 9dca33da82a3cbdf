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

func isEmptyGrant(settings client.OAuth2) bool {
	return settings.TokenURL+settings.ClientID+settings.ClientSecret+settings.Audience+strings.Join(settings.Scopes, " ") == ""
}

// checkGrant returns an error that names every invalid field. Empty settings are valid.
func checkGrant(settings client.OAuth2, hasCertificate bool) error {
	if isEmptyGrant(settings) {
		return nil
	}
	tokenURL, urlErr := ParseURL(settings.TokenURL)
	checkText := func(name, text string) error {
		return field.Join(
			field.InvalidIf(len(text) > maxGrantField, name, "is larger than %d KiB", maxGrantField>>10),
			field.InvalidIf(strings.ContainsFunc(text, unicode.IsControl), name, "has a line break or another control character"),
		)
	}
	return field.Join(
		field.InvalidIf(settings.TokenURL == "", "oauth2.token_url", "is required"),
		field.InvalidIf(settings.ClientID == "", "oauth2.client_id", "is required"),
		field.InvalidIf(settings.ClientSecret == "" && !hasCertificate, "oauth2.client_secret", "is required, unless there is a client certificate"),
		field.In("oauth2.token_url", urlErr),
		field.InvalidIf(urlErr == nil && tokenURL.User != nil, "oauth2.token_url", "must not contain a user or a password; use client_id and client_secret"),
		checkText("oauth2.client_id", settings.ClientID),
		checkText("oauth2.client_secret", settings.ClientSecret),
		checkText("oauth2.scopes", strings.Join(settings.Scopes, " ")),
		checkText("oauth2.audience", settings.Audience),
	)
}

// parseGrant returns nil for empty settings. id is nil if there are no TLS settings.
func parseGrant(settings client.OAuth2, id *identity) (*grant, error) {
	if err := checkGrant(settings, id != nil && id.certificate != nil); err != nil || isEmptyGrant(settings) {
		return nil, err
	}
	tokenURL, _ := ParseURL(settings.TokenURL) // checkGrant has parsed it
	scopes := strings.Join(settings.Scopes, " ")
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
