package hook

import (
	"errors"

	"github.com/go-json-experiment/json"

	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// The hook API ignores unknown fields, as Blnk's does. Within tls and oauth2 it must not, because an object with only
// unknown fields would equal {}, which removes the settings.

// A TLSSpec is the tls of a Spec.
type TLSSpec struct {
	client.TLS
	// isView is set if the caller has sent back what it read, which changes nothing.
	isView bool
}

// UnmarshalJSON implements json.Unmarshaler.
func (s *TLSSpec) UnmarshalJSON(text []byte) error {
	var given struct {
		client.TLS
		client.TLSInfo
	}
	if json.Unmarshal(text, &given, json.RejectUnknownMembers(true), json.MatchCaseInsensitiveNames(true)) != nil {
		return errors.New("must be an object whose only fields are the strings certificate, key and ca")
	}
	s.TLS, s.isView = given.TLS, given.TLS == client.TLS{} && given.TLSInfo != client.TLSInfo{}
	return nil
}

// change returns nil if the settings are to be kept.
func (s *TLSSpec) change() *client.TLS {
	if s == nil || s.isView {
		return nil
	}
	return &s.TLS
}

// An OAuth2Spec is the oauth2 of a Spec.
type OAuth2Spec struct{ client.OAuth2 }

// UnmarshalJSON implements json.Unmarshaler.
func (s *OAuth2Spec) UnmarshalJSON(text []byte) error {
	if json.Unmarshal(text, &s.OAuth2, json.RejectUnknownMembers(true), json.MatchCaseInsensitiveNames(true)) != nil {
		return errors.New("must be an object whose only fields are the strings token_url, client_id, client_secret and audience, and the array scopes")
	}
	return nil
}

// change returns nil if the settings are to be kept.
func (s *OAuth2Spec) change() *client.OAuth2 {
	if s == nil {
		return nil
	}
	return &s.OAuth2
}
