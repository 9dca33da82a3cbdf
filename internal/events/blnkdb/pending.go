package blnkdb

import (
	"bufio"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/RoaringBitmap/roaring/v2/roaring64"
)

// maxPendingBytes is how much of a commit's balances is kept in memory. It decides the
// order of a larger commit's events, and so their positions: a new value could repeat
// or skip some of them for a process that is upgraded in the middle of such a commit.
const maxPendingBytes = 8 << 20

// pendingBalances holds a commit's balance rows until its end. A commit can change a
// balance several times, and only the last row is a state that the balance really had.
type pendingBalances struct {
	rows  []sized[*balanceRow]
	index map[int64]int
	bytes int
	// created has the rows that this commit inserted.
	created roaring64.Bitmap

	// file takes the rows whenever they outgrow maxPendingBytes. Each such part starts at an offset in parts.
	file  *os.File
	parts []int64
}

func bit(id int64) uint64 { return uint64(id) } //nolint:gosec // different ids stay different

func (p *pendingBalances) add(next sized[*balanceRow], inserted bool) error {
	if inserted {
		p.created.Add(bit(next.row.ID))
	} else if !p.created.Contains(bit(next.row.ID)) {
		next.size -= len(next.row.MetaData)
		next.row.MetaData = "" // only balance.created has it
	}
	if i, again := p.index[next.row.ID]; again {
		if next.row.MetaData == "" {
			next.row.MetaData = p.rows[i].row.MetaData // PostgreSQL leaves a large value out if it is unchanged
			next.size += len(next.row.MetaData)
		}
		p.bytes += next.size - p.rows[i].size
		p.rows[i] = next
	} else {
		if p.index == nil {
			p.index = map[int64]int{}
		}
		p.index[next.row.ID] = len(p.rows)
		p.rows, p.bytes = append(p.rows, next), p.bytes+next.size
	}
	if p.bytes <= maxPendingBytes {
		return nil
	}
	if err := p.spill(); err != nil {
		return fmt.Errorf("keep a large commit's balances in a temporary file: %w; set TMPDIR to a folder with room", err)
	}
	return nil
}

// A spilledRow is a sized row in the file.
type spilledRow struct {
	Row  *balanceRow
	Size int
}

func (p *pendingBalances) spill() (err error) {
	if p.file == nil {
		if p.file, err = os.CreateTemp("", "ledgerhook-commit-"); err != nil {
			return err
		}
		// Without a name, the file does not outlive the process.
		if err := os.Remove(p.file.Name()); err != nil {
			return err
		}
	}
	offset, err := p.file.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}
	writer := bufio.NewWriter(p.file)
	encoder := gob.NewEncoder(writer)
	for _, r := range p.rows {
		if err := encoder.Encode(spilledRow{Row: r.row, Size: r.size}); err != nil {
			return err
		}
	}
	p.parts, p.rows, p.bytes = append(p.parts, offset), nil, 0
	clear(p.index)
	return writer.Flush()
}

// drain passes on the last row of each balance, and then forgets the commit.
func (p *pendingBalances) drain(take func(r sized[*balanceRow], created bool) error) error {
	defer p.reset()
	var taken roaring64.Bitmap
	once := func(r sized[*balanceRow]) error {
		if !taken.CheckedAdd(bit(r.row.ID)) {
			return nil
		}
		return take(r, p.created.Contains(bit(r.row.ID)))
	}
	for _, r := range p.rows {
		if err := once(r); err != nil {
			return err
		}
	}
	if p.file == nil {
		return nil
	}
	// The newest part comes first, so the first row that is met of a balance is its last.
	end, err := p.file.Seek(0, io.SeekEnd)
	for _, start := range slices.Backward(p.parts) {
		for decoder := gob.NewDecoder(io.NewSectionReader(p.file, start, end-start)); err == nil; {
			var r spilledRow
			if err = decoder.Decode(&r); err == nil {
				if err := once(sized[*balanceRow]{row: r.Row, size: r.Size}); err != nil {
					return err
				}
			}
		}
		if !errors.Is(err, io.EOF) {
			return fmt.Errorf("read a large commit's balances from their temporary file: %w", err)
		}
		end, err = start, nil
	}
	return nil
}

func (p *pendingBalances) reset() {
	if p.file != nil {
		_ = p.file.Close() // nothing in it is needed any more
	}
	*p = pendingBalances{}
}
