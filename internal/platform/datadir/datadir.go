// Package datadir looks after the folder of a process that embeds NATS: its
// lock, its format version and the secrets that are generated into it.
package datadir

import (
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/gofrs/flock"

	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
	"github.com/ledgerhook/ledgerhook/streams"
)

// A Dir is the path of a data folder.
type Dir string

// Lock creates the folder if necessary and locks it for this process. The operating system releases the lock if
// the process dies.
func (d Dir) Lock() (unlock func() error, err error) {
	if err := os.MkdirAll(string(d), 0o700); err != nil {
		return nil, d.failed(err)
	}
	lock := flock.New(d.path("lock"))
	locked, err := lock.TryLock()
	if err != nil {
		return nil, d.failed(err)
	}
	if !locked {
		return nil, d.failed(errors.New("another ledgerhook is using this folder; stop it, " +
			"choose another folder, or set LEDGERHOOK_NATS_URL to share its NATS"))
	}
	if err := d.checkFormat(); err != nil {
		return nil, errors.Join(d.failed(err), lock.Unlock())
	}
	return lock.Unlock, nil
}

func (d Dir) checkFormat() error {
	text, err := d.readOrCreate("format", strconv.Itoa(streams.Format))
	if err != nil {
		return err
	}
	if format, err := strconv.Atoi(text); err != nil || format > streams.Format {
		return fmt.Errorf("it has format %.20q and this release knows up to %d; run a newer ledgerhook", text, streams.Format)
	}
	return nil
}

// Generate is a settings fallback that makes each secret the first time that it
// is asked for, and keeps it in a file that only its owner can read.
func (d Dir) Generate(key string) (text, origin string, err error) {
	fresh := newSecret(key)
	if fresh == "" {
		return "", "", nil
	}
	name := strings.ToLower(key)
	if text, err = d.readOrCreate(name, fresh); err != nil {
		return "", "", d.failed(err)
	}
	return text, d.path(name), nil
}

// Generated is a settings fallback that reads a secret that Generate has made, and never creates one. It returns
// "" if there is none.
func (d Dir) Generated(key string) (text, origin string, err error) {
	if newSecret(key) == "" {
		return "", "", nil
	}
	path := d.path(strings.ToLower(key))
	text, err = settings.ReadValue(path)
	if errors.Is(err, fs.ErrNotExist) {
		return "", "", nil
	}
	return text, path, err
}

// newSecret returns a random value for a setting that is generated, and "" for any other.
func newSecret(key string) string {
	random := make([]byte, 32)
	rand.Read(random)
	switch key {
	case "API_KEY":
		return "lh_" + base64.RawURLEncoding.EncodeToString(random)
	case "SIGNING_SECRET":
		return "whsec_" + base64.StdEncoding.EncodeToString(random)
	case "ENCRYPTION_KEY":
		return base64.StdEncoding.EncodeToString(random)
	default:
		return ""
	}
}

// readOrCreate returns the content of the named file. If the file does not exist, it is first created with text.
// The file appears whole or not at all, and two concurrent writers end up with the same content.
func (d Dir) readOrCreate(name, text string) (string, error) {
	existing, err := settings.ReadValue(d.path(name))
	if !errors.Is(err, fs.ErrNotExist) {
		return existing, err
	}
	if err := os.MkdirAll(string(d), 0o700); err != nil {
		return "", err
	}
	file, err := os.CreateTemp(string(d), "."+name) // mode 0600
	if err != nil {
		return "", err
	}
	defer os.Remove(file.Name())
	_, err = file.WriteString(text + "\n")
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return "", err
	}
	err = os.Link(file.Name(), d.path(name))
	if err != nil && !errors.Is(err, fs.ErrExist) {
		// Some mounted volumes have no hard links.
		err = os.Rename(file.Name(), d.path(name))
	}
	if err != nil && !errors.Is(err, fs.ErrExist) {
		return "", err
	}
	if dir, err := os.Open(string(d)); err == nil {
		_ = errors.Join(dir.Sync(), dir.Close()) // not every file system can sync a folder
	}
	return settings.ReadValue(d.path(name))
}

func (d Dir) path(name string) string { return filepath.Join(string(d), name) }

func (d Dir) failed(err error) error { return fmt.Errorf("LEDGERHOOK_DATA_DIR %s: %w", d, err) }
