package delivery

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

func TestABatchSettlesAtTheLargestSizeThatTimeAllows(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		each := time.Duration(rapid.Int64Range(1, int64(time.Second)).Draw(t, "time each"))
		span := rapid.SampledFrom([]time.Duration{batchSpan, maxLinger}).Draw(t, "span")
		next := func(size int) int { return nextBatch(size, time.Duration(size)*each, span) }
		size := minBatch << rapid.IntRange(0, 5).Draw(t, "doublings")
		for range 5 {
			size = next(size)
		}
		require.Equal(t, size, next(size))
		if size > minBatch {
			require.LessOrEqual(t, time.Duration(size)*each, 4*span)
		}
		require.True(t, size == store.MaxBatch || time.Duration(size)*each >= span, "%d could be larger", size)
	})
}
