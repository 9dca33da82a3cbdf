package streams_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/jwt/v2"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

func limited(t *testing.T, account, server string) jetstream.JetStream {
	t.Helper()
	return testbed.Connect(t, testbed.StartNATSWith(t, testbed.Account(account), "limits {"+server+"}").URL)
}

func countStreams(t *testing.T, js jetstream.JetStream) int {
	t.Helper()
	account, err := js.AccountInfo(t.Context())
	require.NoError(t, err)
	return account.Streams
}

// requireSettled checks that the streams exist, and that a later start has nothing to warn of.
func requireSettled(t *testing.T, js jetstream.JetStream, settings streams.Settings) {
	t.Helper()
	plan, err := streams.NewPlan(t.Context(), js, settings)
	require.NoError(t, err)
	for _, change := range plan {
		require.False(t, change.Create, change.Stream)
		require.Empty(t, change.Differences, change.Stream)
	}
}

func TestALimitThatIsTooLowIsNamedBeforeAnythingIsCreated(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		account, server string
		settings        streams.Settings
		want            string
	}{
		{account: "max_streams: 10", want: "max_streams 10, and needs 15"},
		{account: "max_consumers: 5", want: "max_consumers 5, and Ledgerhook needs at least 16"},
		{account: "max_file: 0, max_mem: 1MB", want: "max_file 0, and needs 33554432"},
		{account: "max_file: 1GB", settings: streams.Settings{MaxBytes: 2 << 30}, want: "max_file 1073741824, and needs 2148532224"},
		{account: "max_bytes_required: true", want: "max_bytes_required, and no limit on its storage to take sizes from; set LEDGERHOOK_MAX_BYTES"},
		{account: "disk_max_stream_bytes: 1MB", settings: streams.Settings{MaxBytes: 2 << 20}, want: "disk_max_stream_bytes 1048576, and LEDGER needs 2097152"},
		{server: "duplicate_window: 5s", want: "duplicate_window to 5s, and Ledgerhook needs at least 30s"},
		{server: "duplicate_window: \"1m\"", settings: streams.Settings{DuplicateWindow: time.Hour}, want: "LEDGERHOOK_DUPLICATE_WINDOW needs 1h0m0s"},
	} {
		js := limited(t, c.account, c.server)
		_, err := streams.Ensure(t.Context(), js, c.settings)
		require.ErrorIs(t, err, streams.ErrIncompatible, c.want)
		assert.ErrorContains(t, err, c.want)
		assert.Zero(t, countStreams(t, js), c.want)
	}
	js := testbed.Connect(t, testbed.StartNATSWith(t, "max_payload: 16KB\n"+testbed.Account("max_streams: 3"), "").URL)
	err := apply(t, js, streams.Settings{})
	assert.ErrorContains(t, err, "max_payload 16384, and Ledgerhook needs at least 65536")
	assert.ErrorContains(t, err, "max_streams 3", "every limit is named at once")
}

func TestAnyLimitsAreEitherFittedOrRefusedWithNothingCreated(t *testing.T) {
	t.Parallel()
	random := rand.New(rand.NewPCG(15, 1))
	pick := func(choices ...string) string { return choices[random.IntN(len(choices))] }
	fitted := 0
	for range 30 {
		account := strings.Join([]string{
			pick("", "max_consumers: 16", "max_consumers: 1000", "max_consumers: 5000"),
			pick("", "max_streams: 15", "max_streams: 15", "max_streams: 14"),
			pick("", "max_file: 40MB", "max_file: 200MB", "max_file: 1GB"),
			pick("", "max_bytes_required: true"),
			pick("", "", "disk_max_stream_bytes: 32MB"),
		}, "\n")
		settings := streams.Settings{MaxBytes: []int64{0, 20 << 20, 150 << 20}[random.IntN(3)]}
		js := limited(t, account, pick("", `duplicate_window: "45s"`, `duplicate_window: "5m"`))
		if _, err := streams.Ensure(t.Context(), js, settings); err != nil {
			require.ErrorIs(t, err, streams.ErrIncompatible, account)
			require.Zero(t, countStreams(t, js), "%s\n%v", account, err)
			continue
		}
		requireSettled(t, js, settings)
		fitted++
	}
	assert.Greater(t, fitted, 10)
}

