package index_test

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/google/uuid"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// A load is traffic for one tenant's endpoints.
type load struct {
	events, endpoints int
	// batch is how many records share a message.
	batch int
	// waits makes the index read each event before its records are stored.
	waits bool
}

// BenchmarkFollowing reports what the index costs for each event: the CPU time of the index and of the NATS server
// that it reads from, and the size of its file.
func BenchmarkFollowing(b *testing.B) {
	for _, c := range []struct {
		name string
		load
	}{
		{name: "one receiver", load: load{events: 60_000, endpoints: 1, batch: 100}},
		{name: "a message for each attempt", load: load{events: 20_000, endpoints: 1, batch: 1}},
		{name: "fan-out", load: load{events: 6000, endpoints: 20, batch: 100, waits: true}},
	} {
		b.Run(c.name, func(b *testing.B) {
			for b.Loop() {
				cpu, size := measure(b, c.load)
				b.ReportMetric(float64(cpu.Nanoseconds())/float64(c.events), "cpu-ns/event")
				b.ReportMetric(float64(size)/float64(c.events), "disk-B/event")
			}
		})
	}
}

func measure(tb testing.TB, l load) (cpu time.Duration, size int64) {
	tb.Helper()
	const round = 2000
	f, dir := newFixture(tb), tb.TempDir()
	// NATS compresses in the background, which is no cost of the index.
	for _, name := range []string{streams.Log, streams.Attempts} {
		f.configure(name, func(c *jetstream.StreamConfig) { c.Compression = jetstream.NoCompression })
	}
	ids := []string{"ep"}
	for len(ids) < l.endpoints {
		ids = append(ids, "whep_"+uuid.NewString())
		f.addEndpoint(ids[len(ids)-1], "a")
	}
	f.open(dir)
	catchUp := func() {
		began := cpuTime(tb)
		f.catchUp()
		cpu += cpuTime(tb) - began
	}
	for done := 0; done < l.events; done += round {
		events := f.publishTransactions(round)
		if l.waits {
			catchUp()
		}
		for _, id := range ids {
			f.deliverAll(id, events, l.batch)
		}
		catchUp()
	}
	f.stop()
	content, err := os.Stat(filepath.Join(dir, "index.db"))
	require.NoError(tb, err)
	return cpu, allocated(content)
}

func allocated(file fs.FileInfo) int64 {
	stat, _ := file.Sys().(*syscall.Stat_t)
	return stat.Blocks * 512
}

func cpuTime(tb testing.TB) time.Duration {
	tb.Helper()
	var usage syscall.Rusage
	require.NoError(tb, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// publishTransactions publishes events with the ids and the size of Blnk's, and returns their first attempts.
func (f *fixture) publishTransactions(n int) (events []*attempt.Retry) {
	const eventType = "transaction.applied"
	log := store.NewStream(f.js, streams.Log)
	info, err := log.Info(f.t.Context())
	require.NoError(f.t, err)
	for range n {
		_, err := f.js.PublishMsgAsync(&nats.Msg{Subject: streams.EventSubject("a", eventType), Data: fmt.Appendf(nil,
			`{"specversion":"1.0","source":"blnk","id":%q,"type":%q,"data":{"description":"%0550d","transaction_id":"txn_%s"}}`,
			uuid.NewString(), eventType, 0, uuid.NewString())})
		require.NoError(f.t, err)
	}
	<-f.js.PublishAsyncComplete()
	for msg, err := range log.Headers().Scan(f.t.Context(), ">", info.State.LastSeq+1) {
		require.NoError(f.t, err)
		events = append(events, &attempt.Retry{
			Sequence: msg.Sequence, Stored: msg.Time.UnixNano(), Tenant: "a", Type: eventType, WebhookID: "msg_" + uuid.NewString(),
		})
	}
	return events
}

func (f *fixture) deliverAll(id string, events []*attempt.Retry, batch int) {
	var records []*attempt.Record
	for i, e := range events {
		r := e.End(id, attempt.Delivered, "")
		r.Number, r.Status, r.Micros = 1, 200, 1234
		records = append(records, r)
		if len(records) == batch || i == len(events)-1 {
			f.store(records...)
			records = nil
		}
	}
}
