package backup

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/platform/datadir"
	"github.com/ledgerhook/ledgerhook/streams"
)

// A Destination is where a backup is written.
type Destination struct {
	dir string
	// name is empty if the backup is named after its time.
	name string
}

// NewDestination takes the path of a file that does not exist yet, or of a folder that does.
func NewDestination(path string) (Destination, error) {
	if path == "" {
		return Destination{}, errors.New("the backup's file name is empty")
	}
	info, err := os.Stat(path)
	if err == nil && info.IsDir() {
		return Destination{dir: path}, nil
	}
	if err := checkUnused(path); err != nil {
		return Destination{}, err
	}
	d := Destination{dir: filepath.Dir(path), name: filepath.Base(path)}
	if _, err := os.Stat(d.dir); err != nil {
		return Destination{}, fmt.Errorf("there is no folder %s to write the backup in; create it first", d.dir)
	}
	return d, nil
}

// IsFolder reports whether backups are named after their time.
func (d Destination) IsFolder() bool { return d.name == "" }

func checkUnused(path string) error {
	_, err := os.Lstat(path)
	switch {
	case err == nil:
		return fmt.Errorf("%s exists, and a backup never replaces a file; choose another name", path)
	case errors.Is(err, fs.ErrNotExist):
		return nil
	default:
		return fmt.Errorf("check the backup's file name: %w", err)
	}
}

// A Result is a backup that has been written.
type Result struct {
	Manifest
	Path string
	Size int64
}

// Take writes a backup of the installation, which may be running. The file gets its name only once it is on disk
// and has been verified, and only its owner can read it.
//
// What storage has lost is not an error. The caller must report Result.Losses.
func Take(ctx context.Context, js jetstream.JetStream, to Destination, release string, progress Progress) (Result, error) {
	partial, err := os.CreateTemp(to.dir, temporaryPrefix) // mode 0600
	if err != nil {
		return Result{}, fmt.Errorf("create a file in %s: %w", to.dir, err)
	}
	defer os.Remove(partial.Name())
	err = write(ctx, js, partial, release, progress)
	if err := errors.Join(err, partial.Close()); err != nil {
		return Result{}, err
	}
	verified, err := Open(ctx, partial.Name(), progress)
	if err != nil {
		return Result{}, fmt.Errorf("verify what was written: %w", err)
	}
	defer verified.Close()

	name := to.name
	if to.IsFolder() {
		name = datedName(&verified.Manifest)
	}
	path := filepath.Join(to.dir, name)
	if err := checkUnused(path); err != nil {
		return Result{}, err
	}
	if err := os.Rename(partial.Name(), path); err != nil {
		return Result{}, fmt.Errorf("name the backup: %w", err)
	}
	datadir.SyncEntries(to.dir)
	return Result{Manifest: verified.Manifest, Path: path, Size: verified.Size}, nil
}

func write(ctx context.Context, js jetstream.JetStream, file *os.File, release string, progress Progress) error {
	var c cut
	defer c.discard()
	if err := c.open(ctx, js, filepath.Dir(file.Name()), progress); err != nil {
		return err
	}
	if err := c.take(ctx); err != nil {
		return err
	}
	f := newFileWriter(file)
	if err := c.writeTo(ctx, f); err != nil {
		return err
	}
	if err := f.finish(Manifest{Release: release, StorageFormat: streams.Format, Taken: c.taken, Losses: c.losses()}); err != nil {
		return err
	}
	if err := file.Sync(); err != nil {
		return fmt.Errorf("sync the backup: %w", err)
	}
	return nil
}
