package datadir

import (
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"unicode"

	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
	"github.com/ledgerhook/ledgerhook/internal/platform/textfile"
)

const maxSecretFile = 1 << 20

// A Condition says how a secret's file compares with its fingerprint.
type Condition int

const (
	// Intact means that the file has the secret that it had before.
	Intact Condition = iota
	// Unverified means that the file has a secret, and there is no usable fingerprint to compare it with.
	Unverified
	// Edited means that the file has another secret, and nothing suggests damage.
	Edited
	// Repaired means that one byte of the file is damaged, and the fingerprint has given the secret back.
	Repaired
	// Missing means that there is no file.
	Missing
	// Damaged means that the file cannot be trusted, and the secret cannot be worked out from it.
	Damaged
)

// A Secret is what was found in the file of a generated setting.
type Secret struct {
	// Key is the name of the setting.
	Key       string
	Path      string
	Condition Condition
	// Value is the secret. If the secret is lost, Value is a new one, which must not be used unless Save succeeds.
	Value settings.Secret
	// Problem says why a secret is lost, in words that follow the file's name.
	Problem string
	// Existed is set if the folder shows that it has had this secret. It is not set for a missing file in a folder
	// that was restored, or that an earlier release wrote.
	Existed bool
	// FingerprintDamaged is set if the fingerprint's file is there and cannot be used.
	FingerprintDamaged bool

	known    *fingerprint
	modified int64
}

// IsLost reports whether the file is missing, or damaged beyond repair.
func (s *Secret) IsLost() bool { return s.Condition == Missing || s.Condition == Damaged }

// FingerprintPath returns the path of the file that has the secret's fingerprint.
func (s *Secret) FingerprintPath() string { return s.Path + fingerprintSuffix }

// Secret reads the file of a generated setting, and compares it with its fingerprint. In a folder that has never
// been used, it generates the secret. Otherwise it writes nothing, and the caller decides whether to call Save.
func (d Dir) Secret(key string) (*Secret, error) {
	s := &Secret{Key: key, Path: d.path(strings.ToLower(key))}
	err := s.examine()
	if err == nil && s.Condition == Missing && !s.Existed && !d.hasStreams() {
		err = s.generateFirst()
	}
	if err != nil {
		return nil, d.failed(err)
	}
	if s.IsLost() {
		s.Value = settings.Secret(newSecret(key))
	}
	return s, nil
}

// generateFirst runs before the folder is locked, so another process may be doing the same.
func (s *Secret) generateFirst() error {
	if err := createFile(s.Path, []byte(newSecret(s.Key)+"\n")); err != nil {
		return err
	}
	if err := s.examine(); err != nil || s.Condition != Unverified {
		return err
	}
	s.Condition, s.known = Intact, newFingerprint(string(s.Value), true)
	return s.saveFingerprint()
}

func (s *Secret) examine() error {
	var err error
	s.known, err = readFingerprint(s.FingerprintPath())
	s.FingerprintDamaged = err != nil && !errors.Is(err, fs.ErrNotExist)
	content, err := s.read()
	s.Existed = s.known != nil || s.FingerprintDamaged || !errors.Is(err, fs.ErrNotExist)
	switch {
	case errors.Is(err, fs.ErrPermission):
		return err
	case errors.Is(err, fs.ErrNotExist):
		s.Condition, s.Problem = Missing, "is missing"
	case err != nil:
		s.Condition, s.Problem = Damaged, fmt.Sprintf("cannot be read (%v)", err)
	default:
		s.judge(content)
	}
	return nil
}

func (s *Secret) read() ([]byte, error) {
	file, err := os.Open(s.Path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	if info.Size() > maxSecretFile {
		return nil, errors.New("it is larger than 1 MiB")
	}
	s.modified = info.ModTime().UnixNano()
	return io.ReadAll(io.LimitReader(file, maxSecretFile))
}

// judge tells an edit from damage, and sets Condition, Value and Problem.
func (s *Secret) judge(content []byte) {
	text := textOf(content)
	s.Value, s.Problem = settings.Secret(text), ""
	if s.known != nil && s.known.matches(text) {
		s.Condition = Intact
		return
	}
	flaw := flawOf(s.Key, text)
	if s.known == nil {
		s.Condition = Unverified
		if flaw != "" {
			s.Condition, s.Problem = Damaged, flaw
		}
		return
	}
	original, unedited := s.known.undoOneByte(content), s.modified == s.known.Modified
	s.Condition = Damaged
	switch {
	case original != "" && (s.known.Generated || unedited || flaw != ""):
		s.Condition, s.Value = Repaired, settings.Secret(original)
	case original != "":
		s.Problem = "differs in one character from the secret that it had (if you corrected it, delete " + s.FingerprintPath() + ")"
	case flaw != "":
		s.Problem = flaw
	case s.known.isRemnant(content, text):
		s.Problem = "is damaged: it has only a part of its secret"
	case unedited:
		s.Problem = "is damaged: its content has changed although its modification time has not"
	default:
		s.Condition = Edited
	}
}

// textOf returns the setting in a file's content as settings.ReadValue does, or "" if the content is not text.
func textOf(content []byte) string {
	text, err := textfile.Decode(content)
	if err != nil {
		return ""
	}
	return strings.TrimSpace(string(text))
}

// flawOf says why text cannot be a value of the setting, or returns "" if it can.
func flawOf(key, text string) string {
	if text == "" || strings.ContainsFunc(text, func(r rune) bool { return unicode.IsControl(r) && !unicode.IsSpace(r) }) {
		return "is damaged: it is empty, or is not text in UTF-8 or UTF-16"
	}
	if key == EncryptionKey {
		raw, err := base64.StdEncoding.DecodeString(text)
		if err != nil || len(raw) != secretBytes {
			return "is damaged: it does not have 32 bytes in base64"
		}
	}
	return ""
}

// Save makes Value the folder's secret: it writes the file if that is repaired or lost, and brings the fingerprint
// up to date. A damaged file that it replaces is kept, with ".damaged" added to its name. The caller must have
// locked the folder.
//
// An error that wraps ErrNoFingerprint means that the secret itself is stored.
func (s *Secret) Save() error {
	if s.Condition == Intact && s.modified == s.known.Modified {
		return nil
	}
	if s.Condition == Damaged {
		if err := os.Rename(s.Path, s.Path+".damaged"); err != nil {
			return fmt.Errorf("set the damaged file aside: %w", err)
		}
	}
	if s.IsLost() || s.Condition == Repaired {
		if err := replaceFile(s.Path, []byte(string(s.Value)+"\n")); err != nil {
			return err
		}
	}
	if s.Condition != Intact && s.Condition != Repaired {
		s.known = newFingerprint(string(s.Value), s.IsLost())
	}
	return s.saveFingerprint()
}

// ErrNoFingerprint is wrapped by the error for a fingerprint that could not be written.
var ErrNoFingerprint = errors.New("the fingerprint was not stored")

func (s *Secret) saveFingerprint() error {
	info, err := os.Stat(s.Path)
	if err == nil {
		s.modified = info.ModTime().UnixNano()
		s.known.Modified = s.modified
		err = s.known.write(s.FingerprintPath())
	}
	if err != nil {
		return fmt.Errorf("%w: %w", ErrNoFingerprint, err)
	}
	return nil
}
