package filestore_test

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/klauspost/compress/s2"
	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/ledgerhook/ledgerhook/internal/platform/filestore"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

func paymentOf(sequence uint64) string {
	return fmt.Sprintf(`{"n":%d,"currency":"USD","hash":"%x","status":"APPLIED","description":"Payment for an order"}`, sequence, sha256.Sum224(fmt.Append(nil, sequence)))
}

// newCompressed returns a folder whose log has count payments, of seven subjects, in compressed blocks of 32,000 bytes.
func newCompressed(t *testing.T, count uint64) *stopped {
	t.Helper()
	s := &stopped{t: t, server: testbed.StartNATS(t)}
	s.root = s.server.Options.StoreDir
	js := testbed.Connect(t, s.server.URL)
	// The server chooses the size of the blocks from the limit that the stream has when it is opened.
	config := jetstream.StreamConfig{Name: streams.Log, Subjects: []string{streams.AllEvents}, Compression: jetstream.S2Compression, MaxBytes: 1000}
	_, err := js.CreateStream(t.Context(), config)
	require.NoError(t, err)
	config.MaxBytes = -1
	_, err = js.UpdateStream(t.Context(), config)
	require.NoError(t, err)
	for sequence := uint64(1); sequence <= count; sequence++ {
		msg := &nats.Msg{Subject: fmt.Sprint("ledger.a.", sequence*sequence/9000%7), Data: []byte(paymentOf(sequence))}
		if sequence%2 == 0 {
			msg.Header = nats.Header{"Name": {"value"}}
		}
		_, err := js.PublishMsgAsync(msg)
		require.NoError(t, err)
	}
	testbed.Eventually(t, "the full blocks to be compressed", func() bool {
		return js.PublishAsyncPending() == 0 && bytes.HasPrefix(s.read(blockFile(s.blocks()-1)), []byte("cmp")) && bytes.HasPrefix(s.read(blockFile(1)), []byte("cmp"))
	})
	js.Conn().Close()
	s.server.Stop()
	s.block = s.read(blockFile(1))
	return s
}

func blockFile(number int) string { return fmt.Sprintf("msgs/%d.blk", number) }

func (s *stopped) blocks() int {
	files, err := filepath.Glob(s.path("msgs/*.blk"))
	require.NoError(s.t, err)
	return len(files)
}

// withServer starts the server, and calls use with the log.
func (s *stopped) withServer(use func(jetstream.JetStream, *store.Stream)) {
	s.server.Start()
	defer s.server.Stop()
	js := testbed.Connect(s.t, s.server.URL)
	defer js.Conn().Close()
	use(js, store.NewStream(js, streams.Log))
}

// payments returns the sequences that the server has, each of which must have its own body, and the holes that it knows of.
func (s *stopped) payments() (sequences, holes []uint64) {
	s.withServer(func(_ jetstream.JetStream, log *store.Stream) {
		for msg, err := range log.Scan(s.t.Context(), ">", 1) {
			require.NoError(s.t, err)
			require.Equal(s.t, paymentOf(msg.Sequence), string(msg.Data))
			sequences = append(sequences, msg.Sequence)
		}
		var err error
		holes, err = log.Holes(s.t.Context())
		require.NoError(s.t, err)
	})
	return sequences, holes
}

// expanded returns the records of a compressed block, as the server reads them.
func expanded(t *testing.T, block []byte) []byte {
	t.Helper()
	var info server.CompressionInfo
	n, err := info.UnmarshalMetadata(block)
	require.NoError(t, err)
	records, err := info.Algorithm.Decompress(block[n:])
	require.NoError(t, err)
	return records
}

// inChunks compresses records as the server does, but in chunks of 8 KiB and not 1 MiB. It also returns where each starts.
func inChunks(t *testing.T, records []byte) (block []byte, starts []int) {
	t.Helper()
	info := server.CompressionInfo{Algorithm: server.S2Compression, OriginalSize: uint64(len(records))}
	out := bytes.NewBuffer(info.MarshalMetadata())
	writer := s2.NewWriter(out, s2.WriterConcurrency(1))
	for chunk := range slices.Chunk(records[:len(records)-8], 8<<10) {
		starts = append(starts, out.Len())
		_, err := writer.Write(chunk)
		require.NoError(t, err)
		require.NoError(t, writer.Flush())
	}
	require.NoError(t, writer.Close())
	return append(out.Bytes(), records[len(records)-8:]...), starts
}

