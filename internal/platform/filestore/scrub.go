package filestore

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
)

// scrubRate is how many bytes of records are read in a second while the server runs. A summary is made eight times as
// fast, because it must keep up with the publishers.
const (
	scrubRate   = 32 << 20
	summaryRate = 8 * scrubRate
)

func timeToRead(bytes, rate int64) time.Duration {
	return time.Duration(bytes) * time.Second / time.Duration(rate)
}

// Scrub reads every block while the server runs, and changes nothing. It returns the path of the first damaged
// block, or "". Without it, a block that decays would be found only when its events are needed. It begins with each
// stream's newest blocks, which are the likeliest to be needed.
func (f *Folder) Scrub(ctx context.Context) (damaged string, err error) {
	streams, err := f.streams()
	if err != nil {
		return "", fmt.Errorf("list the streams: %w", err)
	}
	reader := &blockReader{}
	for _, name := range slices.Sorted(maps.Keys(streams)) {
		reader.dir, reader.stream = streams[name], name
		blocks, err := listBlocks(reader.dir)
		if err != nil {
			return "", fmt.Errorf("list the blocks of %s: %w", name, err)
		}
		for i, number := range slices.Backward(blocks) {
			intact, err := isIntact(ctx, reader, number, i == len(blocks)-1)
			if err != nil {
				return "", err
			}
			if !intact {
				return filepath.Join(reader.dir, blockFile(number)), nil
			}
		}
	}
	return "", nil
}

// isIntact reads a block that looks damaged twice more, since the server may have been writing to it.
func isIntact(ctx context.Context, reader *blockReader, number uint64, isLast bool) (bool, error) {
	for range 3 {
		found, err := reader.inspect(number)
		if errors.Is(err, fs.ErrNotExist) {
			return true, nil
		}
		if err != nil {
			return false, err
		}
		intact := len(found.rest) == 0
		if !intact && isLast {
			intact = isBeingWritten(reader, number)
		}
		pause := timeToRead(found.Bytes, scrubRate)
		if !intact {
			pause += 100 * time.Millisecond
		}
		if !backoff.Sleep(ctx, pause) || intact {
			return true, ctx.Err()
		}
	}
	return false, nil
}

// isBeingWritten reports whether all that is wrong with a block is an unfinished record at its end.
func isBeingWritten(reader *blockReader, number uint64) bool {
	found, err := readBlock(reader.dir, reader.stream, number)
	if err != nil {
		return false // the next reading meets the error too, if it lasts
	}
	if found.endsInTornWrite() {
		found.dropped -= len(found.tail)
	}
	return !found.isDamaged()
}
