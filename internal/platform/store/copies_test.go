package store_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

func TestALostRecordIsPutBackByEachWayOfReading(t *testing.T) {
	t.Parallel()
	for name, read := range map[string]func(*testing.T, *store.Bucket[string]){
		"Get": func(t *testing.T, b *store.Bucket[string]) {
			t.Helper()
			_, _, err := b.Get(t.Context(), "a")
			require.NoError(t, err)
		},
		"Mirror": func(t *testing.T, b *store.Bucket[string]) {
			t.Helper()
			all, err := store.NewMirror(b).Since(t.Context(), time.Now())
			require.NoError(t, err)
			assert.Equal(t, map[string]*string{"a": new("current")}, all.Records)
		},
		"Reconcile": func(t *testing.T, b *store.Bucket[string]) {
			t.Helper()
			require.NoError(t, b.Reconcile(t.Context()))
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			js := testbed.Streams(t, streams.Settings{})
			plain := store.NewBucket[string](js, streams.Keys)
			copied := plain.WithCopies()
			revision, err := copied.Put(t.Context(), "a", "former", 0)
			require.NoError(t, err)
			_, err = copied.Put(t.Context(), "a", "current", revision)
			require.NoError(t, err)
			revision, err = copied.Put(t.Context(), "revoked", "valid", 0)
			require.NoError(t, err)
			require.NoError(t, copied.Delete(t.Context(), "revoked", revision))
			require.NoError(t, store.NewStream(js, "KV_"+streams.Keys).Purge(t.Context(), ">"))

			read(t, copied)
			value, _, err := plain.Get(t.Context(), "a")
			require.NoError(t, err)
			assert.Equal(t, "current", value)
			_, _, err = copied.Get(t.Context(), "revoked")
			assert.ErrorIs(t, err, store.ErrNotFound)
		})
	}
}

func TestAWriteOfAReleaseWithoutCopiesIsNotUndone(t *testing.T) {
	t.Parallel()
	plain := store.NewBucket[string](testbed.Streams(t, streams.Settings{}), streams.Keys)
	revision, err := plain.WithCopies().Put(t.Context(), "a", "former", 0)
	require.NoError(t, err)
	_, err = plain.Put(t.Context(), "a", "current", revision)
	require.NoError(t, err)
	require.NoError(t, plain.WithCopies().Reconcile(t.Context()))
	value, _, err := plain.WithCopies().Get(t.Context(), "a")
	require.NoError(t, err)
	assert.Equal(t, "current", value)
}

func TestAStoppedBucketCannotBeReadUntilItIsResumed(t *testing.T) {
	t.Parallel()
	b := store.NewBucket[string](testbed.Streams(t, streams.Settings{}), streams.Keys).WithCopies()
	mirror := store.NewMirror(b)
	_, err := b.Put(t.Context(), "a", "value", 0)
	require.NoError(t, err)
	readErrors := func() []error {
		_, _, fromGet := b.Get(t.Context(), "a")
		_, fromMirror := mirror.Since(t.Context(), time.Now())
		return []error{fromGet, fromMirror}
	}
	require.Equal(t, []error{nil, nil}, readErrors())

	require.NoError(t, b.Stop(t.Context()))
	for _, err := range readErrors() {
		require.ErrorIs(t, err, store.ErrDamaged)
	}
	_, _, err = b.EvenIfStopped().Get(t.Context(), "a")
	require.NoError(t, err)
	require.NoError(t, b.Resume(t.Context()))
	assert.Equal(t, []error{nil, nil}, readErrors())
}
