package index

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/gofrs/flock"
)

// bbolt has no checksums on its pages, and a table's checksums cannot show that rows are missing. The index
// therefore keeps a checksum of the whole file while it is closed, and trusts no file without one.
const (
	indexFile    = "index.db"
	checksumFile = "index.sum"
	// lockTimeout is how long to wait for another process to close the file.
	lockTimeout = time.Second
)

var errInUse = errors.New("another process is using this index; give each api replica a folder of its own")

// verifyFile returns an error that wraps errUnusable unless the index in dir is as it was when it was closed, or
// has never existed. It removes the checksum, since the file is about to change.
func verifyFile(dir string) error {
	path, sumPath := filepath.Join(dir, indexFile), filepath.Join(dir, checksumFile)
	if err := waitUntilClosed(path); err != nil {
		return err
	}
	want, wantErr := os.ReadFile(sumPath) //nolint:gosec // the operator names the folder
	_ = os.Remove(sumPath)                // a checksum that stays behind matches only an unchanged file
	_, err := os.Stat(path)
	switch {
	case err != nil && wantErr != nil:
		return nil //nolint:nilerr // there is no index yet
	case err != nil:
		return fmt.Errorf("%w: %s is missing", errUnusable, path)
	case errors.Is(wantErr, fs.ErrNotExist):
		return fmt.Errorf("%w: %s has no checksum, as after a crash or an upgrade", errUnusable, path)
	}
	have, err := checksumOf(path)
	if err := errors.Join(wantErr, err); err != nil {
		return fmt.Errorf("%w: %w", errUnusable, err)
	}
	if have != string(want) {
		return fmt.Errorf("%w: %s does not match its checksum, so one of them is damaged", errUnusable, path)
	}
	return nil
}

// waitUntilClosed returns errInUse if another process keeps the file open. Such a file has no checksum, and must
// not be replaced for that.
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

// writeChecksum stores the checksum of the closed index in dir. It does not sync, because a checksum that is lost
// or cut short only causes a rebuild.
func writeChecksum(dir string) error {
	sum, err := checksumOf(filepath.Join(dir, indexFile))
	if err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(dir, checksumFile), []byte(sum), 0o600)
}

func checksumOf(path string) (string, error) {
	file, err := os.Open(path) //nolint:gosec // the operator names the folder
	if err != nil {
		return "", err
	}
	defer file.Close()
	sum := crc32.New(crc32.MakeTable(crc32.Castagnoli))
	size, err := io.Copy(sum, file)
	if err != nil {
		return "", err
	}
	return fmt.Sprintf("crc32c %08x size %d\n", sum.Sum32(), size), nil
}
