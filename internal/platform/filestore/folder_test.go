package filestore_test

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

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

const events = 8

// A stopped is the folder of a real server that has stored some events and stopped.
type stopped struct {
	t      *testing.T
	server *testbed.NATS
	root   string
	// block is the content of the log's first block, as the server left it.
	block []byte
}

func bodyOf(sequence uint64, padding int) string {
	return fmt.Sprintf(`{"n":%d,"text":"%s"}`, sequence, strings.Repeat("x", padding))
}

func newStopped(t *testing.T, count uint64, padding int) *stopped {
	t.Helper()
	s := &stopped{t: t, server: testbed.StartNATS(t)}
	s.root = s.server.Options.StoreDir
	js := testbed.Connect(t, s.server.URL)
	_, err := js.CreateStream(t.Context(), jetstream.StreamConfig{Name: streams.Log, Subjects: []string{streams.AllEvents}})
	require.NoError(t, err)
	for sequence := uint64(1); sequence <= count; sequence++ {
		msg := &nats.Msg{Subject: "ledger.a.b", Data: []byte(bodyOf(sequence, padding))}
		if sequence%2 == 0 {
			msg.Header = nats.Header{"Name": {"value"}}
		}
		_, err := js.PublishMsg(t.Context(), msg)
		require.NoError(t, err)
	}
	js.Conn().Close()
	s.server.Stop()
	require.NoError(t, filestore.Open(s.root).NoteStop(false))
	s.block = s.read("msgs/1.blk")
	return s
}

func (s *stopped) path(file string) string {
	return filepath.Join(s.root, "jetstream", "$G", "streams", streams.Log, file)
}

func (s *stopped) read(file string) []byte {
	content, err := os.ReadFile(s.path(file))
	require.NoError(s.t, err)
	return content
}

// repairWith replaces a file, and returns what Repair then finds.
func (s *stopped) repairWith(file string, content []byte) []filestore.Finding {
	require.NoError(s.t, os.WriteFile(s.path(file), content, 0o600))
	folder := filestore.Open(s.root)
	_, err := folder.Repair()
	require.NoError(s.t, err)
	findings := filestore.Open(s.root).Findings()
	require.NoError(s.t, folder.Forget(len(findings)))
	return findings
}

// served starts the server, and returns the sequences that it has. Each must have its own body.
func (s *stopped) served(padding int) (sequences []uint64) {
	s.server.Start()
	defer s.server.Stop()
	js := testbed.Connect(s.t, s.server.URL)
	defer js.Conn().Close()
	for msg, err := range store.NewStream(js, streams.Log).Scan(s.t.Context(), ">", 1) {
		require.NoError(s.t, err)
		require.Equal(s.t, bodyOf(msg.Sequence, padding), string(msg.Data))
		sequences = append(sequences, msg.Sequence)
	}
	return sequences
}

func TestAnyOneWrongByteOfABlockIsPutRight(t *testing.T) {
	t.Parallel()
	s := newStopped(t, events, 10)
	assert.Empty(t, s.repairWith("msgs/1.blk", s.block))
	rapid.Check(t, func(r *rapid.T) {
		damaged := slices.Clone(s.block)
		damaged[rapid.IntRange(0, len(damaged)-1).Draw(r, "place")] ^= rapid.ByteMin(1).Draw(r, "mask")
		findings := s.repairWith("msgs/1.blk", damaged)
		require.Equal(r, s.block, s.read("msgs/1.blk"))
		require.Len(r, findings, 1)
		require.False(r, findings[0].Dropped)
	})
}

func TestTheRecordsAroundADestroyedOneAreServedAndTheOriginalIsKept(t *testing.T) {
	t.Parallel()
	s := newStopped(t, events, 10)
	damaged := slices.Clone(s.block)
	at := bytes.Index(damaged, []byte(`"n":3`))
	clear(damaged[at-30 : at+10])
	findings := s.repairWith("msgs/1.blk", damaged)
	require.Len(t, findings, 1)
	assert.True(t, findings[0].Dropped)
	assert.Equal(t, []uint64{1, 2, 4, 5, 6, 7, 8}, s.served(10))

	kept, err := filepath.Glob(filepath.Join(s.root, "damaged", "*", streams.Log, "msgs", "1.blk"))
	require.NoError(t, err)
	require.Len(t, kept, 1)
	original, err := os.ReadFile(kept[0])
	require.NoError(t, err)
	assert.Equal(t, damaged, original)
}

func TestAShortBlockIsDamageOnlyAfterACleanStop(t *testing.T) {
	t.Parallel()
	s := newStopped(t, events, 10)
	torn := s.block[:len(s.block)-5]
	findings := s.repairWith("msgs/1.blk", torn)
	require.NotEmpty(t, findings)
	assert.EqualValues(t, events, findings[len(findings)-1].LostNext)
	assert.Empty(t, s.repairWith("msgs/1.blk", torn), "after a crash, the last write may never have been acknowledged")
	assert.Len(t, s.served(10), events-1)
}

func TestDamagedSettingsOfAStreamAreRestoredFromTheirCopy(t *testing.T) {
	t.Parallel()
	s := newStopped(t, events, 10)
	for _, file := range []string{"meta.inf", "meta.sum"} {
		assert.Len(t, s.repairWith(file, []byte("noise")), 1)
		assert.Len(t, s.served(10), events)
	}
	require.NoError(t, os.RemoveAll(filepath.Join(s.root, "checks")))
	require.NoError(t, os.WriteFile(s.path("meta.inf"), nil, 0o600))
	_, err := filestore.Open(s.root).Repair()
	assert.ErrorContains(t, err, "its settings are damaged, and there is no copy")
}

func TestScrubNamesADecayedBlockAndChangesNothing(t *testing.T) {
	t.Parallel()
	s := newStopped(t, events, 10)
	path, err := filestore.Open(s.root).Scrub(t.Context())
	require.NoError(t, err)
	assert.Empty(t, path)

	s.block[100] ^= 4
	require.NoError(t, os.WriteFile(s.path("msgs/1.blk"), s.block, 0o600))
	path, err = filestore.Open(s.root).Scrub(t.Context())
	require.NoError(t, err)
	assert.Equal(t, s.path("msgs/1.blk"), path)
	assert.Equal(t, s.block, s.read("msgs/1.blk"))
}
