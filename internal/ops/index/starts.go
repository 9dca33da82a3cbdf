package index

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/gofrs/flock"
)

const (
	indexFile = "index.db"
	// startsFile has a byte for each start since the last clean stop.
	startsFile = "index.starts"

	// maxCrashes is how many runs in a row may end without a clean stop before the file is no longer trusted. A file
	// survives a crash, but some damage, such as a page that points at itself, ends the process that reads it.
	maxCrashes = 3
	// lockTimeout is how long to wait for another process to close the file.
	lockTimeout = time.Second
)

var errInUse = errors.New("another process is using this index; give each api replica a folder of its own")

// countStart notes that the index in dir is being opened. It returns an error that wraps errUnusable if the file is
// damaged, or may be what keeps ending the process.
func countStart(dir string) error {
	if err := waitUntilClosed(filepath.Join(dir, indexFile)); err != nil {
		return err
	}
	path := filepath.Join(dir, startsFile)
	var crashes int64
	if starts, err := os.Stat(path); err == nil {
		crashes = starts.Size()
	}
	verdict := verifyChecksum(dir)
	if crashes >= maxCrashes {
		crashes, verdict = 0, fmt.Errorf("%w: the last %d runs all ended without a clean stop, and its file may be the cause", errUnusable, maxCrashes)
	}
	// If the folder cannot be written, opening the index fails too, and says so.
	_ = os.MkdirAll(dir, 0o700)
	_ = os.WriteFile(path, make([]byte, crashes+1), 0o600)
	return verdict
}

// countCleanStop notes that the index in dir has been closed. If that fails, the stop counts as a crash.
func countCleanStop(dir string) { _ = os.Remove(filepath.Join(dir, startsFile)) }

// waitUntilClosed returns errInUse if another process keeps the file open.
func waitUntilClosed(path string) error {
	ctx, cancel := context.WithTimeout(context.Background(), lockTimeout)
	defer cancel()
	lock := flock.New(path, flock.SetFlag(os.O_RDONLY)) // bbolt takes the same lock
	defer lock.Close()
	_, err := lock.TryLockContext(ctx, lockTimeout/20)
	if errors.Is(err, context.DeadlineExceeded) {
		return errInUse
	}
	return nil // any other fault of the file shows when it is read
}
