// Package datadir looks after the folder of a process that embeds NATS: its lock, its format version and the
// secrets that are generated into it. It notices damage to any of them, and repairs what it can be sure of.
package datadir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/gofrs/flock"
)

// A Dir is the path of a data folder.
type Dir string

var errInUse = errors.New("another ledgerhook is using this folder; stop it, " +
	"choose another folder, or set LEDGERHOOK_NATS_URL to share its NATS")

// Lock creates the folder if necessary and locks it for this process. The operating system releases the lock if
// the process dies. Lock refuses a folder of a newer format or with an unfinished restore, and writes a missing or
// damaged format file again.
func (d Dir) Lock() (unlock func() error, err error) {
	unlock, err = d.lock()
	if err == nil && d.has(stagingName) && !d.has(streamsName) {
		return nil, errors.Join(d.failed(errUnfinishedRestore), unlock())
	}
	return unlock, err
}

func (d Dir) lock() (unlock func() error, err error) {
	if err := os.MkdirAll(string(d), 0o700); err != nil {
		return nil, d.failed(err)
	}
	file := flock.New(d.path("lock"))
	locked, err := file.TryLock()
	if err != nil {
		return nil, d.failed(err)
	}
	if !locked {
		return nil, d.failed(errInUse)
	}
	// The folder itself is locked too, so that deleting the lock file does not let a second process in. Not every
	// system can lock a folder, so an error here is ignored.
	folder := flock.New(string(d), flock.SetFlag(os.O_RDONLY))
	unlock = func() error { return errors.Join(folder.Unlock(), file.Unlock()) }
	locked, err = folder.TryLock()
	if err == nil && !locked {
		return nil, errors.Join(d.failed(errInUse), unlock())
	}
	if err := d.ensureFormat(); err != nil {
		return nil, errors.Join(d.failed(err), unlock())
	}
	return unlock, nil
}

// hasStreams reports whether a NATS server has used the folder, or a restore into it has begun.
func (d Dir) hasStreams() bool { return d.has(streamsName) || d.has(stagingName) }

// has reports whether the folder has an entry of that name. If that cannot be told, it reports true.
func (d Dir) has(name string) bool {
	_, err := os.Stat(d.path(name))
	return !errors.Is(err, fs.ErrNotExist)
}

func (d Dir) path(name string) string { return filepath.Join(string(d), name) }

func (d Dir) failed(err error) error { return fmt.Errorf("LEDGERHOOK_DATA_DIR %s: %w", d, err) }
