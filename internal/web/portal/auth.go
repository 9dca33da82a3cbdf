package portal

import (
	"net/url"
	"slices"
	"strings"

	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// The controls for TLS and OAuth2 are named as the API's errors name their fields.

// An authForm is the part of a form that endpoints and hooks share.
type authForm struct {
	// TLS and OAuth2 describe what is stored, and are nil if nothing is.
	TLS    *client.TLSInfo
	OAuth2 *client.OAuth2Info
	// IsUsed is true if something is stored or typed, so that the section starts expanded.
	IsUsed bool
}

func newAuthForm(v *visit, tls *client.TLSInfo, oauth2 *client.OAuth2Info) authForm {
	isUsed := v.uses("tls.certificate", "tls.key", "tls.ca", "oauth2.token_url", "oauth2.client_id", "oauth2.client_secret", "oauth2.scopes", "oauth2.audience")
	return authForm{TLS: tls, OAuth2: oauth2, IsUsed: isUsed || tls != nil}
}

// tlsOf returns nil, which keeps what is stored, if the user neither pasted anything nor asked to remove it.
func tlsOf(v input) (*client.TLS, error) {
	tls := client.TLS{Certificate: v.value("tls.certificate"), Key: v.value("tls.key"), CA: v.value("tls.ca")}
	isEmpty, remove := tls == client.TLS{}, v.value("no_tls") != ""
	switch {
	case isEmpty && !remove:
		return nil, nil
	case !isEmpty && remove:
		return nil, field.Invalid("tls.certificate", "either paste new TLS settings or remove them")
	default:
		return &tls, nil
	}
}

// oauth2Of returns an empty OAuth2, which removes what is stored, if the user has emptied the controls.
func oauth2Of(v input) *client.OAuth2 {
	oauth2 := &client.OAuth2{
		TokenURL: v.value("oauth2.token_url"), ClientID: v.value("oauth2.client_id"), ClientSecret: v.value("oauth2.client_secret"),
		Audience: v.value("oauth2.audience"),
	}
	if scopes := strings.Fields(v.value("oauth2.scopes")); len(scopes) > 0 {
		oauth2.Scopes = scopes
	}
	return oauth2
}

func sameOAuth2(a, b *client.OAuth2) bool {
	return a.TokenURL == b.TokenURL && a.ClientID == b.ClientID && a.ClientSecret == b.ClientSecret && a.Audience == b.Audience &&
		slices.Equal(a.Scopes, b.Scopes)
}

func setOAuth2(values url.Values, info *client.OAuth2Info) {
	if info != nil {
		values.Set("oauth2.token_url", info.TokenURL)
		values.Set("oauth2.client_id", info.ClientID)
		values.Set("oauth2.scopes", strings.Join(info.Scopes, " "))
		values.Set("oauth2.audience", info.Audience)
	}
}