func TestRequiredSizesAreSharedOutGrowWithTheLogAndGoWithTheRequirement(t *testing.T) {
	t.Parallel()
	server := testbed.StartNATSWith(t, testbed.Account("max_bytes_required: true, max_file: 1GB"), "")
	var replicas sync.WaitGroup
	for range 4 {
		js := testbed.Connect(t, server.URL)
		replicas.Go(func() {
			_, err := streams.Ensure(t.Context(), js, streams.Settings{})
			assert.NoError(t, err)
		})
	}
	replicas.Wait()
	js := testbed.Connect(t, server.URL)
	size := configOf(t, js, streams.Log).MaxBytes
	assert.InDelta(t, 300<<20, size, 10<<20)
	assert.Equal(t, size, configOf(t, js, streams.Attempts).MaxBytes)

	require.NoError(t, apply(t, js, streams.Settings{MaxBytes: 384 << 20}))
	assert.Equal(t, int64(384<<20), configOf(t, js, streams.Attempts).MaxBytes)
	require.ErrorContains(t, apply(t, js, streams.Settings{MaxBytes: 900 << 20}), "max_file")
	assert.Equal(t, int64(384<<20), configOf(t, js, streams.Log).MaxBytes)

	server.Stop()
	server.Configure(testbed.Account(""), "")
	server.Start()
	js = testbed.Connect(t, server.URL)
	require.NoError(t, apply(t, js, streams.Settings{}))
	assert.Equal(t, int64(-1), configOf(t, js, streams.Attempts).MaxBytes)
	assert.Equal(t, int64(384<<20), configOf(t, js, streams.Log).MaxBytes)
}

func TestASmallServerIsFittedUnlessTheLogIsToBeLarger(t *testing.T) {
	t.Parallel()
	js := testbed.Connect(t, testbed.StartNATSWith(t, "", "max_file_store: 50MB").URL)
	plan, err := streams.NewPlan(t.Context(), js, streams.Settings{MaxBytes: 60 << 20})
	require.NoError(t, err)
	require.ErrorContains(t, plan.Fits(), "63963136 more bytes that the streams need; raise its max_file_store")
	require.NoError(t, apply(t, js, streams.Settings{MaxBytes: 40 << 20}))
	requireSettled(t, js, streams.Settings{MaxBytes: 40 << 20})
}

func TestALeafNodeMustBeAbleToPassTheLargestEventBack(t *testing.T) {
	t.Parallel()
	address := testbed.Address(t)
	testbed.StartNATSWith(t, fmt.Sprintf("leafnodes { listen: %q }", address), "domain: hub")
	leaf := testbed.StartNATSWith(t, fmt.Sprintf("max_payload: 700KB\nleafnodes { remotes: [{url: \"nats://%s\"}] }", address), "domain: leaf")
	js, err := jetstream.NewWithDomain(testbed.Connect(t, leaf.URL).Conn(), "hub")
	require.NoError(t, err)
	testbed.Eventually(t, "the leaf node to connect", func() bool { _, err := js.AccountInfo(t.Context()); return err == nil })
	require.ErrorContains(t, apply(t, js, streams.Settings{}), "leaf node has max_payload 716800, and Ledgerhook needs at least 900000")
}

func TestEveryReplicaCountsInAClustersAccount(t *testing.T) {
	t.Parallel()
	tier := jwt.JetStreamLimits{DiskStorage: 600 << 20, MaxBytesRequired: true, Consumer: 100, Streams: 15}
	for name, c := range map[string]struct {
		tiers   []string
		logSize int64
		refusal string
	}{
		"no tiers":       {logSize: 59 << 20},
		"both tiers":     {tiers: []string{"R1", "R3"}, logSize: 175 << 20},
		"one copy":       {tiers: []string{"R1"}, refusal: "the streams need R3"},
		"only the three": {tiers: []string{"R3"}, refusal: "also needs R1"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			nodes, url := testbed.StartCluster(t)
			user := testbed.RestartWithAccount(t, nodes, tier, c.tiers...)
			js, settings := testbed.Connect(t, url, user), streams.Settings{Replicas: 3}
			testbed.Eventually(t, "the cluster to have a leader", func() bool {
				ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second)
				defer cancel()
				_, err := js.AccountInfo(ctx)
				return err == nil
			})
			var err error
			testbed.Within(t, 2*time.Minute, "the cluster to take the streams or refuse them", func() bool {
				// A shorter time would interrupt the creation, and the account's figures lag behind a stream that is half made.
				ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
				defer cancel()
				_, err = streams.Ensure(ctx, js, settings)
				return err == nil || errors.Is(err, streams.ErrIncompatible)
			})
			if c.refusal != "" {
				require.ErrorContains(t, err, c.refusal)
				return
			}
			require.NoError(t, err)
			assert.InDelta(t, c.logSize, configOf(t, js, streams.Log).MaxBytes, 1<<20)
			requireSettled(t, js, settings)
		})
	}
}

