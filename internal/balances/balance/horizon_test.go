package balance_test

import (
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"runtime"
	"testing"
	"time"

	"github.com/google/uuid"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

// BenchmarkHorizon reports what NATS and the local index keep for each transaction within the horizon. The transactions
// have ids and times like Blnk's, and move between 1,000 accounts at random.
func BenchmarkHorizon(b *testing.B) {
	for _, kind := range []string{"plain", "with a parent"} {
		b.Run(kind, func(b *testing.B) {
			const batch, batches = 2000, 200
			js, dir := testbed.Streams(b, streams.Settings{}), b.TempDir()
			l := &ledger{ctx: b.Context(), store: balance.NewStore(js), horizon: time.Hour, tenant: "t"}
			accounts := make([]string, 1000)
			for i := range accounts {
				accounts[i] = "bln_" + uuid.NewString()
			}
			// The first half fills the server's buffers and caches, and the second half is measured.
			var heaps []float64
			for range 2 {
				l.index = openIndex(b, dir, 8<<10)
				fold := l.verified(b)
				require.NoError(b, fold.Load(l.ctx, l.index, ignore))
				for range batches / 2 {
					_, err := l.foldOn(b, fold, randomPayments(batch, accounts, kind != "plain")...)
					require.NoError(b, err)
				}
				require.NoError(b, l.index.Close())
				time.Sleep(12 * time.Second) // for the server to drop its cache of recent messages
				heaps = append(heaps, heap())
			}
			info, err := store.NewStream(js, streams.Balances).Info(b.Context())
			require.NoError(b, err)
			b.ReportMetric(float64(info.State.Bytes)/float64(l.sequence), "stream-B/txn")
			b.ReportMetric(folderBytes(b, dir)/float64(l.sequence), "local-B/txn")
			b.ReportMetric((heaps[1]-heaps[0])/float64(l.sequence/2), "heap-B/txn")
		})
	}
}

func randomPayments(n int, accounts []string, withParent bool) []string {
	lines := make([]string, n)
	for i := range lines {
		parent := ""
		if withParent {
			parent = "txn_" + uuid.NewString()
		}
		lines[i] = fmt.Sprintf(`transaction.applied {"transaction_id":"txn_%s","parent_transaction":%q,"source":%q,"destination":%q,"precise_amount":%d,"created_at":%q}`,
			uuid.NewString(), parent, accounts[rand.IntN(len(accounts))], accounts[rand.IntN(len(accounts))], rand.IntN(1e6), time.Now().Format(time.RFC3339Nano))
	}
	return lines
}

func folderBytes(b *testing.B, dir string) (total float64) {
	b.Helper()
	entries, err := fs.ReadDir(os.DirFS(dir), ".")
	require.NoError(b, err)
	for _, entry := range entries {
		info, err := entry.Info()
		require.NoError(b, err)
		total += float64(info.Size())
	}
	return total
}

func heap() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}
