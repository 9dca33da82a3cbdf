package feed

import (
	"crypto/sha256"
	"fmt"
	"os"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/ledgerhook/ledgerhook/pkg/event"
)

func TestTheDigestIsThatOfTheSortedDistinctLinesHoweverOftenMemoryIsFull(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	rapid.Check(t, func(t *rapid.T) {
		capacity := rapid.IntRange(1, 20).Draw(t, "capacity")
		set := newIDSet(dir, capacity)
		var ids []string
		for _, n := range rapid.SliceOfN(rapid.IntRange(0, 80), 0, 100).Draw(t, "events") {
			id := event.Event{Source: "test", ID: fmt.Sprint(n)}.WebhookID("acme")
			ids = append(ids, id)
			require.NoError(t, set.add(id))
			require.Less(t, len(set.pending), capacity)
		}
		ids = slices.Compact(slices.Sorted(slices.Values(ids)))
		want := sha256.New()
		for _, id := range ids {
			fmt.Fprintln(want, id)
		}
		count, digest, err := set.sum()
		require.NoError(t, err)
		require.EqualValues(t, len(ids), count)
		require.Equal(t, fmt.Sprintf("%x", want.Sum(nil)), digest)
		set.close()
		left, err := os.ReadDir(dir)
		require.NoError(t, err)
		require.Empty(t, left)
	})
}
