package store_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

func TestARecordOfAnUnknownFormatIsRefused(t *testing.T) {
	t.Parallel()
	text, err := store.Encode(7)
	require.NoError(t, err)
	assert.JSONEq(t, `{"v":1,"record":7}`, string(text))
	_, err = store.Decode[int](fmt.Appendf(nil, `{"v":%d,"record":"another shape"}`, store.NewestFormat+1))
	require.ErrorContains(t, err, "run a newer ledgerhook")
	_, err = store.Decode[int]([]byte(`{"record":7}`))
	require.ErrorContains(t, err, "no format version")
}

type needing int

func (n *needing) NeedsFormat() int { return int(*n) }

func TestARecordCanAskForALaterFormat(t *testing.T) {
	t.Parallel()
	plain, err := store.Encode(needing(0))
	require.NoError(t, err)
	assert.JSONEq(t, `{"v":1,"record":0}`, string(plain))
	byValue, err := store.Encode(needing(2))
	require.NoError(t, err)
	byPointer, err := store.Encode(new(needing(2)))
	require.NoError(t, err)
	assert.JSONEq(t, `{"v":2,"record":2}`, string(byValue))
	assert.Equal(t, byValue, byPointer)
	_, err = store.Decode[needing](byValue)
	require.NoError(t, err)
}

func TestAWriteIsSeenByTheNextReadOnAnyNode(t *testing.T) {
	t.Parallel()
	nodes, _ := testbed.StartCluster(t)
	writer := testbed.Connect(t, nodes[0].URL)
	testbed.Eventually(t, "the streams", func() bool {
		_, err := streams.Ensure(t.Context(), writer, streams.Settings{Replicas: 3})
		return err == nil
	})
	bucket := store.NewBucket[int](writer, streams.Positions)
	elsewhere := store.NewBucket[int](testbed.Connect(t, nodes[1].URL), streams.Positions)
	mirror := store.NewMirror(store.NewBucket[int](testbed.Connect(t, nodes[2].URL), streams.Positions))
	var revision uint64
	for i := range 100 {
		_, err := bucket.Put(t.Context(), "key", -1, revision+1)
		require.ErrorIs(t, err, store.ErrConflict)
		revision, err = bucket.Put(t.Context(), "key", i, revision)
		require.NoError(t, err)

		got, _, err := elsewhere.Get(t.Context(), "key")
		require.NoError(t, err)
		require.Equal(t, i, got)
		snapshot, err := mirror.Since(t.Context(), time.Now())
		require.NoError(t, err)
		require.Equal(t, i, *snapshot.Records["key"])
	}
}

func TestScanYieldsTheMatchingMessagesUpToWhereItBegan(t *testing.T) {
	t.Parallel()
	js := testbed.Streams(t, streams.Settings{})
	publish := func(i int) {
		_, err := js.Publish(t.Context(), fmt.Sprint("ledger.t.", i%2), []byte("x"))
		require.NoError(t, err)
	}
	for i := 1; i <= 400; i++ {
		publish(i)
	}
	want := uint64(101)
	for msg, err := range store.NewStream(js, streams.Log).Scan(t.Context(), "ledger.t.1", 100) {
		require.NoError(t, err)
		require.Equal(t, want, msg.Sequence)
		want += 2
		publish(1)
	}
	assert.Equal(t, uint64(401), want)
}
