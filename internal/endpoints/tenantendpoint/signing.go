package tenantendpoint

import (
	"cmp"
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/pkg/signature"
)

const (
	secretPrefix = "whsec_"
	// A caller's own secret must have a key of at least minKeyBytes, in a text of at most maxSecretLength.
	minKeyBytes, maxSecretLength = 16, 256
)

func newSecret(signing endpoint.Signing) string {
	key := make([]byte, 32)
	rand.Read(key)
	if signing == endpoint.Ed25519 {
		return signature.PrivateKeyPrefix + base64.StdEncoding.EncodeToString(key)
	}
	return secretPrefix + base64.StdEncoding.EncodeToString(key)
}

// shown returns what a receiver verifies with: a shared secret itself, or the public key of a private one. Whatever
// leaves this package goes through shown.
func shown(secret string) (string, error) {
	if strings.HasPrefix(secret, signature.PrivateKeyPrefix) {
		return signature.PublicKey(secret)
	}
	return secret, nil
}

// chooseSecret returns the caller's own secret as it is to be stored, or a new one if own is nil.
func chooseSecret(w *endpoint.WebhookSettings, own *string) (string, error) {
	if own == nil {
		return newSecret(w.Signing), nil
	}
	secret, err := checkSecret(w, *own)
	if err != nil {
		return "", field.Invalid("secret", "%w", err)
	}
	return secret, nil
}

// checkSecret adds the padding of base64 if that is missing, since some verifiers need it. Its errors never repeat
// the secret.
func checkSecret(w *endpoint.WebhookSettings, secret string) (string, error) {
	isPrivate := strings.HasPrefix(secret, signature.PrivateKeyPrefix)
	switch {
	case len(secret) > maxSecretLength:
		return "", fmt.Errorf("is longer than %d bytes", maxSecretLength)
	case strings.TrimSpace(secret) != secret || strings.ContainsFunc(secret, unicode.IsControl):
		return "", errors.New("has a line break, another control character, or a space at one end")
	case strings.HasPrefix(secret, signature.PublicKeyPrefix):
		return "", errors.New(`is a public key, which cannot sign; give the "whsk_" private key`)
	case w.Signing == endpoint.Ed25519:
		_, err := signature.PublicKey(secret)
		return secret, err
	case isPrivate:
		return "", errors.New("is a private key, which needs the signing ed25519")
	}
	key := []byte(secret)
	if w.Format.Scheme() == signature.Standard {
		encoded := strings.TrimPrefix(secret, secretPrefix)
		padding := strings.Repeat("=", -len(encoded)&3)
		var err error
		key, err = base64.StdEncoding.DecodeString(encoded + padding)
		if err != nil {
			return "", fmt.Errorf(`must be "whsec_" and base64 for the format %s`, w.Format)
		}
		secret += padding
	}
	if len(key) < minKeyBytes {
		return "", fmt.Errorf("has a key of %d bytes, and needs at least %d", len(key), minKeyBytes)
	}
	return secret, nil
}

// applySigning applies the fields signing and secret, after the format. It gives a new endpoint its first secret.
func applySigning(spec *client.EndpointSpec, w *endpoint.WebhookSettings, secrets *Secrets) error {
	before := cmp.Or(w.Signing, endpoint.HMAC)
	w.Signing = before
	if spec.Signing != nil {
		if err := w.Signing.EnvDecode(*spec.Signing); err != nil {
			return field.Invalid("signing", "%w", err)
		}
	}
	if err := w.Signing.Check(w.Format); err != nil {
		return field.Invalid("signing", "%w", err)
	}
	switch {
	case secrets.Current == "":
		var err error
		secrets.Current, err = chooseSecret(w, spec.Secret)
		return err
	case spec.Secret != nil:
		return field.Invalid("secret", "is taken only on creation; to change it, rotate the secret and then activate it")
	case w.Signing != before:
		secrets.replace(newSecret(w.Signing))
		w.PendingUntil = time.Time{}
	}
	if spec.Format == nil {
		return nil
	}
	return fitToFormat(w, secrets)
}

// fitToFormat is for a change of format. A caller's own secret may be a text that the new format cannot sign with.
func fitToFormat(w *endpoint.WebhookSettings, secrets *Secrets) error {
	cannotSign := func(secret string) bool {
		_, err := signature.NewSigner(w.Format.Scheme(), secret)
		return err != nil
	}
	if cannotSign(secrets.Current) || (w.PendingUntil.After(time.Now()) && cannotSign(secrets.Pending)) {
		return field.Invalid("format", `%s needs a secret that is "whsec_" and base64; rotate the secret and activate it first`, w.Format)
	}
	secrets.Retiring = slices.DeleteFunc(secrets.Retiring, func(old retiring) bool { return cannotSign(old.Secret) })
	return nil
}
