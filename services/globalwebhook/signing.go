package globalwebhook

import (
	"strings"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
	"github.com/ledgerhook/ledgerhook/pkg/signature"
)

// maxSecrets bounds the signatures of one request.
const maxSecrets = 5

// secrets returns what signs the requests, the current secret first, and the name of the setting that has them.
func (c *Config) secrets() (secrets []string, setting string) {
	if own := strings.Fields(string(c.OwnSecrets)); len(own) > 0 {
		return own, "WEBHOOK_SECRET"
	}
	return []string{string(c.Secret)}, "SIGNING_SECRET"
}

// publicKey is empty unless the current secret is an Ed25519 key.
func (c *Config) publicKey() string {
	if c.Format.Scheme() != signature.Standard {
		return ""
	}
	secrets, _ := c.secrets()
	key, _ := signature.PublicKey(secrets[0]) // any other secret has none
	return key
}

func (c *Config) validateSigning() error {
	secrets, setting := c.secrets()
	signing := endpoint.HMAC
	if strings.HasPrefix(secrets[0], signature.PrivateKeyPrefix) {
		signing = endpoint.Ed25519
	}
	switch {
	case secrets[0] == "":
		return settings.Invalid(setting, "is required: the global webhook is never sent unsigned")
	case len(secrets) > maxSecrets:
		return settings.Invalid(setting, "has more than %d secrets", maxSecrets)
	case len(secrets) > 1 && c.Format.Scheme() != signature.Standard:
		return settings.Invalid(setting, "has a space, which separates secrets, and the format %s has room for one signature", c.Format)
	case c.Signing == "":
	case endpoint.Signing(c.Signing) == signing:
	case endpoint.Signing(c.Signing) == endpoint.Ed25519:
		return settings.Invalid("WEBHOOK_SIGNING", "ed25519 needs a private key in LEDGERHOOK_WEBHOOK_SECRET; make one with: echo whsk_$(openssl rand -base64 32)")
	case endpoint.Signing(c.Signing) == endpoint.HMAC:
		return settings.Invalid("WEBHOOK_SIGNING", "is hmac, but LEDGERHOOK_%s is an Ed25519 key", setting)
	default:
		return settings.Invalid("WEBHOOK_SIGNING", "%.40q is neither hmac nor ed25519", c.Signing)
	}
	if err := signing.Check(c.Format); err != nil {
		return settings.Invalid("WEBHOOK_FORMAT", "%v", err)
	}
	if _, err := signature.NewSigner(c.Format.Scheme(), secrets...); err != nil {
		return settings.Invalid(setting, "%v", err)
	}
	return nil
}
