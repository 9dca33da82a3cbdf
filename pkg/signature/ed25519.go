package signature

import (
	"crypto/ed25519"
	"encoding/base64"
	"errors"
	"slices"
	"strings"
)

// The prefixes of the Ed25519 keys of Standard Webhooks. Base64 follows each.
const (
	// PrivateKeyPrefix comes before a seed of 32 bytes, or before the seed and its public key.
	PrivateKeyPrefix = "whsk_"
	// PublicKeyPrefix comes before a public key of 32 bytes.
	PublicKeyPrefix = "whpk_"
)

const (
	ed25519Version = "v1a,"
	// maxEd25519Checks bounds the signatures of one request that are checked, since each check reads the whole body.
	maxEd25519Checks = 16
)

// A keyPair has no private key if it can only verify.
type keyPair struct {
	public  ed25519.PublicKey
	private ed25519.PrivateKey
}

func isEd25519(secret string) bool {
	return strings.HasPrefix(secret, PrivateKeyPrefix) || strings.HasPrefix(secret, PublicKeyPrefix)
}

func parseKeyPair(text string) (keyPair, error) {
	encoded, isPrivate := strings.CutPrefix(text, PrivateKeyPrefix)
	if !isPrivate {
		raw, err := base64.StdEncoding.DecodeString(strings.TrimPrefix(text, PublicKeyPrefix))
		if err != nil || len(raw) != ed25519.PublicKeySize || !isEd25519(text) {
			return keyPair{}, errors.New(`a public key must be "whpk_" and 32 bytes in base64`)
		}
		return keyPair{public: raw}, nil
	}
	raw, err := base64.StdEncoding.DecodeString(encoded)
	if err != nil || (len(raw) != ed25519.SeedSize && len(raw) != ed25519.PrivateKeySize) {
		return keyPair{}, errors.New(`a private key must be "whsk_" and 32 or 64 bytes in base64`)
	}
	private := ed25519.NewKeyFromSeed(raw[:ed25519.SeedSize])
	if len(raw) == ed25519.PrivateKeySize && !private.Equal(ed25519.PrivateKey(raw)) {
		return keyPair{}, errors.New("the private key's second half is not the public key of its first half")
	}
	return keyPair{public: ed25519.PublicKey(private[ed25519.SeedSize:]), private: private}, nil
}

// PublicKey returns the "whpk_" key with which receivers verify what a "whsk_" key has signed.
func PublicKey(privateKey string) (string, error) {
	if !strings.HasPrefix(privateKey, PrivateKeyPrefix) {
		return "", errors.New(`a private key must start with "whsk_"`)
	}
	pair, err := parseKeyPair(privateKey)
	if err != nil {
		return "", err
	}
	return PublicKeyPrefix + base64.StdEncoding.EncodeToString(pair.public), nil
}

func signedText(id, timestamp string, body []byte) []byte {
	return slices.Concat([]byte(id+"."+timestamp+"."), body)
}

func (p keyPair) sign(id, timestamp string, body []byte) string {
	return ed25519Version + base64.StdEncoding.EncodeToString(ed25519.Sign(p.private, signedText(id, timestamp, body)))
}

// matches reports whether the key has made one of the signatures, which are separated by spaces.
func (p keyPair) matches(signatures, id, timestamp string, body []byte) bool {
	text, checks := signedText(id, timestamp, body), 0
	for claimed := range strings.FieldsSeq(signatures) {
		encoded, known := strings.CutPrefix(claimed, ed25519Version)
		raw, err := base64.StdEncoding.DecodeString(encoded)
		if !known || err != nil {
			continue
		}
		checks++
		if checks > maxEd25519Checks {
			return false
		}
		if ed25519.Verify(p.public, text, raw) {
			return true
		}
	}
	return false
}