func split(records []byte) (each []string) {
	for len(records) > 0 {
		size := binary.LittleEndian.Uint32(records) &^ (1 << 31)
		each, records = append(each, string(records[:size])), records[size:]
	}
	return each
}

func TestAnyOneWrongByteOfACompressedBlockIsPutRight(t *testing.T) {
	t.Parallel()
	s := newCompressed(t, 200)
	records := expanded(t, s.block)
	assert.Empty(t, s.repairWith(blockFile(1), s.block))
	assert.Equal(t, s.block, s.read(blockFile(1)), "an intact block stays compressed")
	chunked, starts := inChunks(t, records)
	rapid.Check(t, func(r *rapid.T) {
		damaged := slices.Clone(rapid.SampledFrom([][]byte{s.block, chunked}).Draw(r, "block"))
		place := rapid.OneOf(
			rapid.Map(rapid.Uint64(), func(n uint64) int { return int(n * 0x9e3779b97f4a7c15 >> 33) }),
			rapid.IntRange(0, 40), rapid.IntRange(starts[1]-8, starts[1]+16), rapid.IntRange(len(damaged)-20, len(damaged)-1),
		).Draw(r, "place")
		damaged[place%len(damaged)] ^= rapid.ByteMin(1).Draw(r, "mask")
		findings := s.repairWith(blockFile(1), damaged)
		require.True(r, bytes.Equal(records, s.read(blockFile(1))), "the records differ")
		require.Len(r, findings, 1)
		require.False(r, findings[0].Dropped)
	})
}

func TestWorseDamageCostsOnlyTheRestOfItsChunkAndTheServerKnowsEachLostSequence(t *testing.T) {
	t.Parallel()
	const count = 200
	s := newCompressed(t, count)
	records := expanded(t, s.block)
	chunked, starts := inChunks(t, records)
	inBlock, perChunk, middle := len(split(records)), len(split(records))/len(starts)+3, (starts[1]+starts[2])/2
	for name, c := range map[string]struct {
		from, to, mostLost int
		cut                bool
	}{
		"within a chunk":          {from: middle, to: middle + 100, mostLost: perChunk * 2 / 3},
		"across two chunks":       {from: starts[2] - 100, to: starts[2] + 100, mostLost: perChunk + 5},
		"the start of the file":   {from: 0, to: 512, mostLost: perChunk},
		"the end of the file":     {from: len(chunked) - 100, to: len(chunked), mostLost: 5},
		"a file that is cut":      {from: middle, cut: true, mostLost: inBlock - perChunk},
		"a cut between chunks":    {from: starts[2], cut: true, mostLost: inBlock - perChunk},
		"a cut within the header": {from: 6, cut: true, mostLost: inBlock},
	} {
		damaged := slices.Clone(chunked)
		if c.cut {
			damaged = damaged[:c.from]
		} else {
			clear(damaged[c.from:c.to])
		}
		findings := s.repairWith(blockFile(1), damaged)
		require.Len(t, findings, 1, name)
		assert.True(t, findings[0].Dropped, name)
		assert.Subset(t, split(records), split(s.read(blockFile(1))), name)

		sequences, holes := s.payments()
		assert.Less(t, len(sequences), count, name)
		assert.LessOrEqual(t, count-len(sequences), c.mostLost, name)
		assert.Len(t, holes, count-len(sequences)-int(sequences[0]-1), name)
		assert.False(t, slices.ContainsFunc(holes, func(hole uint64) bool { return slices.Contains(sequences, hole) }), name)
	}
}

