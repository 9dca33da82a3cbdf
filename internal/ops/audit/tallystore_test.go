package audit

import (
	"log/slog"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

func TestALargeTallyIsStoredInPartsThatTheNextOneRemoves(t *testing.T) {
	t.Parallel()
	js, log := testbed.Streams(t, streams.Settings{}), slog.New(slog.DiscardHandler)
	stored, state, p := newTallyStore(js), store.NewStream(js, "KV_"+streams.State), &pending{}
	for sequence := range uint64(1_000_000) {
		p.Open.Add(20 * sequence)
	}
	large := &tally{Log: store.Ref{Sequence: 7, Stored: 1}, Endpoints: map[string]*pending{"ep": p}}
	for range 2 {
		large.Log.Sequence++
		size, err := stored.save(t.Context(), large)
		require.NoError(t, err)
		keys, err := state.Subjects(t.Context(), ">")
		require.NoError(t, err)
		assert.Len(t, keys, size/partSize+1)
		assert.Greater(t, size, 2<<20)
	}
	loaded, err := stored.load(t.Context(), log)
	require.NoError(t, err)
	assert.Equal(t, large.Log, loaded.Log)
	assert.True(t, loaded.Endpoints["ep"].Open.Equals(&p.Open.Bitmap))

	require.NoError(t, stored.parts.Forget(t.Context(), "part"))
	loaded, err = stored.load(t.Context(), log)
	require.NoError(t, err)
	assert.Zero(t, loaded.Log, "without its parts, the log is read again")
}
