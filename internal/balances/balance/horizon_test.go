package balance_test

import (
	"fmt"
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

// BenchmarkHorizon reports what NATS keeps for each transaction within the horizon.
func BenchmarkHorizon(b *testing.B) {
	for _, kind := range []string{"plain", "with a parent"} {
		b.Run(kind, func(b *testing.B) {
			const batch, batches = 250, 800
			js := testbed.Streams(b, streams.Settings{})
			l := &ledger{ctx: b.Context(), store: balance.NewStore(js), horizon: time.Hour, tenant: "t"}
			before := heap()
			for b.Loop() {
				for range batches {
					lines := make([]string, batch)
					for i := range lines {
						parent := ""
						if kind != "plain" {
							parent = uuid.NewString()
						}
						lines[i] = txn("applied", uuid.NewString(), parent, fmt.Sprintf("bln_%036d", i%100), fmt.Sprintf("bln_%036d", i%99+100), 12345, i)
					}
					l.fold(b, lines...)
				}
			}
			info, err := store.NewStream(js, streams.Balances).Info(b.Context())
			require.NoError(b, err)
			b.ReportMetric(float64(info.State.Bytes)/float64(l.sequence), "disk-B/txn")
			time.Sleep(12 * time.Second) // for the server to drop its cache of recent messages
			b.ReportMetric((heap()-before)/float64(l.sequence), "memory-B/txn")
		})
	}
}

func heap() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}
