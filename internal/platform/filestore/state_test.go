package filestore_test

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/platform/filestore"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

const stateFile = "msgs/index.db"

// repairAfterCrash returns the findings, and whether every block was read.
func (s *stopped) repairAfterCrash() (findings []filestore.Finding, complete bool) {
	folder := filestore.OpenChecking(s.root, 1)
	complete, err := folder.Repair()
	require.NoError(s.t, err)
	return folder.Findings(), complete
}

// serversOwnState has the server read every block, and returns the state file that it writes. It then removes that.
func (s *stopped) serversOwnState() []byte {
	require.NoError(s.t, os.RemoveAll(s.path(stateFile)))
	s.withServer(func(jetstream.JetStream, *store.Stream) {})
	defer os.Remove(s.path(stateFile))
	return s.read(stateFile)
}

func TestAfterACrashTheStateFileIsByteForByteWhatTheServerWouldBuild(t *testing.T) {
	t.Parallel()
	s := newCompressed(t, 6500)
	require.Greater(t, s.blocks(), 32, "the summaries take more than one note")
	check := func(situation string) {
		t.Helper()
		require.NoError(t, os.RemoveAll(s.path(stateFile)))
		findings, complete := s.repairAfterCrash()
		require.False(t, complete, situation)
		assert.Empty(t, findings, situation)
		ours := s.read(stateFile)
		assert.Equal(t, s.serversOwnState(), ours, situation)
	}
	check("without summaries")
	require.NoError(t, filestore.Open(s.root).Summarize(t.Context()))
	check("with summaries")

	last := s.blocks()
	require.NoError(t, os.Truncate(s.path(blockFile(last)), int64(len(s.read(blockFile(last)))-5)))
	check("with a torn write")
	require.NoError(t, os.WriteFile(s.path(blockFile(last+1)), nil, 0o600))
	check("with an empty last block")
	notes := filepath.Join(s.root, "checks", "blocks", streams.Log)
	require.NoError(t, os.WriteFile(filepath.Join(notes, "1"), []byte("noise"), 0o600))
	check("with a damaged note")

	for number := 1; number < 32; number++ {
		require.NoError(t, os.Remove(s.path(blockFile(number))))
	}
	check("once retention has removed the first blocks")
	require.NoError(t, filestore.Open(s.root).Summarize(t.Context()))
	assert.NoFileExists(t, filepath.Join(notes, "0"))
}

func TestTheServerStartsOnTheRestoredStateWithoutReadingOldBlocksAndExpiresThem(t *testing.T) {
	t.Parallel()
	const count = 1000
	s := newCompressed(t, count)
	require.NoError(t, filestore.Open(s.root).Summarize(t.Context()))
	require.NoError(t, os.Remove(s.path(stateFile)))
	s.decay(blockFile(2)) // a server that read this block would not open the stream
	_, complete := s.repairAfterCrash()
	require.False(t, complete)
	s.withServer(func(js jetstream.JetStream, log *store.Stream) {
		ack, err := js.Publish(t.Context(), "ledger.a.b", []byte(paymentOf(count+1)))
		require.NoError(t, err)
		assert.EqualValues(t, count+1, ack.Sequence)

		s.decay(blockFile(2)) // this undoes it
		info, err := log.Info(t.Context())
		require.NoError(t, err)
		assert.EqualValues(t, count+1, info.State.Msgs)
		info.Config.MaxAge, info.Config.Duplicates = 100*time.Millisecond, 100*time.Millisecond
		_, err = js.UpdateStream(t.Context(), info.Config)
		require.NoError(t, err)
		assert.Eventually(t, func() bool {
			info, err := log.Info(t.Context())
			return err == nil && info.State.Msgs+info.State.Bytes+info.State.NumSubjects == 0
		}, time.Minute, 20*time.Millisecond)
	})
}

func TestEveryBlockIsReadAfterACrashUnlessTheLogIsWhole(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		change   func(*stopped)
		findings int
	}{
		"a missing block": {change: func(s *stopped) { require.NoError(t, os.Remove(s.path(blockFile(2)))) }},
		"a block that was written to": {findings: 1, change: func(s *stopped) {
			s.decay(blockFile(2))
			require.NoError(t, os.Chtimes(s.path(blockFile(2)), time.Time{}, time.Now().Add(time.Hour)))
		}},
		"a lost end that the server remembers": {change: func(s *stopped) { require.NoError(t, os.Truncate(s.path(blockFile(s.blocks())), 0)) }},
		"a deletion": {change: func(s *stopped) {
			s.withServer(func(_ jetstream.JetStream, log *store.Stream) { require.NoError(t, log.Delete(t.Context(), 300)) })
		}},
	} {
		s := newCompressed(t, 1000)
		require.NoError(t, filestore.Open(s.root).Summarize(t.Context()))
		c.change(s)
		findings, complete := s.repairAfterCrash()
		assert.True(t, complete, name)
		assert.Len(t, findings, c.findings, name)
	}
}
