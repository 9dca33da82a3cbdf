package datadir

import (
	"crypto/rand"
	"encoding/base64"
	"errors"
	"io/fs"
	"regexp"
	"strings"

	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
)

// The settings that are generated if they are not set.
const (
	APIKey        = "API_KEY"
	SigningSecret = "SIGNING_SECRET"
	EncryptionKey = "ENCRYPTION_KEY"
)

const (
	apiKeyPrefix        = "lh_"
	signingSecretPrefix = "whsec_"
	secretBytes         = 32
)

// randomText matches what newSecret makes, and 32 or more bytes as `openssl rand` prints them.
var randomText = regexp.MustCompile(`^(lh_[\w-]{43}|(whsec_)?[A-Za-z0-9+/]{43}=|[0-9a-f]{64,128})$`)

// IsGenerated reports whether the setting is generated if it is not set.
func IsGenerated(key string) bool {
	return key == APIKey || key == SigningSecret || key == EncryptionKey
}

// newSecret returns a random value for a setting that is generated.
func newSecret(key string) string {
	random := make([]byte, secretBytes)
	rand.Read(random)
	switch key {
	case APIKey:
		return apiKeyPrefix + base64.RawURLEncoding.EncodeToString(random)
	case SigningSecret:
		return signingSecretPrefix + base64.StdEncoding.EncodeToString(random)
	default:
		return base64.StdEncoding.EncodeToString(random)
	}
}

// Generated is a settings fallback that reads a secret's file as it is, and never writes. It returns "" if there
// is no such file.
func (d Dir) Generated(key string) (text, origin string, err error) {
	if !IsGenerated(key) {
		return "", "", nil
	}
	path := d.path(strings.ToLower(key))
	text, err = settings.ReadValue(path)
	if errors.Is(err, fs.ErrNotExist) {
		return "", "", nil
	}
	return text, path, err
}
