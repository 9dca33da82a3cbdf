package filestore

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
)

// scrubRate is how many bytes Scrub reads in a second.
const scrubRate = 32 << 20

// Scrub reads every block while the server runs, and changes nothing. It returns the path of the first damaged
// block, or "". Without it, a block that decays would be found only when its events are needed.
func (f *Folder) Scrub(ctx context.Context) (damaged string, err error) {
	streams, err := f.streams()
	if err != nil {
		return "", fmt.Errorf("list the streams: %w", err)
	}
	for name, dir := range streams {
		entries, err := readFolder(filepath.Join(dir, blocksDir))
		if err != nil {
			return "", fmt.Errorf("list the blocks of %s: %w", name, err)
		}
		for _, entry := range entries {
			number, isBlock := blockNumber(entry.Name())
			if !isBlock {
				continue
			}
			intact, err := isIntact(ctx, dir, name, number)
			if err != nil {
				return "", err
			}
			if !intact {
				return filepath.Join(dir, blockFile(number)), nil
			}
		}
	}
	return "", nil
}

// isIntact reads a block that looks damaged twice more, since the server may have been writing to it.
func isIntact(ctx context.Context, dir, stream string, number uint64) (bool, error) {
	for range 3 {
		found, err := readBlock(dir, stream, number)
		if errors.Is(err, fs.ErrNotExist) {
			return true, nil
		}
		if err != nil {
			return false, err
		}
		if found.endsInTornWrite() {
			found.dropped -= len(found.tail)
		}
		pause := time.Duration(len(found.intact)) * time.Second / scrubRate
		if found.isDamaged() {
			pause += 100 * time.Millisecond
		}
		if !backoff.Sleep(ctx, pause) || !found.isDamaged() {
			return true, ctx.Err()
		}
	}
	return false, nil
}
