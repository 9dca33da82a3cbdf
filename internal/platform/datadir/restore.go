package datadir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/gofrs/flock"
)

const (
	// streamsName is the folder in which the NATS server keeps the streams.
	streamsName = "jetstream"
	// stagingName is a data folder within the data folder, in which a restore builds the streams.
	stagingName = "restoring"
)

var (
	// ErrNotEmpty is wrapped by the error for a restore into a folder that has an installation, or the remains of one.
	ErrNotEmpty = errors.New("a restore needs an empty data folder")

	errUnfinishedRestore = errors.New("a restore into this folder has not finished; run `ledgerhook restore` again, " +
		"or remove " + stagingName + "/ to start with no data")
)

// Restore has fill create streams in a staging folder, and then moves them into d in one step. If it is interrupted,
// Lock refuses d until a later Restore has finished. Secrets and unrelated files in d are left as they are.
func (d Dir) Restore(fill func(staging Dir) error) (err error) {
	unlock, err := d.lock()
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, unlock()) }()
	// The checks and the index describe other streams, and would be held against the restored ones.
	for _, name := range []string{streamsName, "checks", "index"} {
		if d.has(name) {
			return d.failed(fmt.Errorf("%w, and this one has %s/; nothing was changed\nchoose another folder, or move this one away", ErrNotEmpty, name))
		}
	}
	staging := Dir(d.path(stagingName))
	if err := staging.createEmpty(); err != nil {
		return d.failed(err)
	}
	SyncEntries(string(d))
	if err := fill(staging); err != nil {
		return err
	}
	if err := staging.Sync(); err != nil {
		return err
	}
	if err := os.Rename(staging.path(streamsName), d.path(streamsName)); err != nil {
		return d.failed(err)
	}
	SyncEntries(string(d))
	_ = os.RemoveAll(string(staging)) // what is left of it is small, and is ignored once d has streams
	// A backup from before an upgrade gives a folder that the earlier release can open.
	if format := d.formatOfStreams(); format > 0 {
		return d.writeFormat(format)
	}
	return nil
}

// createEmpty creates the folder, or empties it. The folder itself is never absent meanwhile.
func (d Dir) createEmpty() error {
	if err := os.MkdirAll(string(d), 0o700); err != nil {
		return err
	}
	entries, err := os.ReadDir(string(d))
	for _, entry := range entries {
		err = errors.Join(err, os.RemoveAll(d.path(entry.Name())))
	}
	return err
}

// IsStopped reports whether the folder has streams, and no process is using them.
func (d Dir) IsStopped() bool {
	if !d.hasStreams() {
		return false
	}
	lock := flock.New(d.path("lock"))
	locked, _ := lock.TryLock() // a folder that cannot be locked is not known to be stopped
	_ = lock.Close()
	return locked
}

// Sync writes every file in the folder to disk.
func (d Dir) Sync() error {
	err := filepath.WalkDir(string(d), func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir():
			SyncEntries(path)
			return nil
		default:
			return syncPath(path)
		}
	})
	if err != nil {
		return d.failed(err)
	}
	return nil
}

// SyncEntries writes the names in any folder to disk, so that a new or renamed file outlasts a power cut.
func SyncEntries(dir string) {
	_ = syncPath(dir) // not every file system can sync a folder
}

func syncPath(path string) error {
	file, err := os.Open(path) //nolint:gosec // the operator names the folder
	if err != nil {
		return err
	}
	return errors.Join(file.Sync(), file.Close())
}
