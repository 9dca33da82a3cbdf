package bench

import (
	"bytes"
	"os"
	"testing"

	"github.com/klauspost/compress/s2"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/events/intake"
)

func TestTheMadeUpWebhooksAreNoSmallerAndCompressNoBetterThanBlnksOwn(t *testing.T) {
	t.Parallel()
	recording, err := os.ReadFile("../../../testdata/blnk/database/webhooks.jsonl")
	require.NoError(t, err)
	var recorded, madeUp []byte
	count, seen := 0, map[string]bool{}
	for line := range bytes.Lines(recording) {
		e, err := intake.Blnk(line)
		require.NoError(t, err)
		// The log keeps only one of the two webhooks that Blnk sends about a rejection.
		if !bytes.HasPrefix(line, []byte(`{"event":"transaction.`)) || seen[e.ID] {
			continue
		}
		seen[e.ID] = true
		body := blnkWebhook(count)
		e, err = intake.Blnk(body)
		require.NoError(t, err)
		require.Equal(t, eventType+":"+blnkTransactionID(count), e.ID)
		recorded, madeUp, count = append(recorded, bytes.TrimSpace(line)...), append(madeUp, body...), count+1
	}
	require.Greater(t, count, 100)
	recordedS2, madeUpS2 := len(s2.Encode(nil, recorded)), len(s2.Encode(nil, madeUp))
	t.Logf("each recorded webhook has %d bytes, or %d compressed; each made-up one has %d, or %d", len(recorded)/count, recordedS2/count, len(madeUp)/count, madeUpS2/count)
	assert.GreaterOrEqual(t, len(madeUp), len(recorded))
	assert.LessOrEqual(t, float64(len(madeUp))/float64(madeUpS2), float64(len(recorded))/float64(recordedS2))
}
