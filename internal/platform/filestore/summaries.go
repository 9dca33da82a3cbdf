package filestore

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/streams"
)

const (
	// summaryInterval is how often the blocks that have filled are summarized. A start after a crash reads the others.
	summaryInterval = 10 * time.Second
	// groupSize is how many blocks have their summaries in one note.
	groupSize = 32
)

// isSummarized reports whether a stream is one that grows with the traffic, and whose full blocks never change until
// they expire.
func isSummarized(stream string) bool { return stream == streams.Log || stream == streams.Attempts }

// A group has the summaries of groupSize blocks, by the remainder of a block's number. Those not yet made are nil.
type group [groupSize]*summary

func groupsDir(stream string) string { return filepath.Join("blocks", stream) }

func groupNote(stream string, number uint64) string {
	return filepath.Join(groupsDir(stream), fmt.Sprint(number))
}

// readGroup returns an empty group if the note is missing or damaged.
func (f *Folder) readGroup(stream string, number uint64) *group {
	g, ok := ReadNote[group](f, groupNote(stream, number))
	if !ok {
		return &group{}
	}
	return &g
}

// KeepSummaries notes what each full block of the log and the attempt log holds, until ctx ends. With those notes,
// a start after a crash need not read every block.
func (f *Folder) KeepSummaries(ctx context.Context, log *slog.Logger) {
	done := map[string]uint64{}
	for fault := backoff.NewFault(log, "summarize the stored blocks"); backoff.Sleep(ctx, summaryInterval); {
		err := f.summarize(ctx, done)
		if ctx.Err() == nil {
			fault.Report(err)
		}
	}
}

// summarize brings the notes up to date. done has, for each stream, the number of the first group that may not be.
func (f *Folder) summarize(ctx context.Context, done map[string]uint64) error {
	dirs, err := f.streams()
	if err != nil {
		return fmt.Errorf("list the streams: %w", err)
	}
	for stream, dir := range dirs {
		if !isSummarized(stream) {
			continue
		}
		blocks, err := listBlocks(dir)
		if err != nil {
			return fmt.Errorf("list the blocks of %s: %w", stream, err)
		}
		if len(blocks) < 2 {
			continue
		}
		// The newest block is still written to. The two before it may have yet to be compressed, so they are looked at again.
		first, last := blocks[0], blocks[len(blocks)-2]
		reader := &blockReader{dir: dir, stream: stream}
		for number := max(first/groupSize, min(done[stream], last/groupSize)); number <= last/groupSize; number++ {
			if err := f.summarizeGroup(ctx, reader, number, last); err != nil {
				return fmt.Errorf("%s: %w", stream, err)
			}
		}
		done[stream] = (max(last, 1) - 1) / groupSize
		if err := f.removeGroupsBelow(stream, first/groupSize); err != nil {
			return err
		}
	}
	return nil
}

func (f *Folder) summarizeGroup(ctx context.Context, reader *blockReader, number, lastBlock uint64) error {
	g, changed := f.readGroup(reader.stream, number), false
	for block := number * groupSize; block < (number+1)*groupSize && block <= lastBlock; block++ {
		file, err := stateOf(filepath.Join(reader.dir, blockFile(block)))
		if err == nil && !g[block%groupSize].describes(file) {
			g[block%groupSize], err = summarizeBlock(ctx, reader, block, file)
			changed = true
		}
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	if !changed {
		return nil
	}
	return WriteNote(f, groupNote(reader.stream, number), g)
}

// summarizeBlock is given the file's state from before it is read, so that a change meanwhile makes the summary invalid.
// It syncs the file, or a power cut could keep the summary and lose what that describes.
func summarizeBlock(ctx context.Context, reader *blockReader, number uint64, state fileState) (*summary, error) {
	file, err := os.OpenFile(filepath.Join(reader.dir, blockFile(number)), os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	if err := errors.Join(file.Sync(), file.Close()); err != nil {
		return nil, err
	}
	found, err := reader.inspect(number)
	if err != nil {
		return nil, err
	}
	made := found.summary
	made.Size, made.Modified = state.Size, state.Modified
	backoff.Sleep(ctx, timeToRead(found.Bytes, summaryRate))
	return &made, ctx.Err()
}

func (f *Folder) removeGroupsBelow(stream string, first uint64) error {
	dir := filepath.Join(f.notes, groupsDir(stream))
	entries, err := readFolder(dir)
	for _, entry := range entries {
		number, notANumber := strconv.ParseUint(entry.Name(), 10, 64)
		if notANumber != nil || number < first {
			err = errors.Join(err, os.Remove(filepath.Join(dir, entry.Name())))
		}
	}
	return err
}

func stateOf(path string) (fileState, error) {
	info, err := os.Stat(path)
	if err != nil {
		return fileState{}, err
	}
	return fileState{Size: info.Size(), Modified: info.ModTime().UnixNano()}, nil
}

// listBlocks returns the numbers of a stream's blocks, oldest first.
func listBlocks(dir string) (numbers []uint64, err error) {
	entries, err := readFolder(filepath.Join(dir, blocksDir))
	for _, entry := range entries {
		number, isBlock := blockNumber(entry.Name())
		if isBlock {
			numbers = append(numbers, number)
		}
	}
	slices.Sort(numbers)
	return numbers, err
}
