package backup

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

const (
	// The names of backups in a folder are times in these layouts, so they sort by age.
	completeLayout   = "ledgerhook-20060102T150405.000Z.backup"
	incompleteLayout = "ledgerhook-20060102T150405.000Z-incomplete.backup"
	// abandonedAfter is how long a temporary file must be unchanged before it is taken for the remains of a backup
	// that was killed.
	abandonedAfter = 12 * time.Hour
)

func datedName(m *Manifest) string {
	if len(m.Losses) > 0 {
		return m.Taken.Format(incompleteLayout)
	}
	return m.Taken.Format(completeLayout)
}

// Prune removes the oldest backups that Take has named in the folder of latest, until keep are left. It never
// removes latest. Backups with losses are counted separately, so that they cannot push out the last complete
// ones. It returns the paths that it removed.
func Prune(latest Result, keep int) (removed []string, err error) {
	dir, name := filepath.Split(latest.Path)
	entries, err := os.ReadDir(filepath.Clean(dir))
	if err != nil {
		return nil, fmt.Errorf("list the older backups: %w", err)
	}
	layout := completeLayout
	if len(latest.Losses) > 0 {
		layout = incompleteLayout
	}
	kept := 1
	for _, entry := range slices.Backward(entries) {
		if !isNamed(entry, layout) || entry.Name() == name {
			continue
		}
		if kept < keep {
			kept++
			continue
		}
		path := filepath.Join(dir, entry.Name())
		if err := os.Remove(path); err != nil {
			return removed, fmt.Errorf("remove an older backup: %w", err)
		}
		removed = append(removed, path)
	}
	return removed, nil
}

// RemoveAbandoned removes the temporary files that killed backups have left in the destination's folder.
func (d Destination) RemoveAbandoned() error {
	entries, err := os.ReadDir(d.dir)
	if err != nil {
		return fmt.Errorf("look for unfinished backups: %w", err)
	}
	for _, entry := range entries {
		if !strings.HasPrefix(entry.Name(), temporaryPrefix) {
			continue
		}
		info, err := entry.Info()
		if err == nil && time.Since(info.ModTime()) > abandonedAfter {
			err = os.Remove(filepath.Join(d.dir, entry.Name()))
		}
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("remove an unfinished backup: %w", err)
		}
	}
	return nil
}

// newestIn returns the names of the newest backups that Take has named in a folder, newest first.
func newestIn(dir string, most int) (names []string) {
	entries, _ := os.ReadDir(dir) // the names only add to an error message
	for _, entry := range slices.Backward(entries) {
		if len(names) < most && (isNamed(entry, completeLayout) || isNamed(entry, incompleteLayout)) {
			names = append(names, entry.Name())
		}
	}
	return names
}

func isNamed(entry fs.DirEntry, layout string) bool {
	_, err := time.Parse(layout, entry.Name())
	return err == nil && entry.Type().IsRegular()
}
