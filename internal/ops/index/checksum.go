package index

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"path/filepath"
)

// A table notices damage when it is read, but bbolt's own page headers have no checks. So a file that is small enough
// to read in a moment also gets a checksum of all its bytes while it is closed.
const (
	checksumFile = "index.sum"
	maxSummed    = 64 << 20
)

// verifyChecksum returns an error that wraps errUnusable if the index in dir has a checksum and does not match it. It
// removes the checksum, since the file is about to change.
func verifyChecksum(dir string) error {
	path, sumPath := filepath.Join(dir, indexFile), filepath.Join(dir, checksumFile)
	want, err := os.ReadFile(sumPath) //nolint:gosec // the operator names the folder
	if err != nil {
		return nil //nolint:nilerr // the file is large, was not closed, or does not exist yet
	}
	_ = os.Remove(sumPath) // a checksum that stays behind matches only an unchanged file
	have, err := fileChecksum(path)
	switch {
	case errors.Is(err, errTooLarge):
		return nil // an earlier release wrote the checksum
	case err != nil:
		return fmt.Errorf("%w: %w", errUnusable, err)
	case have != string(want):
		return fmt.Errorf("%w: %s does not match its checksum, so one of them is damaged", errUnusable, path)
	default:
		return nil
	}
}

// writeChecksum stores the checksum of the closed index in dir, if it can.
func writeChecksum(dir string) {
	if sum, err := fileChecksum(filepath.Join(dir, indexFile)); err == nil {
		_ = os.WriteFile(filepath.Join(dir, checksumFile), []byte(sum), 0o600) // one that is cut short only causes a rebuild
	}
}

var errTooLarge = errors.New("the file is too large for a checksum")

func fileChecksum(path string) (string, error) {
	file, err := os.Open(path) //nolint:gosec // the operator names the folder
	if err != nil {
		return "", err
	}
	defer file.Close()
	if info, err := file.Stat(); err == nil && info.Size() > maxSummed {
		return "", errTooLarge
	}
	sum := crc32.New(crc32.MakeTable(crc32.Castagnoli))
	size, err := io.Copy(sum, file)
	if err != nil {
		return "", err
	}
	return fmt.Sprintf("crc32c %08x size %d\n", sum.Sum32(), size), nil
}
