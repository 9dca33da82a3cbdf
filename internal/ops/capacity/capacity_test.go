package capacity

import (
	"bytes"
	"context"
	"fmt"
	"io/fs"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

func newWatcher(t *testing.T, deps Dependencies, config Config) *Watcher {
	t.Helper()
	deps.IndexDir = t.TempDir()
	if deps.Log == nil {
		deps.Log = slog.New(slog.DiscardHandler)
	}
	if deps.IndexUsage == nil {
		deps.IndexUsage = func() (int64, float64) { return 0, 1 }
	}
	w, err := NewWatcher(deps, config)
	require.NoError(t, err)
	return w
}

// measured returns the stores of a new Watcher's first measurement, by name.
func measured(t *testing.T, deps Dependencies, config Config) map[string]StoreOutlook {
	t.Helper()
	outlook, err := newWatcher(t, deps, config).measure(t.Context())
	require.NoError(t, err)
	stores := map[string]StoreOutlook{}
	for _, s := range outlook.Stores {
		stores[s.Name] = s
	}
	return stores
}

// publish stores n events of about 900 bytes, which compress about as well as a ledger's.
func publish(t *testing.T, js jetstream.JetStream, n int) {
	t.Helper()
	r := rand.New(rand.NewPCG(1, 1))
	for i := range n {
		var data []byte
		for field := range 20 {
			data = fmt.Appendf(data, `"a_field_of_the_transaction_%d":"%08x",`, field, r.Uint32()>>(field%4*10))
		}
		_, err := js.PublishAsync(streams.EventSubject("default", "transaction.applied"), data)
		require.NoError(t, err)
		if i%500 == 0 || i == n-1 {
			<-js.PublishAsyncComplete()
		}
	}
}

func infoOfLog(t *testing.T, js jetstream.JetStream) *jetstream.StreamInfo {
	t.Helper()
	info, err := store.NewStream(js, streams.Log).Info(t.Context())
	require.NoError(t, err)
	return info
}

func withStreams(t *testing.T, url string, with streams.Settings) jetstream.JetStream {
	t.Helper()
	js := testbed.Connect(t, url)
	_, err := streams.Ensure(t.Context(), js, with)
	require.NoError(t, err)
	return js
}

func TestAnExternalServerIsUnknownUntilItsSettingsAreGiven(t *testing.T) {
	t.Parallel()
	monitor := testbed.Address(t)
	server := testbed.StartNATSWith(t, testbed.Account("max_file: 900MB")+"\nhttp: "+monitor, "max_file_store: 1GB")
	js := withStreams(t, server.URL, streams.Settings{MaxBytes: 100 << 20})
	publish(t, js, 100)
	deps := Dependencies{JetStream: js}

	stores := measured(t, deps, Config{})
	for name, advice := range map[string]string{"server": "NATS_MONITOR_URL", "memory": "NATS_MEMORY_SIZE", "disk": "NATS_VOLUME_SIZE", "balances": "balance-monitor"} {
		assert.Equal(t, Unknown, stores[name].State, name)
		assert.Contains(t, stores[name].Note, advice)
	}
	assert.Equal(t, Filling, stores["log"].State)
	assert.EqualValues(t, 900<<20, stores["account"].Limit)
	assert.InEpsilon(t, 9**stores["log"].DaysLeft, *stores["account"].DaysLeft, 0.3)

	refusing := httptest.NewServer(http.NotFoundHandler())
	defer refusing.Close()
	config := Config{MonitorURLs: settings.Secret("http://" + monitor + "," + strings.Replace(refusing.URL, "//", "//user:hidden@", 1)), NATSVolume: 2 << 30, NATSMemory: 1 << 40}
	stores = measured(t, deps, config)
	assert.EqualValues(t, 1<<30, stores["server"].Limit)
	assert.Equal(t, Filling, stores["disk"].State)
	assert.Equal(t, Enough, stores["memory"].State)
	assert.Greater(t, stores["memory"].Used, int64(1<<20))
	assert.Contains(t, stores["server"].Note, "HTTP 404")
	assert.NotContains(t, stores["server"].Note, "hidden")
}

func TestALogThatLevelsOffBelowItsLimitNeverFillsAndAFullOneIsLogged(t *testing.T) {
	t.Parallel()
	js := testbed.Streams(t, streams.Settings{MaxBytes: 100 << 20, Retention: time.Hour})
	publish(t, js, 100)
	assert.Equal(t, Enough, measured(t, Dependencies{JetStream: js}, Config{})["log"].State)

	log := infoOfLog(t, js)
	log.Config.MaxBytes = int64(log.State.Bytes) + 100
	_, err := js.UpdateStream(t.Context(), log.Config)
	require.NoError(t, err)
	var logged bytes.Buffer
	w := newWatcher(t, Dependencies{JetStream: js, Log: slog.New(slog.NewTextHandler(&logged, nil))}, Config{})
	assert.NotEmpty(t, w.Latest().Problem)
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { w.Run(ctx) })
	var first Outlook
	testbed.Eventually(t, "a measurement", func() bool { first = w.Current(ctx); return first.Problem == "" })
	testbed.Eventually(t, "another", func() bool { return w.Current(ctx).Time.After(first.Time) })
	cancel()
	running.Wait()
	assert.Equal(t, Full, first.Stores[0].State)
	assert.Equal(t, 1, strings.Count(logged.String(), "store=log days_left=0 "))
}

