package index

import (
	"fmt"
	"log/slog"
	"os"
	"runtime/debug"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.etcd.io/bbolt"
	"go.opentelemetry.io/otel/metric/noop"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
)

// BenchmarkALargeFile reports what depends on the size of the index. It fills the file directly, since NATS would take
// much longer, with one delivered attempt and three ids for each event.
func BenchmarkALargeFile(b *testing.B) {
	for _, events := range []uint64{1_000_000, 10_000_000} {
		b.Run(fmt.Sprint(events, " events"), func(b *testing.B) {
			dir := b.TempDir()
			open := func() *Index {
				x, err := Open(Dependencies{Log: slog.New(slog.DiscardHandler), Meter: noop.Meter{}}, dir)
				require.NoError(b, err)
				return x
			}
			x := open()
			fillDirectly(b, x, events)
			require.NoError(b, x.Close())
			debug.FreeOSMemory()
			spent := map[string]time.Duration{}
			timed := func(name string, work func() error) {
				began := time.Now()
				require.NoError(b, work())
				spent[name] += time.Since(began)
			}
			for b.Loop() {
				timed("open", func() error { x = open(); return nil })
				timed("counts", func() error { _, err := x.Standings(); return err })
				timed("find", func() error {
					found, err := x.Find("a", "txn_1")
					require.Contains(b, found, uint64(1))
					return err
				})
				require.NoError(b, x.view(unmapPages))
				size, _ := x.DiskUsage()
				b.ReportMetric(float64(size)/float64(events), "disk-B/event")
				b.ReportMetric(residentMegabytes(), "resident-MB")
				timed("close", x.Close)
			}
			for name, total := range spent {
				b.ReportMetric(float64(total.Microseconds())/float64(b.N), name+"-µs")
			}
		})
	}
}

func fillDirectly(b *testing.B, x *Index, events uint64) {
	b.Helper()
	const round, batch = 10_000, 100
	require.NoError(b, x.update(func(tx *bbolt.Tx) error { return createAccount(tx, "ep", 0) }))
	start := time.Now().Add(-time.Duration(events) * time.Millisecond)
	for last := uint64(round); last <= events; last += round {
		require.NoError(b, x.update(func(tx *bbolt.Tx) error {
			w, ids, rows := writer{tx: tx, accounts: map[string]*account{}}, newIDs{}, make([]eventRow, 0, round)
			for sequence := last - round + 1; sequence <= last; sequence++ {
				stored, n := start.Add(time.Duration(sequence)*time.Millisecond), strconv.FormatUint(sequence, 10)
				rows = append(rows, eventRow{sequence: sequence, stored: stored.UnixNano(), kind: kind{tenant: "a", eventType: "transaction.applied"}})
				ids.add(sequence, "event_"+n, "msg_"+n, "txn_"+n)
				w.account("ep").record(&attempt.Record{
					Sequence: sequence, Stored: stored.UnixNano(), Tenant: "a", Type: "transaction.applied",
					Number: 1, Time: stored, Status: 200, State: attempt.Delivered,
				}, sequence/batch)
			}
			require.NoError(b, w.addEvents(rows, nil))
			require.NoError(b, w.addIDs(eventIDsBucket, ids, gap{}, place{Sequence: last}))
			return w.flush()
		}))
	}
}

// residentMegabytes returns the process's resident memory, or 0 on a system without /proc.
func residentMegabytes() float64 {
	text, _ := os.ReadFile("/proc/self/status")
	_, rest, _ := strings.Cut(string(text), "VmRSS:")
	number, _, _ := strings.Cut(strings.TrimSpace(rest), " ")
	kilobytes, _ := strconv.ParseFloat(number, 64)
	return kilobytes / 1024
}