func TestAnotherApplicationsStreamIsNeverTouched(t *testing.T) {
	t.Parallel()
	for _, foreign := range []jetstream.StreamConfig{
		{Name: streams.Log, Subjects: []string{"accounting.>"}},
		{Name: streams.Log, Subjects: []string{"ledger.>"}},
		{Name: streams.Balances, Subjects: []string{"balances.*"}},
		{Name: "THEIRS", Subjects: []string{"ledgerhook.retries.theirs"}},
	} {
		js := testbed.Connect(t, testbed.StartNATS(t).URL)
		before, err := js.CreateStream(t.Context(), foreign)
		require.NoError(t, err)
		_, err = streams.Ensure(t.Context(), js, streams.Settings{})
		require.ErrorIs(t, err, streams.ErrIncompatible)
		require.ErrorContains(t, err, "the stream "+foreign.Name)
		assert.NotContains(t, err.Error(), "streams apply")

		plan, err := streams.NewPlan(t.Context(), js, streams.Settings{})
		if err == nil {
			err = plan.Apply(t.Context(), js, true)
		}
		require.ErrorContains(t, err, "account of its own")
		assert.Equal(t, before.CachedInfo().Config, configOf(t, js, foreign.Name))
		assert.Equal(t, 1, countStreams(t, js))
	}
}

func TestOurLogIsStillKnownWithoutItsMetadata(t *testing.T) {
	t.Parallel()
	js := testbed.Streams(t, streams.Settings{})
	alter(t, js, func(c *jetstream.StreamConfig) { c.Metadata = nil })
	require.NoError(t, apply(t, js, streams.Settings{}))
	requireSettled(t, js, streams.Settings{})
}

// posingAs returns the URL of a proxy through which the server reports another version and API level.
func posingAs(t *testing.T, url, version string, level int) string {
	t.Helper()
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	server, err := new(net.Dialer).DialContext(t.Context(), "tcp", strings.TrimPrefix(url, "nats://"))
	require.NoError(t, err)
	t.Cleanup(func() { _ = server.Close() })
	go func() {
		client, err := listener.Accept()
		if err != nil {
			return
		}
		defer client.Close()
		go func() { _, _ = io.Copy(server, client) }()
		versions, levels := regexp.MustCompile(`"version":"[^"]*"`), regexp.MustCompile(`"level":\d`)
		// The client waits for each response, so a read returns a whole one.
		for buffer := make([]byte, 64<<10); err == nil; {
			var n int
			n, err = server.Read(buffer)
			text := levels.ReplaceAll(buffer[:n], fmt.Appendf(nil, `"level":%d`, level))
			text = versions.ReplaceAll(text, fmt.Appendf(nil, `"version":%q`, version))
			_, _ = client.Write(text)
		}
	}()
	return "nats://" + listener.Addr().String()
}

func TestAServerThatIsTooOldIsRefusedBeforeAnythingIsCreated(t *testing.T) {
	t.Parallel()
	url := testbed.StartNATS(t).URL
	for version, level := range map[string]int{"2.10.29": 0, "2.11.17": 1, "2.12.0": 2} {
		js := testbed.Connect(t, posingAs(t, url, version, level))
		_, err := streams.Ensure(t.Context(), js, streams.Settings{})
		require.ErrorIs(t, err, streams.ErrIncompatible)
		require.ErrorContains(t, err, "has version "+version+", and Ledgerhook needs 2.12.1")
		require.Zero(t, countStreams(t, js))
	}
	_, err := streams.Ensure(t.Context(), testbed.Connect(t, posingAs(t, url, "2.12.1", 2)), streams.Settings{})
	require.NoError(t, err)

	js := testbed.Connect(t, posingAs(t, url, "2.11.17", 1))
	_, err = streams.Ensure(t.Context(), js, streams.Settings{})
	require.ErrorContains(t, err, "needs 2.12.1", "streams that exist do not make it safe")
	_, err = streams.NewPlan(t.Context(), js, streams.Settings{})
	require.NoError(t, err, "a backup must still be able to list them")
}

func TestAppendSplitsABatchThatIsAboveTheServersLimit(t *testing.T) {
	t.Parallel()
	js := limited(t, "", "batch { max_msgs: 50 }")
	require.NoError(t, apply(t, js, streams.Settings{}))
	var msgs []*nats.Msg
	for i := range 200 {
		msgs = append(msgs, &nats.Msg{Subject: "ledger.default.a", Header: nats.Header{jetstream.MsgIDHeader: {fmt.Sprint(i)}}})
	}
	acks, err := streams.Append(t.Context(), js, msgs)
	require.NoError(t, err)
	for i, ack := range acks {
		require.Equal(t, streams.Ack{Sequence: uint64(i + 1)}, ack)
	}
	log, err := js.Stream(t.Context(), streams.Log)
	require.NoError(t, err)
	last, err := log.GetMsg(t.Context(), 200)
	require.NoError(t, err)
	assert.Equal(t, "50", last.Header.Get("Nats-Batch-Sequence"))
}
