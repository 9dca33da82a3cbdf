package filestore_test

import (
	"fmt"
	"os"
	"regexp"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/platform/filestore"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

// The server reads each block that has expired messages as it starts, and does not open the stream if it cannot.
func TestADecayedBlockThatHasExpiredDoesNotKeepTheServerFromOpeningTheLog(t *testing.T) {
	t.Parallel()
	const count, age = 1000, 100 * time.Millisecond
	for _, stop := range []string{"clean", "crash"} {
		s := newCompressed(t, count)
		stored := time.Now()
		s.setMaxAge(age)
		folder := filestore.OpenChecking(s.root, 1)
		require.NoError(t, folder.Summarize(t.Context()))
		if stop == "clean" {
			require.NoError(t, folder.NoteStop(false))
		} else {
			require.NoError(t, os.Remove(s.path(stateFile)))
		}
		s.decay(blockFile(2))
		testbed.Eventually(t, "the messages to expire", func() bool { return time.Since(stored) > age })
		_, err := folder.Repair()
		require.NoError(t, err)
		assert.Len(t, folder.Findings(), 1, stop)
		s.withServer(func(_ jetstream.JetStream, log *store.Stream) {
			info, err := log.Info(t.Context())
			require.NoError(t, err, stop)
			assert.EqualValues(t, count, info.State.LastSeq, stop)
		})
	}
}

// The server refuses a state file that has such a subject, and then reads every block.
func TestEveryBlockIsReadIfTheServerWillRefuseASubjectInItsStateFile(t *testing.T) {
	t.Parallel()
	for _, stop := range []string{"clean", "crash"} {
		for _, subject := range []string{"ledger.a.caf\xe9", "ledger.a.\x00", "ledger.>.a", "ledger.a.café"} {
			s := newCompressed(t, 600)
			s.withServer(func(js jetstream.JetStream, _ *store.Stream) {
				_, err := js.Publish(t.Context(), subject, nil)
				require.NoError(t, err)
			})
			folder := filestore.OpenChecking(s.root, 1)
			require.NoError(t, folder.Summarize(t.Context()))
			if stop == "clean" {
				require.NoError(t, folder.NoteStop(false))
			}
			s.decay(blockFile(1))
			complete, err := folder.Repair()
			require.NoError(t, err)
			assert.Equal(t, subject != "ledger.a.café", complete, "%s, %q", stop, subject)
			s.withServer(func(_ jetstream.JetStream, log *store.Stream) {
				_, err := log.Info(t.Context())
				require.NoError(t, err, "%s, %q", stop, subject)
			})
		}
	}
}

// setMaxAge changes the log's settings while the server is stopped, so that nothing expires before it starts.
func (s *stopped) setMaxAge(age time.Duration) {
	meta := regexp.MustCompile(`"(max_age|duplicate_window)":\d+`).ReplaceAll(s.read("meta.inf"), fmt.Appendf(nil, `"$1":%d`, age))
	require.NoError(s.t, os.WriteFile(s.path("meta.inf"), meta, 0o600))
	require.NoError(s.t, os.WriteFile(s.path("meta.sum"), filestore.SumOf(meta, streams.Log), 0o600))
}
