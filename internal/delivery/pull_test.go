package delivery

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

func TestABatchSettlesAtTheLargestSizeThatTimeAndMemoryAllow(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		weight := rapid.IntRange(1, event.MaxSize).Draw(t, "bytes each")
		each := time.Duration(rapid.Int64Range(1, int64(time.Second)).Draw(t, "time each"))
		span := rapid.SampledFrom([]time.Duration{batchSpan, maxLinger}).Draw(t, "span")
		next := func(size int) int { return nextBatch(size, size*weight, time.Duration(size)*each, span) }
		size := minBatch << rapid.IntRange(0, 5).Draw(t, "doublings")
		for range 5 {
			size = next(size)
		}
		require.Equal(t, size, next(size))
		if size > minBatch {
			require.LessOrEqual(t, size*weight, batchBytes)
			require.LessOrEqual(t, time.Duration(size)*each, 4*span)
		}
		require.True(t, size == store.MaxBatch || time.Duration(size)*each >= span || 2*size*weight > batchBytes, "%d could be larger", size)
	})
}
