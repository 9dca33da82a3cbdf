package apikey

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/streams"
)

func TestTheFirstReleaseCanReadOnlyKeysThatItWouldNotWiden(t *testing.T) {
	t.Parallel()
	js := testbed.Streams(t, streams.Settings{})
	for _, c := range []struct {
		spec   client.KeySpec
		format int
	}{
		{format: 1},
		{spec: client.KeySpec{Scopes: &[]client.Scope{"manage", "publish", "read"}}, format: 1},
		{spec: client.KeySpec{Scopes: &[]client.Scope{"publish"}}, format: 2},
		{spec: client.KeySpec{Scopes: &[]client.Scope{"read"}}, format: 2},
		{spec: client.KeySpec{Scopes: &[]client.Scope{"manage"}}, format: 2},
		{spec: client.KeySpec{ExpiresAt: new(time.Now().Add(time.Hour))}, format: 2},
	} {
		key, err := NewStore(js).Create(t.Context(), "acme", c.spec)
		require.NoError(t, err)
		msg, err := store.NewStream(js, "KV_"+streams.Keys).Last(t.Context(), "$KV."+streams.Keys+"."+key.ID)
		require.NoError(t, err)
		assert.Contains(t, string(msg.Data), fmt.Sprintf(`{"v":%d,`, c.format))
	}
}

func TestAKeysUseIsStoredOnceAMinute(t *testing.T) {
	t.Parallel()
	js := testbed.Streams(t, streams.Settings{})
	s := NewStore(js)
	key, err := s.Create(t.Context(), "acme", client.KeySpec{})
	require.NoError(t, err)
	lastUse := func() *time.Time {
		keys, err := NewStore(js).List(t.Context(), "acme")
		require.NoError(t, err)
		return keys[0].LastUsedAt
	}
	_, err = s.Identify(t.Context(), key.Key+"x")
	require.ErrorIs(t, err, store.ErrNotFound)
	assert.Nil(t, lastUse())
	for range 50 {
		_, err := s.Identify(t.Context(), key.Key)
		require.NoError(t, err)
	}
	info, err := store.NewStream(js, "KV_"+streams.State).Info(t.Context())
	require.NoError(t, err)
	assert.EqualValues(t, 1, info.State.LastSeq)
	later := lastUse().Add(useInterval)
	s.uses.note(t.Context(), key.ID, later)
	assert.WithinDuration(t, later, *lastUse(), 0)
}
