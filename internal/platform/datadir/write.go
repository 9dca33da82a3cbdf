package datadir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

// replaceFile writes a file that only its owner can read. The file changes whole or not at all. If path is a
// symbolic link, the link stays and its target is written.
func replaceFile(path string, content []byte) error {
	target, err := filepath.EvalSymlinks(path)
	if err != nil {
		target = path
	}
	return writeThrough(target, content, os.Rename)
}

// createFile is like replaceFile, but leaves an existing file as it is. So two concurrent writers end up with the
// same content.
func createFile(path string, content []byte) error {
	return writeThrough(path, content, func(temporary, path string) error {
		err := os.Link(temporary, path)
		if err == nil || errors.Is(err, fs.ErrExist) {
			return nil
		}
		return os.Rename(temporary, path) // some mounted volumes have no hard links
	})
}

// writeThrough writes and syncs a temporary file beside path, and calls install to give it its name.
func writeThrough(path string, content []byte, install func(temporary, path string) error) error {
	folder := filepath.Dir(path)
	if err := os.MkdirAll(folder, 0o700); err != nil {
		return fmt.Errorf("write %s: %w", path, err)
	}
	file, err := os.CreateTemp(folder, "."+filepath.Base(path)) // mode 0600
	if err != nil {
		return fmt.Errorf("write %s: %w", path, err)
	}
	defer os.Remove(file.Name())
	_, err = file.Write(content)
	err = errors.Join(err, file.Sync(), file.Close())
	if err == nil {
		err = install(file.Name(), path)
	}
	if err != nil {
		return fmt.Errorf("write %s: %w", path, err)
	}
	SyncEntries(folder)
	return nil
}