func TestStoresOnOneDiskAreForecastTogetherAndEachAgainstItsQuota(t *testing.T) {
	t.Parallel()
	js := testbed.Streams(t, streams.Settings{})
	publish(t, js, 1000)
	for _, size := range []int64{1 << 20, 2 << 20} {
		stop, err := ReportBalances(js.Conn(), Local{Dir: t.TempDir(), Bytes: func() int64 { return size }, VolumeSize: 1 << 30, Keep: 24 * time.Hour})
		require.NoError(t, err)
		defer stop()
	}
	halfBuilt := func() (int64, float64) { return 2 << 20, 0.5 }
	deps := Dependencies{JetStream: js, DataDir: t.TempDir(), ServerLimit: func() int64 { return 1 << 20 }, IndexUsage: halfBuilt}
	var stores map[string]StoreOutlook
	testbed.Eventually(t, "the fuller replica to respond", func() bool {
		stores = measured(t, deps, Config{IndexVolume: 1 << 30})
		return stores["balances"].Used == 2<<20
	})
	assert.Equal(t, "the disk of NATS, the index (50% built, so its size is an estimate) and the balances' local store", stores["disk"].Note)
	assert.EqualValues(t, 3<<20, stores["index"].Used)
	assert.Equal(t, Filling, stores["index"].State)
	assert.Greater(t, stores["server"].Limit, int64(1<<20), "the embedded server raises its limit while the disk has room")
	assert.NotEqual(t, Unknown, stores["memory"].State)
}

func TestTheHistoryIsReadFromTheLogsOwnTimes(t *testing.T) {
	t.Parallel()
	js := testbed.Streams(t, streams.Settings{})
	publish(t, js, 30)
	between := infoOfLog(t, js).TimeStamp
	publish(t, js, 70)
	// Seen from ten minutes after that moment, and with a first event that is an hour older, the log has a mark there.
	log := infoOfLog(t, js)
	log.TimeStamp, log.State.FirstTime = between.Add(10*time.Minute), between.Add(-time.Hour)
	history, err := readHistory(t.Context(), js, log)
	require.NoError(t, err)
	for _, mark := range history {
		assert.EqualValues(t, map[int]int{-1: 0, 0: 30, 1: 100}[mark.Time.Compare(between)], mark.Count)
	}
	assert.Greater(t, len(history), 5)
}

func TestTheSampledCompressionIsCloseToThatOfTheFiles(t *testing.T) {
	t.Parallel()
	server := testbed.StartNATS(t)
	js := testbed.Connect(t, server.URL)
	const block = 1 << 20 // for a stream of this size, NATS uses blocks of up to 4 MiB
	_, err := js.CreateStream(t.Context(), jetstream.StreamConfig{Name: streams.Log, Subjects: []string{streams.AllEvents}, Compression: jetstream.S2Compression, MaxBytes: 15 * block})
	require.NoError(t, err)
	publish(t, js, 5000)
	ratio, err := sampleCompression(t.Context(), js, infoOfLog(t, js))
	require.NoError(t, err)
	var actual float64
	testbed.Eventually(t, "the first block to be compressed", func() bool {
		_ = filepath.WalkDir(server.Options.StoreDir, func(path string, entry fs.DirEntry, _ error) error {
			if filepath.Base(path) != "1.blk" {
				return nil
			}
			if info, err := entry.Info(); err == nil {
				actual = float64(info.Size()) / (4 * block)
			}
			return nil
		})
		return actual > 0 && actual < 0.5
	})
	assert.InEpsilon(t, actual, ratio, 0.2)
}

func TestAMonitoringURLThatIsNoneIsRefusedWithoutBeingShown(t *testing.T) {
	t.Parallel()
	for _, text := range []string{"nats-0:8222", "nats://user:hidden@nats-0:4222", "http://a:8222,", "http://", strings.Repeat("http://a,", 16) + "http://a"} {
		err := (&Config{MonitorURLs: settings.Secret(text)}).Validate()
		require.ErrorContains(t, err, "LEDGERHOOK_NATS_MONITOR_URL", text)
		assert.NotContains(t, err.Error(), "hidden")
	}
	urls, err := (&Config{MonitorURLs: "http://a:8222/, https://b/varz"}).monitors()
	require.NoError(t, err)
	assert.Equal(t, "[http://a:8222/varz https://b/varz]", fmt.Sprint(urls))
}
