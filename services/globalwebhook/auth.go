package globalwebhook

import (
	"cmp"
	"errors"
	"strings"

	"github.com/go-json-experiment/json"

	"github.com/ledgerhook/ledgerhook/internal/delivery/outbound"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

// AuthConfig is the global webhook's TLS and OAuth2 settings. Each of the two can be given as the JSON object that
// the API takes, or field by field, which suits files that are mounted one by one. A single field takes precedence.
type AuthConfig struct {
	TLS         settings.Secret `env:"WEBHOOK_TLS"`
	Certificate string          `env:"WEBHOOK_TLS_CERTIFICATE"`
	Key         settings.Secret `env:"WEBHOOK_TLS_KEY"`
	CA          string          `env:"WEBHOOK_TLS_CA"`

	OAuth2       settings.Secret `env:"WEBHOOK_OAUTH2"`
	TokenURL     string          `env:"WEBHOOK_OAUTH2_TOKEN_URL"`
	ClientID     string          `env:"WEBHOOK_OAUTH2_CLIENT_ID"`
	ClientSecret settings.Secret `env:"WEBHOOK_OAUTH2_CLIENT_SECRET"`
	Scopes       string          `env:"WEBHOOK_OAUTH2_SCOPES"`
	Audience     string          `env:"WEBHOOK_OAUTH2_AUDIENCE"`
}

// parse combines the settings, without checking the certificates.
func (c *AuthConfig) parse() (auth outbound.Auth, _ error) {
	// The JSON library's messages may quote a secret, so they are not passed on.
	if c.TLS != "" && json.Unmarshal([]byte(c.TLS), &auth.TLS, json.RejectUnknownMembers(true)) != nil {
		return auth, settings.Invalid("WEBHOOK_TLS", "is not a JSON object with the strings certificate, key and ca")
	}
	if c.OAuth2 != "" && json.Unmarshal([]byte(c.OAuth2), &auth.OAuth2, json.RejectUnknownMembers(true)) != nil {
		return auth, settings.Invalid("WEBHOOK_OAUTH2", "is not a JSON object with the strings token_url, client_id, client_secret and audience, and the array scopes")
	}
	tls, oauth2 := &auth.TLS, &auth.OAuth2
	tls.Certificate = cmp.Or(c.Certificate, tls.Certificate)
	tls.Key = cmp.Or(string(c.Key), tls.Key)
	tls.CA = cmp.Or(c.CA, tls.CA)
	oauth2.TokenURL = cmp.Or(c.TokenURL, oauth2.TokenURL)
	oauth2.ClientID = cmp.Or(c.ClientID, oauth2.ClientID)
	oauth2.ClientSecret = cmp.Or(string(c.ClientSecret), oauth2.ClientSecret)
	oauth2.Audience = cmp.Or(c.Audience, oauth2.Audience)
	if c.Scopes != "" {
		oauth2.Scopes = strings.Fields(strings.ReplaceAll(c.Scopes, ",", " "))
	}
	return auth, nil
}

// credentials returns nil if nothing is set. It accepts an expired certificate, which must not keep the other
// services of the process from starting.
func (c *AuthConfig) credentials() (*outbound.Credentials, error) {
	auth, err := c.parse()
	if err != nil {
		return nil, err
	}
	credentials, err := outbound.NewCredentials(auth)
	if wrong, ok := errors.AsType[*event.FieldError](err); ok {
		return nil, c.blame(wrong)
	}
	return credentials, err
}

// shown returns what the registry keeps of the settings, which includes no secret.
func (c *AuthConfig) shown() (auth endpoint.Auth, err error) {
	credentials, err := c.credentials()
	auth.TLS, auth.OAuth2 = credentials.Info()
	return auth, err
}

// blame turns an error about a field of the API, such as tls.key, into one about its setting.
func (c *AuthConfig) blame(wrong *event.FieldError) error {
	part, _, _ := strings.Cut(wrong.Field, ".")
	if (part == "tls" && c.TLS != "") || (part == "oauth2" && c.OAuth2 != "") {
		return settings.Invalid("WEBHOOK_"+strings.ToUpper(part), "%v", wrong)
	}
	return settings.Invalid("WEBHOOK_"+strings.ToUpper(strings.ReplaceAll(wrong.Field, ".", "_")), "%v", wrong.Err)
}
