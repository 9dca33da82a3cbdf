package keyindex

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"

	"github.com/go-json-experiment/json"
	"github.com/gofrs/flock"
)

const (
	// layout is the version of the files. Those of any other layout are discarded.
	layout = 1

	lockName     = "balances.lock"
	manifestName = "balances.manifest"
	runPattern   = "balances-*.run"
	// maxManifest is far more than the manifest of maxRuns runs takes.
	maxManifest = 64 << 10
)

// A manifest lists the runs, oldest first, and says which packs they cover. Its file has its JSON and then its SHA-256.
type manifest struct {
	Layout   int      `json:"layout"`
	Position Position `json:"position"`
	Runs     []*run   `json:"runs"`
}

// A folder has an Index's files. If dir is empty, the runs are temporary files without names, and there is no manifest.
type folder struct {
	dir  string
	lock *flock.Flock
}

func openFolder(dir string) (*folder, error) {
	f := &folder{dir: dir}
	if dir == "" {
		return f, nil
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	f.lock = flock.New(filepath.Join(dir, lockName))
	locked, err := f.lock.TryLock()
	if err == nil && !locked {
		err = errors.New("another ledgerhook is using this folder; give each process its own")
	}
	return f, err
}

func (f *folder) close() error {
	if f.lock == nil {
		return nil
	}
	return f.lock.Unlock()
}

func (f *folder) pathOf(r *run) string {
	return filepath.Join(f.dir, fmt.Sprintf("balances-%016x.run", r.ID))
}

func (f *folder) createRun() (r *run, err error) {
	r = &run{ID: rand.Uint64(), isTemporary: f.dir == ""}
	if f.dir != "" {
		// The folder is made again if someone has deleted it.
		if err := os.MkdirAll(f.dir, 0o700); err != nil {
			return nil, err
		}
		r.file, err = os.OpenFile(f.pathOf(r), os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
		return r, err
	}
	r.file, err = os.CreateTemp("", runPattern)
	if err == nil {
		_ = os.Remove(r.file.Name()) // where an open file cannot be removed, remove does it
	}
	return r, err
}

// remove closes and deletes runs. A file that it fails to delete is tried again by the next removeOthers.
func (f *folder) remove(runs ...*run) {
	for _, r := range runs {
		_ = r.file.Close()
		_ = os.Remove(r.file.Name())
	}
}

// removeOthers deletes the runs that a crash has left unfinished or unlisted.
func (f *folder) removeOthers(keep []*run) {
	if f.dir == "" {
		return
	}
	names, _ := fs.Glob(os.DirFS(f.dir), runPattern) // it fails only for a malformed pattern
	for _, name := range names {
		path := filepath.Join(f.dir, name)
		if !slices.ContainsFunc(keep, func(r *run) bool { return f.pathOf(r) == path }) {
			_ = os.Remove(path) // it only takes up room
		}
	}
}

// load returns the manifest with its runs opened. It returns an empty manifest if there is none, and with any error.
func (f *folder) load() (manifest, error) {
	if f.dir == "" {
		return manifest{}, nil
	}
	path := filepath.Join(f.dir, manifestName)
	info, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return manifest{}, nil
	}
	if err != nil || info.Size() > maxManifest {
		return manifest{}, errors.Join(err, fmt.Errorf("%s cannot be read", path))
	}
	text, err := os.ReadFile(path) //nolint:gosec // the operator chose the folder
	if err != nil {
		return manifest{}, err
	}
	end := max(len(text)-sha256.Size, 0)
	sum := sha256.Sum256(text[:end])
	var m manifest
	if !bytes.Equal(sum[:], text[end:]) || json.Unmarshal(text[:end], &m) != nil || m.Layout != layout {
		return manifest{}, fmt.Errorf("%s is damaged, or from another release", path)
	}
	for i, r := range m.Runs {
		if err := f.openRun(r); err != nil {
			f.remove(m.Runs[:i]...)
			return manifest{}, err
		}
	}
	return m, nil
}

func (f *folder) openRun(r *run) error {
	info, err := os.Stat(f.pathOf(r))
	if err != nil {
		return err
	}
	if info.Size() != r.Blocks*blockBytes {
		return fmt.Errorf("%s has %d bytes, and should have %d", f.pathOf(r), info.Size(), r.Blocks*blockBytes)
	}
	r.file, err = os.Open(f.pathOf(r))
	return err
}

// save replaces the manifest. A power cut may bring back an older one, which is either still true or lists a run that
// is gone.
func (f *folder) save(m manifest) error {
	if f.dir == "" {
		return nil
	}
	m.Layout = layout
	text, err := json.Marshal(m)
	if err != nil {
		return err
	}
	sum := sha256.Sum256(text)
	path := filepath.Join(f.dir, manifestName)
	file, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600) //nolint:gosec // the operator chose the folder
	if err != nil {
		return err
	}
	_, err = file.Write(append(text, sum[:]...))
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	return os.Rename(file.Name(), path)
}
