// Package filestore checks and repairs the files of a NATS server before that server opens them.
//
// Left to itself, the server skips a record whose checksum is wrong, cuts off the rest of its block, or stops writing
// to the stream, and it checks neither a consumer's files nor its table of expiry times. After Repair it finds only
// intact files, and whatever had to be left out is a Finding. The original of each damaged file is kept.
package filestore

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"
)

// A Finding is one damaged file of a stream.
type Finding struct {
	Stream string `json:"stream"`
	// Detail says which file it was, and what was done about it.
	Detail string    `json:"detail"`
	Time   time.Time `json:"time"`
	// Dropped is set if the file had content that could not be recovered.
	Dropped bool `json:"dropped,omitzero"`
	// LostNext, unless it is 0, is the first sequence that the stream has lost at its end.
	LostNext uint64 `json:"lost_next,omitzero"`
}

// A Folder is the store_dir of a NATS server. Only Ledgerhook's streams in it are touched.
type Folder struct {
	root, notes string
	// quickCheck is quickCheckSummarized, except in tests.
	quickCheck int64

	mu sync.Mutex
	// settings is what settingsNote has.
	settings map[string][]byte
	findings []Finding
}

// Open returns the folder at root, which need not exist yet. The caller must have locked it.
func Open(root string) *Folder {
	f := &Folder{root: root, notes: filepath.Join(root, "checks"), quickCheck: quickCheckSummarized}
	f.settings, _ = ReadNote[map[string][]byte](f, settingsNote)
	f.findings, _ = ReadNote[[]Finding](f, findingsNote)
	return f
}

// A cleanStop is what cleanStopNote has.
type cleanStop struct {
	// Streams has each stream's files, by their paths within the stream's folder.
	Streams map[string]map[string]fileState `json:"streams"`
	// Suspect is set if a write had failed, or a block was found damaged, so that every block must be read.
	Suspect bool `json:"suspect,omitzero"`
}

// A fileState has no Digest for a block, which is too large to read at every stop and has checksums of its own.
type fileState struct {
	Size   int64  `json:"size"`
	Digest string `json:"digest,omitzero"`
	// Modified is the file's time in Unix nanoseconds.
	Modified int64 `json:"modified,omitzero"`
}

// streams returns the folder of each of Ledgerhook's streams, by the stream's name.
func (f *Folder) streams() (map[string]string, error) {
	found := map[string]string{}
	accounts, err := readFolder(filepath.Join(f.root, "jetstream"))
	for _, account := range accounts {
		parent := filepath.Join(f.root, "jetstream", account.Name(), "streams")
		if !account.IsDir() {
			continue
		}
		entries, err := readFolder(parent)
		if err != nil {
			return nil, err
		}
		for _, entry := range entries {
			name := entry.Name()
			if name != "LEDGER" && !strings.HasPrefix(strings.TrimPrefix(name, "KV_"), "LEDGERHOOK_") {
				continue
			}
			if found[name] != "" {
				return nil, fmt.Errorf("more than one account has a stream %s", name)
			}
			found[name] = filepath.Join(parent, name)
		}
	}
	return found, err
}

// readFolder returns no entries for a folder that does not exist.
func readFolder(path string) ([]fs.DirEntry, error) {
	entries, err := os.ReadDir(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return entries, err
}

// Repair checks the streams' files, and makes them safe to open. The server must not be running.
//
// Of a large stream it may read only the newest blocks, and then returns complete as false. Scrub reads the rest while
// the server runs. After a crash that is so only for the streams that KeepSummaries covers.
func (f *Folder) Repair() (complete bool, err error) {
	streams, err := f.streams()
	if err != nil {
		return false, fmt.Errorf("list the streams: %w", err)
	}
	stop, _ := ReadNote[cleanStop](f, cleanStopNote)
	aside, complete := filepath.Join("damaged", time.Now().UTC().Format("2006-01-02T150405.000Z")), true
	for _, name := range slices.Sorted(maps.Keys(streams)) {
		s := &streamRepair{
			folder: f, name: name, dir: streams[name], aside: filepath.Join(aside, name),
			atStop: stop.Streams[name], suspect: stop.Suspect, writeFailed: stop.Suspect,
		}
		if err := s.run(); err != nil {
			return false, fmt.Errorf("check the files of the stream %s: %w", name, err)
		}
		complete = complete && !s.skipped
	}
	if err := f.removeNote(cleanStopNote); err != nil {
		return false, fmt.Errorf("note that the server is running: %w", err)
	}
	return complete, nil
}

// NoteStop records the files as a server that has just stopped has left them. If suspect is set, the next Repair
// reads every block.
func (f *Folder) NoteStop(suspect bool) error {
	streams, err := f.streams()
	if err != nil {
		return fmt.Errorf("list the streams: %w", err)
	}
	stop := cleanStop{Streams: map[string]map[string]fileState{}, Suspect: suspect}
	for name, dir := range streams {
		if stop.Streams[name], err = listFiles(dir); err != nil {
			return fmt.Errorf("list the files of the stream %s: %w", name, err)
		}
	}
	return errors.Join(f.CopySettings(), WriteNote(f, cleanStopNote, stop))
}

func listFiles(dir string) (map[string]fileState, error) {
	files := map[string]fileState{}
	err := fs.WalkDir(os.DirFS(dir), ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		info, err := entry.Info()
		if err != nil {
			return err
		}
		state := fileState{Size: info.Size(), Modified: info.ModTime().UnixNano()}
		if _, isBlock := blockNumber(entry.Name()); !isBlock {
			state.Digest, err = digestOfFile(filepath.Join(dir, path))
		}
		files[path] = state
		return err
	})
	return files, err
}

// CopySettings keeps a copy of each stream's settings, from which Repair restores a damaged file. It writes only
// if they have changed, and may be called while the server runs.
func (f *Folder) CopySettings() error {
	streams, err := f.streams()
	if err != nil {
		return fmt.Errorf("list the streams: %w", err)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	latest := map[string][]byte{}
	for name, dir := range streams {
		if meta, ok := readMeta(dir, name); ok {
			latest[name] = meta
		} else if f.settings[name] != nil {
			latest[name] = f.settings[name]
		}
	}
	if maps.EqualFunc(latest, f.settings, slices.Equal) {
		return nil
	}
	if err := WriteNote(f, settingsNote, latest); err != nil {
		return fmt.Errorf("copy the streams' settings: %w", err)
	}
	f.settings = latest
	return nil
}

// Findings returns what Repair has found, in this process or an earlier one, that has not been passed to Forget.
func (f *Folder) Findings() []Finding {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.Clone(f.findings)
}

// Forget drops the oldest n findings, once they are on record elsewhere.
func (f *Folder) Forget(n int) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if n == 0 {
		return nil
	}
	return f.setFindings(f.findings[n:])
}

// report stores a finding. It comes before the file is changed, so that a crash cannot hide the damage.
func (f *Folder) report(finding Finding) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	finding.Time = time.Now().UTC()
	return f.setFindings(append(slices.Clip(f.findings), finding))
}

func (f *Folder) setFindings(findings []Finding) (err error) {
	if len(findings) == 0 {
		err = f.removeNote(findingsNote)
	} else {
		err = WriteNote(f, findingsNote, findings)
	}
	if err != nil {
		return fmt.Errorf("store what the check of the files has found: %w", err)
	}
	f.findings = findings
	return nil
}
