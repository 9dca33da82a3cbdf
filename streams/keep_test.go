package streams_test

import (
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

const week = 7 * 24 * time.Hour

// applyKeepingData returns the stream and the setting of each difference that was left out.
func applyKeepingData(t *testing.T, js jetstream.JetStream, settings streams.Settings) (left []string) {
	t.Helper()
	plan, leftOut, err := streams.NewPlanKeepingData(t.Context(), js, settings)
	require.NoError(t, err)
	require.NoError(t, plan.Apply(t.Context(), js, false))
	for _, change := range leftOut {
		for _, d := range change.Differences {
			left = append(left, change.Stream+" "+d.Setting)
		}
	}
	return left
}

func storeOne(t *testing.T, js jetstream.JetStream, subject string) {
	t.Helper()
	_, err := js.Publish(t.Context(), subject, []byte(strings.Repeat("x", 5000)))
	require.NoError(t, err)
}

func TestKeepingDataMakesOnlyTheChangesThatRemoveNothing(t *testing.T) {
	t.Parallel()
	js := testbed.Streams(t, streams.Settings{})
	assert.Empty(t, applyKeepingData(t, js, streams.Settings{Retention: 2 * week}), "an empty log has nothing to lose")
	storeOne(t, js, "ledger.default.a")
	require.NoError(t, js.DeleteStream(t.Context(), streams.Aside))

	assert.Equal(t, []string{"LEDGER max_age"}, applyKeepingData(t, js, streams.Settings{Retention: time.Minute, MaxBytes: 1 << 20}))
	log := configOf(t, js, streams.Log)
	assert.Equal(t, 2*week, log.MaxAge)
	assert.Equal(t, 10*time.Minute, log.Duplicates)
	assert.EqualValues(t, 1<<20, log.MaxBytes)
	assert.Equal(t, 3*week, configOf(t, js, streams.Attempts).MaxAge, "an empty stream stays in step with the log")
	assert.Equal(t, 2*week, configOf(t, js, streams.Aside).MaxAge, "and so does a new one")

	assert.Equal(t, []string{"LEDGER max_bytes"}, applyKeepingData(t, js, streams.Settings{Retention: 4 * week, MaxBytes: 1000}))
	log = configOf(t, js, streams.Log)
	assert.Equal(t, 4*week, log.MaxAge)
	assert.EqualValues(t, 1<<20, log.MaxBytes)

	// The log's retention may still grow when another stream has been given an even longer one by hand.
	storeOne(t, js, "ledgerhook.attempts.a")
	attempts := configOf(t, js, streams.Attempts)
	attempts.MaxAge = 50 * week
	_, err := js.UpdateStream(t.Context(), attempts)
	require.NoError(t, err)
	assert.Equal(t, []string{streams.Attempts + " max_age"}, applyKeepingData(t, js, streams.Settings{Retention: 5 * week}))
	assert.Equal(t, 5*week, configOf(t, js, streams.Log).MaxAge)
	assert.Equal(t, 50*week, configOf(t, js, streams.Attempts).MaxAge)
}

func TestKeepingDataKeepsTheReplicasOfEveryStream(t *testing.T) {
	t.Parallel()
	_, url := testbed.StartCluster(t)
	js := testbed.Connect(t, url)
	testbed.Eventually(t, "the streams", func() bool { return apply(t, js, streams.Settings{Replicas: 3}) == nil })
	storeOne(t, js, "ledger.default.a")

	assert.Equal(t, []string{"LEDGER num_replicas"}, applyKeepingData(t, js, streams.Settings{Replicas: 1}))
	assert.Equal(t, 3, configOf(t, js, streams.Log).Replicas)
	assert.Equal(t, 3, configOf(t, js, streams.Attempts).Replicas)
	assert.Equal(t, jetstream.NoCompression, configOf(t, js, streams.Log).Compression)
}
