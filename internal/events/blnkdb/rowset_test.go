package blnkdb

import (
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestARowSetNeverSaysSomethingFalseAndForgetsOnlyItsOldestGaps(t *testing.T) {
	t.Parallel()
	for seed := range uint64(20) {
		random, added := rand.New(rand.NewPCG(seed, 0)), map[int64]bool{}
		var set rowSet
		for next := range int64(300 * (seed + 1)) {
			id := max(1, 2*next-random.Int64N(30)) // commits overtake each other, and half of the ids are rolled back
			set.add(id)
			added[id] = true
		}
		require.LessOrEqual(t, len(set.Gaps), maxGaps)
		require.True(t, set.Floor == 0 || len(set.Gaps) > maxGaps/2, "seed %d", seed)
		for id := int64(1); id < set.Max+3; id++ {
			known := id > set.Floor
			require.Equal(t, known && added[id], set.has(id), "seed %d, id %d", seed, id)
			require.Equal(t, known && !added[id], set.lacks(id), "seed %d, id %d", seed, id)
			require.False(t, set.lacks(id) && id < set.lowestLacked(), "seed %d, id %d", seed, id)
		}
	}
}
