package datadir

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"

	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
	"github.com/ledgerhook/ledgerhook/streams"
)

const formatFile = "format"

// FormatIsDamaged reports whether the folder has streams, and a format file that is missing or holds no format.
// Lock writes such a file again.
func (d Dir) FormatIsDamaged() bool {
	format, err := d.readFormat()
	return err == nil && format == 0 && d.hasStreams()
}

// readFormat returns the number in the format file, or 0 if the file is missing or damaged.
func (d Dir) readFormat() (int, error) {
	text, err := settings.ReadValue(d.path(formatFile))
	if errors.Is(err, fs.ErrPermission) {
		return 0, err
	}
	format, err := strconv.Atoi(text)
	if err != nil {
		return 0, nil //nolint:nilerr // no release writes anything but a number
	}
	return max(format, 0), nil
}

// ensureFormat returns an error if the folder may be of a newer format. Otherwise it makes sure that the format
// file is there and can be read.
func (d Dir) ensureFormat() error {
	format, err := d.readFormat()
	if err != nil || (format > 0 && format <= streams.Format) {
		return err
	}
	ofStreams := d.formatOfStreams()
	switch {
	case format > streams.Format && ofStreams > 0 && ofStreams <= streams.Format:
		// A newer release may have stopped after it wrote the file and before it changed the streams.
		return fmt.Errorf("the file %s says %d but the streams have format %d, so the file is probably damaged; "+
			"if no newer release has opened this folder, delete the file, and otherwise run a newer ledgerhook",
			d.path(formatFile), format, ofStreams)
	case max(format, ofStreams) > streams.Format:
		return fmt.Errorf("it has format %d and this release knows up to %d; run a newer ledgerhook", max(format, ofStreams), streams.Format)
	default:
		return d.writeFormat(cmp.Or(ofStreams, streams.Format))
	}
}

func (d Dir) writeFormat(format int) error {
	return replaceFile(d.path(formatFile), fmt.Appendf(nil, "%d\n", format))
}

// RaiseFormat makes earlier releases refuse the folder, which the caller has locked. It is called before data is
// migrated and not by Lock, so that a folder that was only backed up can still be opened by its own release.
func (d Dir) RaiseFormat() error {
	format, err := d.readFormat()
	if err == nil && format < streams.Format {
		err = d.writeFormat(streams.Format)
	}
	if err != nil {
		return d.failed(err)
	}
	return nil
}

// formatOfStreams returns the highest format in the streams' metadata, or 0 if none can be read. It reads the NATS
// server's files itself, because a server must not open a folder of a newer format.
func (d Dir) formatOfStreams() (highest int) {
	folder := os.DirFS(string(d))
	paths, _ := fs.Glob(folder, "jetstream/*/streams/*/meta.inf") // it fails only for a malformed pattern
	for _, path := range paths {
		var stream struct {
			Metadata struct {
				Format int `json:"ledgerhook.format,string"`
			} `json:"metadata"`
		}
		text, err := fs.ReadFile(folder, path)
		if err == nil && json.Unmarshal(text, &stream) == nil {
			highest = max(highest, stream.Metadata.Format)
		}
	}
	return highest
}
