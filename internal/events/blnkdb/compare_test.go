package blnkdb

import (
	"math"
	"testing"
	"time"

	"github.com/RoaringBitmap/roaring/v2/roaring64"
	"github.com/nats-io/nats.go"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/events/source"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

func TestAComparisonInSeveralPassesFindsTheSameAsInOne(t *testing.T) {
	t.Parallel()
	ctx, pg, js := t.Context(), testbed.StartBlnkDatabase(t), testbed.Streams(t, streams.Settings{})
	pg.Exec(`INSERT INTO blnk.transactions (transaction_id, amount, precise_amount, created_at)
		SELECT 'txn_' || n, 1, 100, timezone('UTC', now()) - (200 - n) * interval '1 hour' FROM generate_series(1, 200) n`)
	var url source.Database
	require.NoError(t, url.EnvDecode(pg.URL))
	db, err := openDatabase(ctx, url)
	require.NoError(t, err)
	defer db.close()

	published := roaring64.New()
	published.AddRange(1, 201)
	published.AndNot(roaring64.BitmapOf(7, 190))
	e := encoder{appender: source.Appender{JetStream: js}, tenant: "default", generation: 1}
	var msgs []*nats.Msg
	require.NoError(t, db.eachTransaction(ctx, published, func(c change) error {
		msgs = append(msgs, e.transaction(&c))
		return nil
	}))
	_, err = e.appender.Append(ctx, msgs)
	require.NoError(t, err)
	pg.Exec("DELETE FROM blnk.transactions WHERE id = 50; UPDATE blnk.transactions SET precise_amount = 101 WHERE id = 60")

	compare := func(partSize uint64, since time.Time) *comparisonResult {
		c := comparison{db: db, js: js, tenant: "default", before: &rowSet{}, logEnd: math.MaxUint64, partSize: partSize, since: since}
		result, err := c.run(ctx)
		require.NoError(t, err)
		return result
	}
	for _, partSize := range []uint64{maxCompared, 30} {
		result := compare(partSize, time.Time{})
		assert.Equal(t, 199, result.compared)
		assert.Equal(t, []uint64{7, 190}, result.missingRows.ToArray())
		assert.Equal(t, []string{"txn_50 (APPLIED)"}, result.extra.Examples)
		assert.Equal(t, 1, result.different.Count)
	}
	assert.Equal(t, []uint64{190}, compare(30, time.Now().Add(-24*time.Hour)).missingRows.ToArray())
}
