package streams_test

import (
	"context"
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

func apply(t *testing.T, js jetstream.JetStream, settings streams.Settings) error {
	t.Helper()
	plan, err := streams.NewPlan(t.Context(), js, settings)
	if err != nil {
		return err
	}
	return plan.Apply(t.Context(), js, false)
}

func configOf(t *testing.T, js jetstream.JetStream, name string) jetstream.StreamConfig {
	t.Helper()
	stream, err := js.Stream(t.Context(), name)
	require.NoError(t, err)
	return stream.CachedInfo().Config
}

func alter(t *testing.T, js jetstream.JetStream, change func(*jetstream.StreamConfig)) {
	t.Helper()
	config := configOf(t, js, streams.Log)
	change(&config)
	_, err := js.UpdateStream(t.Context(), config)
	require.NoError(t, err)
}

// The nats CLI sends such a file to the server as it is.
func TestTheFilesAreWhatTheServerTakesAndWhatEnsureWants(t *testing.T) {
	t.Parallel()
	js := testbed.Connect(t, testbed.StartNATS(t).URL)
	files, err := filepath.Glob("stream/*.json")
	require.NoError(t, err)
	for _, file := range files {
		text, err := os.ReadFile(file)
		require.NoError(t, err)
		var config jetstream.StreamConfig
		require.NoError(t, json.Unmarshal(text, &config))
		assert.Contains(t, []string{"1", "2"}, config.Metadata["ledgerhook.format"])
		reply, err := js.Conn().Request("$JS.API.STREAM.CREATE."+config.Name, text, testbed.Timeout)
		require.NoError(t, err)
		require.NotContains(t, string(reply.Data), `"error"`)
	}
	plan, err := streams.NewPlan(t.Context(), js, streams.Settings{})
	require.NoError(t, err)
	require.Len(t, plan, len(files))
	for _, change := range plan {
		assert.False(t, change.Create, change.Stream)
		assert.Empty(t, change.Differences, change.Stream)
	}
}

func TestManyProcessesMayEnsureAtOnce(t *testing.T) {
	t.Parallel()
	url := testbed.StartNATS(t).URL
	var replicas sync.WaitGroup
	for i := range 8 {
		js := testbed.Connect(t, url)
		replicas.Go(func() {
			_, err := streams.Ensure(t.Context(), js, streams.Settings{Retention: time.Duration(i+1) * time.Hour})
			assert.NoError(t, err)
		})
	}
	replicas.Wait()
}

func TestAChangeThatWouldDropDataChangesNothing(t *testing.T) {
	t.Parallel()
	js := testbed.Streams(t, streams.Settings{})
	require.NoError(t, apply(t, js, streams.Settings{Retention: 48 * time.Hour}), "an empty log has nothing to lose")
	_, err := js.Publish(t.Context(), "ledger.default.a", []byte(strings.Repeat("x", 5000)))
	require.NoError(t, err)

	for _, settings := range []streams.Settings{{Retention: time.Hour}, {MaxBytes: 1000, Retention: 96 * time.Hour}} {
		require.ErrorIs(t, apply(t, js, settings), streams.ErrWouldDropData)
		assert.Equal(t, 48*time.Hour, configOf(t, js, streams.Log).MaxAge)
		assert.Equal(t, (48+168)*time.Hour, configOf(t, js, streams.Attempts).MaxAge)
	}
	require.NoError(t, apply(t, js, streams.Settings{Retention: 96 * time.Hour, MaxBytes: 1 << 20}))
	require.NoError(t, apply(t, js, streams.Settings{}))
	assert.Equal(t, (96+168)*time.Hour, configOf(t, js, streams.Attempts).MaxAge)
	assert.Equal(t, int64(1<<20), configOf(t, js, streams.Log).MaxBytes)
}

func TestEnsureRefusesALogThatCouldLoseEventsAndApplyMendsIt(t *testing.T) {
	t.Parallel()
	js := testbed.Streams(t, streams.Settings{})
	alter(t, js, func(c *jetstream.StreamConfig) { c.Discard = jetstream.DiscardOld })
	_, err := streams.Ensure(t.Context(), js, streams.Settings{})
	require.ErrorIs(t, err, streams.ErrIncompatible)
	require.ErrorContains(t, err, "discard")
	require.NoError(t, apply(t, js, streams.Settings{}))
	assert.Equal(t, jetstream.DiscardNew, configOf(t, js, streams.Log).Discard)
}

func TestANewerFormatAndALostLogAreRefused(t *testing.T) {
	t.Parallel()
	js := testbed.Streams(t, streams.Settings{})
	alter(t, js, func(c *jetstream.StreamConfig) { c.Metadata["ledgerhook.format"] = "99" })
	require.ErrorContains(t, apply(t, js, streams.Settings{}), "run a newer ledgerhook")

	// A new log would number its events from 1, below the stored positions.
	require.NoError(t, js.DeleteStream(t.Context(), streams.Log))
	_, err := streams.Ensure(t.Context(), js, streams.Settings{})
	require.ErrorContains(t, err, "LEDGER is missing")
}

func TestAnUpdateKeepsWhatTheOperatorHasAdded(t *testing.T) {
	t.Parallel()
	js := testbed.Streams(t, streams.Settings{})
	copies := &jetstream.RePublish{Source: "ledger.>", Destination: "copies.>"}
	alter(t, js, func(c *jetstream.StreamConfig) { c.RePublish, c.Compression = copies, jetstream.S2Compression })
	require.NoError(t, apply(t, js, streams.Settings{Retention: 1000 * time.Hour}))
	config := configOf(t, js, streams.Log)
	assert.Equal(t, []any{1000 * time.Hour, copies, jetstream.S2Compression}, []any{config.MaxAge, config.RePublish, config.Compression})
}

func TestOnlyApplyTurnsCompressionOnForExistingStreams(t *testing.T) {
	t.Parallel()
	js := testbed.Streams(t, streams.Settings{})
	assert.Equal(t, jetstream.S2Compression, configOf(t, js, streams.Log).Compression)
	assert.Equal(t, jetstream.S2Compression, configOf(t, js, streams.Attempts).Compression)

	alter(t, js, func(c *jetstream.StreamConfig) { c.Compression = jetstream.NoCompression })
	left, err := streams.Ensure(t.Context(), js, streams.Settings{})
	require.NoError(t, err)
	require.Len(t, left, 1)
	assert.Equal(t, "compression none -> s2", left[0].Differences[0].String())
	assert.Equal(t, jetstream.NoCompression, configOf(t, js, streams.Log).Compression)

	require.NoError(t, apply(t, js, streams.Settings{}))
	assert.Equal(t, jetstream.S2Compression, configOf(t, js, streams.Log).Compression)
}

func TestApplyKeepsCompressionThatTheOperatorHasTurnedOn(t *testing.T) {
	t.Parallel()
	js := testbed.Streams(t, streams.Settings{})
	config := configOf(t, js, streams.Aside)
	config.Compression = jetstream.S2Compression
	_, err := js.UpdateStream(t.Context(), config)
	require.NoError(t, err)
	require.NoError(t, apply(t, js, streams.Settings{Retention: 1000 * time.Hour}))
	assert.Equal(t, jetstream.S2Compression, configOf(t, js, streams.Aside).Compression)
}

func TestAReplicatedLogIsNotCompressed(t *testing.T) {
	t.Parallel()
	_, url := testbed.StartCluster(t)
	js := testbed.Connect(t, url)
	testbed.Eventually(t, "the streams", func() bool {
		ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
		defer cancel()
		_, err := streams.Ensure(ctx, js, streams.Settings{Replicas: 3})
		return err == nil
	})
	assert.Equal(t, jetstream.NoCompression, configOf(t, js, streams.Log).Compression)
	assert.Equal(t, jetstream.NoCompression, configOf(t, js, streams.Attempts).Compression)
}
