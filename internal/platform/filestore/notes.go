package filestore

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/ledgerhook/ledgerhook/internal/platform/datadir"
)

// The files of the folder checks/. Each is a line with a SHA-256, followed by the JSON that it covers.
const (
	// cleanStopNote lists the files as the server left them. It exists only while the server is stopped.
	cleanStopNote = "clean-stop"
	// settingsNote has a copy of each stream's meta.inf.
	settingsNote = "stream-settings"
	// findingsNote has the findings that are not on record in NATS yet.
	findingsNote = "findings"
)

// ReadNote reads a file that WriteNote has written, and reports false if that is missing or damaged.
func ReadNote[T any](f *Folder, name string) (value T, ok bool) {
	content, err := readFile(filepath.Join(f.notes, name))
	sum, text, _ := bytes.Cut(content, []byte("\n"))
	if err != nil || string(sum) != digestOf(text) {
		return value, false
	}
	return value, json.Unmarshal(text, &value) == nil
}

// WriteNote stores a value beside the streams, where it does not share their fate. The file is synced, and appears
// whole or not at all.
func WriteNote[T any](f *Folder, name string, value T) error {
	text, err := json.Marshal(value)
	if err != nil {
		return fmt.Errorf("encode %s: %w", name, err)
	}
	return writeFile(filepath.Join(f.notes, name), append([]byte(digestOf(text)+"\n"), text...))
}

func (f *Folder) removeNote(name string) error {
	err := os.Remove(filepath.Join(f.notes, name))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	datadir.SyncEntries(f.notes)
	return err
}

func digestOf(content []byte) string {
	sum := sha256.Sum256(content)
	return hex.EncodeToString(sum[:])
}

// readFile refuses a file that is larger than any block.
func readFile(path string) ([]byte, error) {
	file, err := os.Open(path) //nolint:gosec // the path is within the server's folder
	if err != nil {
		return nil, err
	}
	defer file.Close()
	var content bytes.Buffer
	if info, err := file.Stat(); err == nil && info.Size() <= maxBlock {
		content.Grow(int(info.Size()) + bytes.MinRead)
	}
	if _, err := content.ReadFrom(io.LimitReader(file, maxBlock+1)); err != nil {
		return nil, err
	}
	if content.Len() > maxBlock {
		return nil, fmt.Errorf("%s is larger than %d bytes", path, maxBlock)
	}
	return content.Bytes(), nil
}

func writeFile(path string, content []byte) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	temporary := path + ".tmp"
	file, err := os.OpenFile(temporary, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600) //nolint:gosec // as in readFile
	if err != nil {
		return err
	}
	defer os.Remove(temporary)
	_, err = file.Write(content)
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	if err := os.Rename(temporary, path); err != nil {
		return err
	}
	datadir.SyncEntries(filepath.Dir(path))
	return nil
}

func digestOfFile(path string) (string, error) {
	file, err := os.Open(path) //nolint:gosec // as in readFile
	if err != nil {
		return "", err
	}
	defer file.Close()
	h := sha256.New()
	_, err = io.Copy(h, file)
	return hex.EncodeToString(h.Sum(nil)), err
}
