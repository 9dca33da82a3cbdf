package store_test

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

// filled returns a Puller on a new stream that has messages of the given sizes.
func filled(t *testing.T, js jetstream.JetStream, name string, replicas int, config jetstream.ConsumerConfig, sizes ...int) *store.Puller {
	t.Helper()
	config.Durable = "reader"
	testbed.Eventually(t, "the consumer", func() bool {
		_, err := js.CreateStream(t.Context(), jetstream.StreamConfig{Name: name, Storage: jetstream.MemoryStorage, Replicas: replicas})
		if err == nil {
			_, err = js.CreateConsumer(t.Context(), name, config)
		}
		return err == nil
	})
	for _, size := range sizes {
		_, err := js.PublishMsg(t.Context(), &nats.Msg{Subject: name, Header: nats.Header{"A": {"b"}}, Data: make([]byte, size)})
		require.NoError(t, err)
	}
	puller, err := store.NewPuller(js, name, config.Durable)
	require.NoError(t, err)
	t.Cleanup(puller.Close)
	return puller
}

func TestEveryMessageArrivesOnceAndInOrderWhateverTheLimits(t *testing.T) {
	t.Parallel()
	limited := testbed.NewNATS(t)
	limited.Options.JetStreamLimits.MaxRequestBatch = 5
	limited.Start()
	_, cluster := testbed.StartCluster(t)
	for name, server := range map[string]struct {
		url      string
		replicas int
	}{"alone": {testbed.StartNATS(t).URL, 1}, "max_request_batch": {limited.URL, 1}, "cluster": {cluster, 3}} {
		t.Run(name, func(t *testing.T) {
			js := testbed.Connect(t, server.url)
			for seed := range uint64(6) {
				random := rand.New(rand.NewPCG(seed, 0))
				sizes := make([]int, 120)
				for i := range sizes {
					sizes[i] = random.IntN([]int{10, 2000, 2000, 2000, 30_000, 400_000}[random.IntN(6)])
				}
				var config jetstream.ConsumerConfig
				if seed%3 == 2 {
					config = jetstream.ConsumerConfig{MaxRequestMaxBytes: 5000, MaxRequestExpires: 50 * time.Millisecond, MaxRequestBatch: 3}
				}
				puller := filled(t, js, fmt.Sprint("S", seed), server.replicas, config, sizes...)
				for got := 0; got < len(sizes); {
					limit := store.Limit{Messages: 1 + random.IntN(40), Bytes: 1 + random.IntN(1<<random.IntN(21))}
					wait := []time.Duration{0, 100 * time.Millisecond}[random.IntN(2)]
					batch, err := puller.PullWithin(t.Context(), limit, wait, func(msg store.Pulled) {
						require.Len(t, msg.Data, sizes[got], "seed %d", seed)
						got++
						require.Equal(t, [2]uint64{uint64(got), uint64(got)}, [2]uint64{msg.Sequence, msg.Ordinal}, "seed %d", seed)
						require.False(t, msg.Again)
					})
					require.NoError(t, err, "seed %d", seed)
					require.LessOrEqual(t, batch.Messages, limit.Messages)
					require.True(t, batch.Bytes <= limit.Bytes || batch.Messages == 1, "%+v is above %+v", batch, limit)
					// A busy machine can let a short wait expire.
					require.True(t, batch.More || got == len(sizes) || wait > 0, "seed %d: the end was reported at %d", seed, got)
				}
				batch, err := puller.PullWithin(t.Context(), store.Limit{}, 0, func(store.Pulled) {})
				require.NoError(t, err)
				assert.Equal(t, store.Batch{}, batch)
			}
		})
	}
}

func TestABatchThatUsesUpItsBytesExactlyEnds(t *testing.T) {
	t.Parallel()
	puller := filled(t, testbed.Connect(t, testbed.StartNATS(t).URL), "S", 1, jetstream.ConsumerConfig{}, 100, 100, 100, 100)
	one, err := puller.Pull(t.Context(), store.Limit{Messages: 1}, func(store.Pulled) {})
	require.NoError(t, err)
	two, err := puller.Pull(t.Context(), store.Limit{Bytes: 2 * one.Bytes}, func(store.Pulled) {})
	require.NoError(t, err)
	assert.Equal(t, store.Batch{Messages: 2, Bytes: 2 * one.Bytes, More: true}, two)
}

func TestALargeRedeliveryIsNotStarvedBySmallOnes(t *testing.T) {
	t.Parallel()
	js := testbed.Connect(t, testbed.StartNATS(t).URL)
	puller := filled(t, js, "S", 1, jetstream.ConsumerConfig{}, 100_000, 10, 10, 10)
	nak := func(reply store.Pulled) { require.NoError(t, reply.Nak(0)) }
	_, err := puller.Pull(t.Context(), store.Limit{Messages: 4}, nak)
	require.NoError(t, err)
	for large := 0; large < 3; {
		_, err := puller.Pull(t.Context(), store.Limit{Messages: 2, Bytes: 1000}, func(msg store.Pulled) {
			require.Less(t, msg.Ordinal, uint64(200))
			if msg.Sequence == 1 {
				large++
			}
			nak(msg)
		})
		require.NoError(t, err)
	}
}

func TestOnlyALastingRefusalIsErrRefused(t *testing.T) {
	t.Parallel()
	js := testbed.Connect(t, testbed.StartNATS(t).URL)
	pull := func(puller *store.Puller) error {
		_, err := puller.Pull(t.Context(), store.Limit{}, func(store.Pulled) {})
		return err
	}
	grouped := jetstream.ConsumerConfig{PriorityPolicy: jetstream.PriorityPolicyOverflow, PriorityGroups: []string{"a"}}
	err := pull(filled(t, js, "GROUPED", 1, grouped))
	require.ErrorIs(t, err, store.ErrRefused)
	require.ErrorContains(t, err, "Priority Group missing")

	puller, ended := filled(t, js, "DELETED", 1, jetstream.ConsumerConfig{}), make(chan error)
	go func() { ended <- pull(puller) }()
	testbed.Eventually(t, "the pull", func() bool {
		consumer, err := js.Consumer(t.Context(), "DELETED", "reader")
		return err == nil && consumer.CachedInfo().NumWaiting == 1
	})
	require.NoError(t, js.DeleteConsumer(t.Context(), "DELETED", "reader"))
	err = <-ended
	require.ErrorContains(t, err, "Consumer Deleted")
	require.NotErrorIs(t, err, store.ErrRefused)
}
