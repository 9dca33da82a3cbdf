package datadir

import (
	"bytes"
	"crypto/pbkdf2"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"slices"
	"strings"
)

const (
	fingerprintSuffix = ".fingerprint"
	// slowRounds makes it costly to guess a secret that a person chose, from a backup that has only its fingerprint.
	slowRounds = 600_000
	// startLength is how many characters of a random secret fingerprint.Start covers.
	startLength = 12
	// maxRepair is the size of the largest file in which a damaged byte is searched for.
	maxRepair = 600
)

// A fingerprint recognizes a secret without containing it.
type fingerprint struct {
	Salt string `json:"salt"`
	Sum  string `json:"sum"`
	// Length and Start are set only for a random secret. Start is three bytes of a hash of the first characters,
	// which recognizes a file that has lost its end.
	Length int    `json:"length,omitzero"`
	Start  string `json:"start,omitzero"`
	// Generated is set if the secret was fingerprinted as it was made. Any other may have had a typing error or
	// damage from the beginning, so a later change of one character may be a correction.
	Generated bool `json:"generated,omitzero"`
	// Modified is the file's modification time in Unix nanoseconds. An edit changes it, and a failing disk does not.
	Modified int64 `json:"modified"`
}

func newFingerprint(text string, generated bool) *fingerprint {
	f := &fingerprint{Salt: rand.Text(), Generated: generated}
	if randomText.MatchString(text) {
		f.Length, f.Start = len(text), f.startOf(text)
	}
	f.Sum = f.sumOf(text)
	return f
}

func (f *fingerprint) isOfRandomSecret() bool { return f.Length > 0 }

func (f *fingerprint) sumOf(text string) string {
	if !f.isOfRandomSecret() {
		sum, err := pbkdf2.Key(sha256.New, text, []byte(f.Salt), slowRounds, sha256.Size)
		if err == nil { // only a strict FIPS mode refuses a short text
			return hex.EncodeToString(sum)
		}
	}
	sum := sha256.Sum256([]byte(f.Salt + text))
	return hex.EncodeToString(sum[:])
}

func (f *fingerprint) startOf(text string) string {
	sum := sha256.Sum256([]byte(f.Salt + text[:startLength]))
	return hex.EncodeToString(sum[:3])
}

func (f *fingerprint) matches(text string) bool {
	return (!f.isOfRandomSecret() || len(text) == f.Length) && f.sumOf(text) == f.Sum
}

// undoOneByte returns the secret if changing one byte of the file's content gives it, and "" otherwise.
func (f *fingerprint) undoOneByte(content []byte) string {
	if !f.isOfRandomSecret() || len(content) > maxRepair {
		return ""
	}
	candidate := slices.Clone(content)
	for i, original := range content {
		for value := range 256 {
			candidate[i] = byte(value)
			text := textOf(candidate)
			if f.matches(text) {
				return text
			}
		}
		candidate[i] = original
	}
	return ""
}

// isRemnant reports whether a file that does not match holds what is left of the secret, rather than another secret.
func (f *fingerprint) isRemnant(content []byte, text string) bool {
	if !f.isOfRandomSecret() || len(text) > f.Length {
		return false
	}
	if len(text) >= startLength {
		return f.startOf(text) == f.Start
	}
	// So little is left that only a generated secret's prefix, in a file without a line end, gives it away.
	return string(content) == text && slices.ContainsFunc([]string{apiKeyPrefix, signingSecretPrefix}, func(prefix string) bool {
		return strings.HasPrefix(text, prefix) || strings.HasPrefix(prefix, text)
	})
}

// readFingerprint reads a file that write has made. Its error wraps fs.ErrNotExist if there is none.
func readFingerprint(path string) (*fingerprint, error) {
	content, err := os.ReadFile(path) //nolint:gosec // the operator names the folder
	if err != nil {
		return nil, err
	}
	checksum, record, _ := bytes.Cut(bytes.TrimSpace(content), []byte(" "))
	f := new(fingerprint)
	if string(checksum) != checksumOf(record) || json.Unmarshal(record, f) != nil {
		return nil, errors.New("its checksum is wrong")
	}
	return f, nil
}

// write stores the fingerprint behind a checksum, so that damage to it is not taken for a change of the secret.
func (f *fingerprint) write(path string) error {
	record, err := json.Marshal(f)
	if err != nil {
		return fmt.Errorf("serialize a fingerprint: %w", err)
	}
	return replaceFile(path, fmt.Appendf(nil, "%s %s\n", checksumOf(record), record))
}

func checksumOf(record []byte) string { return fmt.Sprintf("%08x", crc32.ChecksumIEEE(record)) }
