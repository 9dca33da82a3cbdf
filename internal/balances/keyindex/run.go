package keyindex

import (
	"bufio"
	"cmp"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"io"
	"math/bits"
	"os"
	"sort"
)

// A run's file is a row of blocks. A block has a checksum, the number of its entries, and the entries in order.
const (
	blockBytes  = 1024
	blockHeader = 8
	entryBytes  = 16
	blockRoom   = (blockBytes - blockHeader) / entryBytes
	// blockLoad is how many entries a block has on average. The spare room keeps nearly all of them in their home block.
	blockLoad   = 58
	bufferBytes = 128 << 10
)

// An entry says which pack has the newest record of a key.
type entry struct {
	key  Key
	pack uint32
}

func (k Key) compare(other Key) int {
	if k.High != other.High {
		return cmp.Compare(k.High, other.High)
	}
	return cmp.Compare(k.Low, other.Low)
}

// A run is a file of sorted entries, which never changes. Keys are hashes, so the block in which a key belongs, its
// home, follows from its value. An entry that finds its home full goes into the next block with room. A lookup
// therefore needs nothing in memory, and usually one read.
type run struct {
	// ID is random. It names the file and is part of each checksum, so that no other file's block passes for this one's.
	ID      uint64 `json:"id"`
	Entries int64  `json:"entries"`
	// Homes is the number of blocks that the keys are spread over. Blocks also counts those that took the overflow.
	Homes  int64 `json:"homes"`
	Blocks int64 `json:"blocks"`
	// Newest is the highest pack of any entry.
	Newest uint32 `json:"newest"`

	file *os.File
	// isTemporary is set for a file that no later process reads.
	isTemporary bool
}

type block [blockBytes]byte

func (b *block) count() int { return int(binary.LittleEndian.Uint32(b[4:])) }

func (b *block) entry(i int) entry {
	at := b[blockHeader+i*entryBytes:]
	return entry{key: Key{High: binary.LittleEndian.Uint64(at), Low: binary.LittleEndian.Uint32(at[8:])}, pack: binary.LittleEndian.Uint32(at[12:])}
}

func (b *block) add(e entry) {
	n := binary.LittleEndian.Uint32(b[4:])
	at := b[blockHeader+n*entryBytes:]
	binary.LittleEndian.PutUint64(at, e.key.High)
	binary.LittleEndian.PutUint32(at[8:], e.key.Low)
	binary.LittleEndian.PutUint32(at[12:], e.pack)
	binary.LittleEndian.PutUint32(b[4:], n+1)
}

func (r *run) home(k Key) int64 {
	home, _ := bits.Mul64(k.High, uint64(r.Homes)) //nolint:gosec // it is positive
	return int64(home)                             //nolint:gosec // it is below Homes
}

func (r *run) checksum(b *block, number int64) uint32 {
	return crc32.Update(uint32(r.ID)+uint32(number), crc32.MakeTable(crc32.Castagnoli), b[4:]) //nolint:gosec // the low bits are enough
}

// verify takes a block that was just read, and the error of that read.
func (r *run) verify(b *block, number int64, err error) error {
	if err != nil {
		return fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	if binary.LittleEndian.Uint32(b[:]) != r.checksum(b, number) || b.count() > blockRoom {
		return fmt.Errorf("%w: block %d of %s has a wrong checksum", ErrDamaged, number, r.file.Name())
	}
	return nil
}

// find looks for a key, and reads into b.
func (r *run) find(k Key, b *block) (pack uint32, found bool, err error) {
	for number := r.home(k); number < r.Blocks; number++ {
		_, err := r.file.ReadAt(b[:], number*blockBytes)
		if err := r.verify(b, number, err); err != nil {
			return 0, false, err
		}
		i, found := sort.Find(b.count(), func(i int) int { return k.compare(b.entry(i).key) })
		if found {
			return b.entry(i).pack, true, nil
		}
		if i < blockRoom {
			break
		}
	}
	return 0, false, nil
}

// A runWriter fills a run with entries, which must come in order.
type runWriter struct {
	run   *run
	out   *bufio.Writer
	block block
}

// newRunWriter takes a run with an empty file, and the most entries that will be added.
func newRunWriter(r *run, most int64) *runWriter {
	r.Homes = most/blockLoad + 1
	return &runWriter{run: r, out: bufio.NewWriterSize(r.file, bufferBytes)}
}

func (w *runWriter) add(e entry) {
	for home := w.run.home(e.key); w.run.Blocks < home || w.block.count() == blockRoom; {
		w.endBlock()
	}
	w.block.add(e)
	w.run.Entries++
	w.run.Newest = max(w.run.Newest, e.pack)
}

func (w *runWriter) endBlock() {
	binary.LittleEndian.PutUint32(w.block[:], w.run.checksum(&w.block, w.run.Blocks))
	_, _ = w.out.Write(w.block[:]) // a bufio.Writer keeps its error for Flush
	w.block = block{}
	w.run.Blocks++
}

func (w *runWriter) finish() error {
	w.endBlock()
	if err := w.out.Flush(); err != nil || w.run.isTemporary {
		return err
	}
	return w.run.file.Sync()
}

// A runReader goes through a run's entries in order.
type runReader struct {
	run *run
	in  *bufio.Reader
	// current is the entry at which the reader stands, unless it is done.
	current entry
	done    bool

	block      block
	blocksRead int64
	position   int
}

func newRunReader(r *run) (*runReader, error) {
	reader := &runReader{run: r, in: bufio.NewReaderSize(io.NewSectionReader(r.file, 0, r.Blocks*blockBytes), bufferBytes)}
	return reader, reader.advance()
}

func (r *runReader) advance() error {
	for r.position == r.block.count() {
		if r.blocksRead == r.run.Blocks {
			r.done = true
			return nil
		}
		_, err := io.ReadFull(r.in, r.block[:])
		if err := r.run.verify(&r.block, r.blocksRead, err); err != nil {
			return err
		}
		r.blocksRead++
		r.position = 0
	}
	r.current = r.block.entry(r.position)
	r.position++
	return nil
}
