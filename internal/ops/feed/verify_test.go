package feed_test

import (
	"bytes"
	"context"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/metric/noop"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/ops/feed"
	"github.com/ledgerhook/ledgerhook/internal/ops/index"
	"github.com/ledgerhook/ledgerhook/internal/platform/damage"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/streams"
)

// newCorruptFixture has three indexed events with the data 1, a string and 3. The second has a wrong checksum.
func newCorruptFixture(t *testing.T, filter string) *fixture {
	t.Helper()
	f, log := newFixture(t, subscription(t, filter)), slog.New(slog.DiscardHandler)
	for _, data := range []string{"1", `"TARGET"`, "3"} {
		f.publish(tenant, "a.b", data)
	}
	x, err := index.Open(index.Dependencies{JetStream: f.js, Registry: f.registry, Entries: new(eventlog.Cache), Log: log, Meter: noop.Meter{}}, t.TempDir())
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, x.Close()) })
	indexing, stop := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { x.Run(indexing) })
	require.NoError(t, x.Sync(t.Context(), testbed.Timeout))
	stop()
	running.Wait()

	// The restart only empties the server's cache.
	f.server.Stop()
	blocks, err := filepath.Glob(filepath.Join(f.server.Options.StoreDir, "jetstream", "*", "streams", streams.Log, "msgs", "1.blk"))
	require.NoError(t, err)
	content, err := os.ReadFile(blocks[0])
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(blocks[0], bytes.Replace(content, []byte("TARGET"), []byte("broken"), 1), 0o600))
	f.server.Start()
	js := testbed.Connect(t, f.server.URL)
	f.Service = feed.NewService(t.Context(), feed.Dependencies{
		JetStream: js, Registry: endpoint.NewRegistry(js), Damage: damage.NewWatcher(js, nil, log), Log: log, Index: x,
	})
	return f
}

func TestAnEventThatNATSSkipsWithoutAWordIsReportedAsLost(t *testing.T) {
	t.Parallel()
	f := newCorruptFixture(t, `{}`)
	_, err := f.Statement(t.Context(), tenant, id, client.StatementQuery{})
	requireGap(t, err, "from_seq", client.CodeEventsLost, 2)
	assert.Equal(t, []uint64{1}, sequencesOf(f.mustRead(after(0))))
	_, err = f.read(after(1))
	requireGap(t, err, "after", client.CodeEventsLost, 2)
}

func TestAnAckDoesNotRunOnPastAnEventThatNATSSkips(t *testing.T) {
	t.Parallel()
	f := newCorruptFixture(t, `{"data":{"$neq":3}}`)
	assert.EqualValues(t, 1, f.ack(1))
	_, err := f.read(client.FeedQuery{})
	requireGap(t, err, "after", client.CodeEventsLost, 2)
	assert.EqualValues(t, 3, f.ack(2))
}