// If the server appended to the compressed file, it could not read that block again.
func TestACompressedBlockThatAPowerCutHasMadeTheLastIsExpanded(t *testing.T) {
	t.Parallel()
	s := newCompressed(t, 200)
	require.Equal(t, 2, s.blocks())
	require.NoError(t, os.Remove(s.path("msgs/index.db")))
	assert.Empty(t, s.repairWith(blockFile(2), nil))
	assert.Equal(t, expanded(t, s.block), s.read(blockFile(1)))

	next := uint64(len(split(expanded(t, s.block)))) + 1
	s.withServer(func(js jetstream.JetStream, _ *store.Stream) {
		_, err := js.Publish(t.Context(), "ledger.a.b", []byte(paymentOf(next)))
		require.NoError(t, err)
	})
	sequences, _ := s.payments()
	assert.Len(t, sequences, int(next))
}

// decay changes a byte of a file as a disk would, without changing the file's time.
func (s *stopped) decay(file string) {
	info, err := os.Stat(s.path(file))
	require.NoError(s.t, err)
	content := s.read(file)
	content[len(content)/2] ^= 1
	require.NoError(s.t, os.WriteFile(s.path(file), content, 0o600))
	require.NoError(s.t, os.Chtimes(s.path(file), time.Time{}, info.ModTime()))
}

func TestAnOldBlockThatDecaysIsFoundByScrubAndThenRepaired(t *testing.T) {
	t.Parallel()
	const count = 1000
	for _, stop := range []string{"clean", "crash"} {
		s := newCompressed(t, count)
		folder := filestore.OpenChecking(s.root, 1)
		require.NoError(t, folder.Summarize(t.Context()))
		if stop == "clean" {
			require.NoError(t, folder.NoteStop(false))
		}
		s.decay(blockFile(2))
		complete, err := folder.Repair()
		require.NoError(t, err)
		assert.False(t, complete, stop)
		assert.Empty(t, folder.Findings(), stop)

		path, err := folder.Scrub(t.Context())
		require.NoError(t, err)
		assert.Equal(t, s.path(blockFile(2)), path, stop)
		require.NoError(t, folder.NoteStop(true))
		complete, err = folder.Repair()
		require.NoError(t, err)
		assert.True(t, complete, stop)
		assert.Len(t, folder.Findings(), 1, stop)
		sequences, _ := s.payments()
		assert.Len(t, sequences, count, stop)
	}
}

func TestNoReadTakesADamagedCompressedBlockForAHoleOrForTheEnd(t *testing.T) {
	t.Parallel()
	s := newCompressed(t, 1000)
	inFirst := uint64(len(split(expanded(t, s.block))))
	s.decay(blockFile(2))
	s.withServer(func(_ jetstream.JetStream, log *store.Stream) {
		_, err := log.Get(t.Context(), inFirst+5)
		require.ErrorIs(t, err, store.ErrDamaged)
		_, err = log.Next(t.Context(), "ledger.a.*", inFirst+1)
		require.ErrorIs(t, err, store.ErrDamaged)
		var read uint64
		for _, err = range log.Scan(t.Context(), ">", 1) {
			read++
		}
		require.ErrorIs(t, err, store.ErrDamaged)
		assert.Equal(t, inFirst+1, read)

		_, err = log.Get(t.Context(), 1001)
		require.ErrorIs(t, err, store.ErrNotFound)
		_, err = log.Next(t.Context(), ">", 1001)
		require.ErrorIs(t, err, store.ErrNotFound)
	})
}

func TestOneWrongBitOfALargeRecordInAFullSizedBlockIsPutRight(t *testing.T) {
	t.Parallel()
	s := newStopped(t, 12, 200_000)
	stream, err := server.S2Compression.Compress(s.block)
	require.NoError(t, err)
	info := server.CompressionInfo{Algorithm: server.S2Compression, OriginalSize: uint64(len(s.block))}
	damaged := append(info.MarshalMetadata(), stream...)
	damaged[len(damaged)*2/3] ^= 1
	require.NoError(t, os.RemoveAll(filepath.Join(s.root, "checks")))
	findings := s.repairWith(blockFile(1), damaged)
	require.Len(t, findings, 1)
	assert.False(t, findings[0].Dropped)
	assert.True(t, bytes.Equal(s.block, s.read(blockFile(1))), "the records differ")
}
