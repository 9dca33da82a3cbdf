// Package vault encrypts what is stored about an endpoint and must stay secret.
//
// It uses AES-256-GCM. A sealed value names its key and is bound to its owner, so
// a key can be changed, and a value cannot be moved to another endpoint.
package vault

import (
	"context"
	"crypto/aes"
	"crypto/cipher"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// ErrWrongKey is wrapped by the error for a value that was sealed with a key that the Vault does not have.
var ErrWrongKey = errors.New("LEDGERHOOK_ENCRYPTION_KEY is not the key that the stored secrets were encrypted with")

// ErrKeyLost is wrapped by the error for work that needs a generated key whose file is missing, damaged or replaced.
var ErrKeyLost = errors.New("the server has lost its encryption key")

// Config has the keys, each 32 bytes in base64.
type Config struct {
	Key settings.Secret `env:"ENCRYPTION_KEY"`
	// Others are further keys, separated by commas, that are used only to decrypt.
	Others settings.Secret `env:"DECRYPTION_KEYS"`
	// Lost is not a setting. If it is not nil, it says why Key is not the installation's key, and nothing may be
	// encrypted with Key.
	Lost error
}

// Validate implements settings.Validator.
func (c *Config) Validate() error {
	_, err := New(*c)
	return err
}

// A Sealed is an encrypted value.
type Sealed struct {
	// Key is the fingerprint of the key.
	Key  string `json:"key"`
	Data []byte `json:"data"`
}

// A Vault encrypts with its current key, and decrypts with any of its keys. It is safe for concurrent use.
type Vault struct {
	current string
	ciphers map[string]cipher.AEAD
	lost    error
}

// New returns a Vault with the keys.
func New(config Config) (*Vault, error) {
	const hint = "32 bytes in base64, as `openssl rand -base64 32` makes"
	v := &Vault{ciphers: map[string]cipher.AEAD{}}
	if config.Lost != nil {
		v.lost = fmt.Errorf("%w: %w", ErrKeyLost, config.Lost)
	}
	var ok bool
	if config.Key == "" {
		return nil, settings.Invalid("ENCRYPTION_KEY", "is required: %s", hint)
	}
	if v.current, ok = v.add(string(config.Key)); !ok {
		return nil, settings.Invalid("ENCRYPTION_KEY", "is not %s", hint)
	}
	for _, other := range strings.FieldsFunc(string(config.Others), func(r rune) bool { return r == ',' || r <= ' ' }) {
		if _, ok := v.add(other); !ok {
			return nil, settings.Invalid("DECRYPTION_KEYS", "has a key that is not %s", hint)
		}
	}
	return v, nil
}

func (v *Vault) add(text string) (fingerprint string, ok bool) {
	key, err := base64.StdEncoding.DecodeString(strings.TrimSpace(text))
	if err != nil || len(key) != 32 {
		return "", false
	}
	block, err := aes.NewCipher(key)
	if err != nil {
		return "", false
	}
	sum := sha256.Sum256(append([]byte("ledgerhook key fingerprint "), key...))
	fingerprint = hex.EncodeToString(sum[:6])
	v.ciphers[fingerprint], err = cipher.NewGCMWithRandomNonce(block)
	return fingerprint, err == nil
}

// Lost returns an error that wraps ErrKeyLost if the Vault has no key to encrypt with.
func (v *Vault) Lost() error { return v.lost }

// Seal encrypts a value for an owner. It fails only if the key is lost.
func (v *Vault) Seal(owner string, plain []byte) (Sealed, error) {
	if v.lost != nil {
		return Sealed{}, v.lost
	}
	return Sealed{Key: v.current, Data: v.ciphers[v.current].Seal(nil, nil, plain, []byte(owner))}, nil //nolint:gosec // the cipher makes a random nonce itself
}

// Open decrypts an owner's value.
func (v *Vault) Open(owner string, sealed Sealed) ([]byte, error) {
	if err := v.Has(sealed.Key); err != nil {
		return nil, err
	}
	plain, err := v.ciphers[sealed.Key].Open(nil, nil, sealed.Data, []byte(owner))
	if err != nil {
		return nil, fmt.Errorf("the secrets of %s are damaged: %w", owner, err)
	}
	return plain, nil
}

// Fingerprint identifies the current key, without revealing it.
func (v *Vault) Fingerprint() string { return v.current }

// IsCurrent reports whether a value is sealed with the current key.
func (v *Vault) IsCurrent(sealed Sealed) bool { return sealed.Key == v.current }

// Has returns an error that wraps ErrWrongKey or ErrKeyLost unless the Vault has the key with the fingerprint.
func (v *Vault) Has(fingerprint string) error {
	if v.ciphers[fingerprint] == nil && v.lost != nil {
		return v.lost
	}
	if v.ciphers[fingerprint] == nil {
		return fmt.Errorf("%w (theirs has the fingerprint %s, this one %s); set that key, or keep it in LEDGERHOOK_DECRYPTION_KEYS",
			ErrWrongKey, fingerprint, v.current)
	}
	return nil
}

// Enrol checks that the Vault has the key whose fingerprint is stored for the installation. If none is stored yet,
// or replace is set, it stores the fingerprint of the current key instead. This reveals services with different
// keys before any secret depends on them.
func (v *Vault) Enrol(ctx context.Context, js jetstream.JetStream, replace bool) error {
	const name = "encryption"
	if v.lost != nil {
		return v.lost
	}
	bucket := store.NewBucket[string](js, streams.State)
	return store.Contend(ctx, func() error {
		fingerprint, revision, err := bucket.Get(ctx, name)
		if errors.Is(err, store.ErrNotFound) || (err == nil && replace) {
			_, err = bucket.Put(ctx, name, v.current, revision)
			return err
		}
		if err != nil {
			return err
		}
		return v.Has(fingerprint)
	})
}
