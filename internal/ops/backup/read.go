package backup

import (
	"bufio"
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"

	"github.com/ledgerhook/ledgerhook/streams"
)

// maxManifest bounds the Manifest that Open reads.
const maxManifest = 4 << 20

var (
	// ErrNotBackup is wrapped by the error for a file that does not start as a backup does.
	ErrNotBackup = errors.New("it is not a Ledgerhook backup")
	// ErrDamaged is wrapped by the error for a backup that is truncated or has been changed.
	ErrDamaged = errors.New("the backup is damaged")
)

// A File is a backup that has been verified. The caller closes it.
type File struct {
	Manifest
	// Size is the file's size in bytes.
	Size int64

	file *os.File
}

// Open reads a whole backup, and returns it only if its checksum is right and its messages match its Manifest.
func Open(ctx context.Context, path string, progress Progress) (*File, error) {
	// The kind of file is checked first, because opening a named pipe would wait for a writer.
	info, err := os.Stat(path)
	if err != nil {
		return nil, fmt.Errorf("open the backup: %w", err)
	}
	if info.IsDir() {
		names := newestIn(path, 20)
		if len(names) > 0 {
			return nil, fmt.Errorf("%s is a folder; name one of the backups in it, of which these are the newest:\n%s", path, strings.Join(names, "\n"))
		}
	}
	if !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s: %w: it is a folder, a pipe or a device, and not a regular file", path, ErrNotBackup)
	}
	file, err := os.Open(path) //nolint:gosec // the operator names the file
	if err != nil {
		return nil, fmt.Errorf("open the backup: %w", err)
	}
	f := &File{Size: info.Size(), file: file}
	if err := f.verify(ctx, progress); err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", path, err), file.Close())
	}
	return f, nil
}

// Close closes the file.
func (f *File) Close() error { return f.file.Close() }

func (f *File) verify(ctx context.Context, progress Progress) error {
	trailer := make([]byte, trailerSize)
	trailerAt := f.Size - int64(trailerSize)
	if trailerAt > 0 {
		if _, err := f.file.ReadAt(trailer, trailerAt); err != nil {
			return fmt.Errorf("read the end: %w", err)
		}
	}
	checksum, hasEnd := bytes.CutPrefix(trailer[lengthSize:], []byte(endMark))
	// The checksum comes first, so that damage to the first line is not taken for another format.
	if hasEnd {
		if err := f.checkChecksum(ctx, checksum, progress); err != nil {
			return err
		}
	}
	if err := f.checkFirstLine(); err != nil {
		return err
	}
	if !hasEnd {
		return fmt.Errorf("%w: it does not end as a backup does, so it was probably truncated; copy it again, or use another backup", ErrDamaged)
	}
	if err := f.readManifest(trailerAt, int64(binary.BigEndian.Uint32(trailer))); err != nil {
		return err
	}
	for i := range f.Sections {
		if err := f.read(ctx, &f.Sections[i], "Verifying", progress, func(message) error { return nil }); err != nil {
			return err
		}
	}
	return nil
}

func (f *File) checkFirstLine() error {
	start := make([]byte, len(startMark)+8)
	n, err := f.file.ReadAt(start, 0)
	if err != nil && !errors.Is(err, io.EOF) {
		return fmt.Errorf("read the start: %w", err)
	}
	if n == 0 {
		return fmt.Errorf("%w: the file is empty", ErrNotBackup)
	}
	line, _, _ := strings.Cut(string(start[:n]), "\n")
	digits, marked := strings.CutPrefix(line, startMark)
	format, err := strconv.Atoi(digits)
	if !marked || err != nil || format < 1 {
		return fmt.Errorf("%w; if it was compressed or encrypted afterwards, undo that first", ErrNotBackup)
	}
	if format > fileFormat {
		return fmt.Errorf("the backup has file format %d and this release knows up to %d; run a newer ledgerhook", format, fileFormat)
	}
	return nil
}

func (f *File) checkChecksum(ctx context.Context, want []byte, progress Progress) error {
	const step = 4 << 20
	checksum, size := sha256.New(), f.Size-sha256.Size
	for done := int64(0); done < size; done += step {
		if err := ctx.Err(); err != nil {
			return err
		}
		progress("Verifying the checksum", uint64(done), uint64(size)) //nolint:gosec // neither is negative
		if _, err := io.Copy(checksum, io.NewSectionReader(f.file, done, min(step, size-done))); err != nil {
			return fmt.Errorf("read the contents: %w", err)
		}
	}
	if !bytes.Equal(checksum.Sum(nil), want) {
		return fmt.Errorf("%w: its contents do not match its checksum; copy it again, or use another backup", ErrDamaged)
	}
	return nil
}

// readManifest reads the Manifest that has the given length and ends at the offset end.
func (f *File) readManifest(end, length int64) error {
	if length > min(end, maxManifest) {
		return fmt.Errorf("%w: its manifest claims to have %d bytes", ErrDamaged, length)
	}
	if err := json.NewDecoder(io.NewSectionReader(f.file, end-length, length)).Decode(&f.Manifest); err != nil {
		return fmt.Errorf("%w: read its manifest: %w", ErrDamaged, err)
	}
	if f.StorageFormat > streams.Format {
		return fmt.Errorf("the backup has storage format %d and this release knows up to %d; run a newer ledgerhook", f.StorageFormat, streams.Format)
	}
	if f.Section(streams.Log) == nil {
		return fmt.Errorf("%w: it does not have the stream %s", ErrDamaged, streams.Log)
	}
	for i := range f.Sections {
		name := f.Sections[i].Config.Name
		if !isOurs(name) || f.Section(name) != &f.Sections[i] {
			return fmt.Errorf("%w: its stream %.80q is repeated, or is not one of Ledgerhook's", ErrDamaged, name)
		}
	}
	return nil
}

// read calls visit with each message of a section. It fails if the messages do not match the section's figures.
func (f *File) read(ctx context.Context, s *Section, verb string, progress Progress, visit func(message) error) error {
	step := verb + " " + s.Config.Name
	var count, previous uint64
	// stopped is an error that says nothing about the file.
	var stopped error
	err := readMessages(bufio.NewReaderSize(io.NewSectionReader(f.file, s.Offset, s.Length), 256<<10), func(m message) error {
		if m.sequence <= previous || m.sequence > s.Last {
			return fmt.Errorf("sequence %d is out of order", m.sequence)
		}
		previous = m.sequence
		stopped = ctx.Err()
		if stopped == nil && m.sequence >= s.First {
			count++
			progress(step, count, s.Messages)
			stopped = visit(m)
		}
		return stopped
	})
	switch {
	case stopped != nil:
		return stopped
	case err != nil:
		return fmt.Errorf("%w: %s: %w", ErrDamaged, s.Config.Name, err)
	case count != s.Messages:
		return fmt.Errorf("%w: %s has %d messages, and should have %d", ErrDamaged, s.Config.Name, count, s.Messages)
	default:
		return nil
	}
}
