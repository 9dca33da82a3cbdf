package store_test

import (
	"fmt"
	"net"
	"net/url"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

// Each kind of reader asks for 35 MB or more in all, and this server drops a connection that is 24 MiB behind.
func TestManyReadersOfLargeEventsStayWithinMaxPending(t *testing.T) {
	const readers = 70
	n := testbed.NewNATS(t)
	n.Options.MaxPending = 24 << 20
	n.Start()
	direct := testbed.Connect(t, n.URL)
	_, err := streams.Ensure(t.Context(), direct, streams.Settings{})
	require.NoError(t, err)
	publish := func(subject string) {
		_, err := direct.Publish(t.Context(), subject, make([]byte, 500_000))
		require.NoError(t, err)
	}
	publish("ledger.t.old")
	link := testbed.NewSlowLink(t, n, 150_000_000)
	js := testbed.Connect(t, link.URL)
	log := store.NewStream(js, streams.Log)

	var reading sync.WaitGroup
	for i := range readers {
		config := jetstream.ConsumerConfig{Name: fmt.Sprint("c", i), FilterSubject: "ledger.t.new", MemoryStorage: true, InactiveThreshold: time.Hour}
		_, err := direct.CreateConsumer(t.Context(), streams.Log, config)
		require.NoError(t, err)
		puller, err := store.NewPuller(js, streams.Log, config.Name)
		require.NoError(t, err)
		reading.Go(func() {
			defer puller.Close()
			batch, err := puller.Pull(t.Context(), store.Limit{Messages: 1}, func(store.Pulled) {})
			assert.NoError(t, err)
			assert.Equal(t, 1, batch.Messages)
		})
	}
	publish("ledger.t.new")
	reading.Wait()
	for range readers {
		reading.Go(func() {
			_, err := log.Get(t.Context(), 1)
			assert.NoError(t, err)
		})
	}
	reading.Wait()
	for range readers / 2 {
		reading.Go(func() {
			var sequences []uint64
			for msg, err := range log.Scan(t.Context(), ">", 1) {
				if assert.NoError(t, err) {
					sequences = append(sequences, msg.Sequence)
				}
			}
			assert.Equal(t, []uint64{1, 2}, sequences)
		})
	}
	reading.Wait()
	assert.EqualValues(t, 1, link.Connections.Load())
}

func TestAReadOfManySubjectsIsWholeOrTooMuch(t *testing.T) {
	t.Parallel()
	js := testbed.Streams(t, streams.Settings{})
	balances := store.NewStream(js, streams.Balances)
	var subjects []string
	for i := range 4 {
		subjects = append(subjects, streams.BalanceSubject(fmt.Sprint("0.balance.", i)))
	}
	msgs, err := balances.LastOfEach(t.Context(), subjects)
	require.NoError(t, err)
	require.Empty(t, msgs)
	for _, subject := range subjects {
		_, err := js.Publish(t.Context(), subject, make([]byte, 1_000_000))
		require.NoError(t, err)
	}
	_, err = balances.LastOfEach(t.Context(), subjects)
	require.ErrorIs(t, err, store.ErrTooMuch)
	msgs, err = balances.LastOfEach(t.Context(), subjects[2:])
	require.NoError(t, err)
	require.Len(t, msgs, 2)
	assert.Equal(t, subjects[3], msgs[1].Subject)
}

func TestEveryKindOfReadAndWriteReachesADomainThroughALeafNode(t *testing.T) {
	t.Parallel()
	address := testbed.Address(t)
	_, digits, _ := net.SplitHostPort(address)
	port, _ := strconv.Atoi(digits)
	hub, leaf := testbed.NewNATS(t), testbed.NewNATS(t)
	hub.Options.JetStreamDomain, hub.Options.LeafNode = "hub", server.LeafNodeOpts{Host: "127.0.0.1", Port: port}
	leaf.Options.JetStreamDomain = "leaf"
	leaf.Options.LeafNode.Remotes = []*server.RemoteLeafOpts{{URLs: []*url.URL{{Scheme: "nats", Host: address}}}}
	hub.Start()
	leaf.Start()
	js, err := jetstream.NewWithDomain(testbed.Connect(t, leaf.URL).Conn(), "hub")
	require.NoError(t, err)
	_, err = streams.Ensure(t.Context(), testbed.Connect(t, hub.URL), streams.Settings{})
	require.NoError(t, err)
	balances, subject := store.NewStream(js, streams.Balances), streams.BalanceSubject("head")
	testbed.Eventually(t, "the leaf node to reach the hub", func() bool {
		_, err := js.Publish(t.Context(), subject, []byte("x"))
		return err == nil
	})

	bucket := store.NewBucket[int](js, streams.Keys).WithCopies()
	_, err = bucket.Put(t.Context(), "key", 7, 0)
	require.NoError(t, err)
	value, _, err := bucket.Get(t.Context(), "key")
	require.NoError(t, err)
	assert.Equal(t, 7, value)

	last, err := balances.Commit(t.Context(), []*nats.Msg{{Subject: subject + "1", Data: []byte("x")}, {Subject: subject, Data: []byte("x")}})
	require.NoError(t, err)
	msgs, err := balances.LastOfEach(t.Context(), []string{subject})
	require.NoError(t, err)
	assert.Equal(t, last, msgs[0].Sequence)
	var scanned uint64
	for msg, err := range balances.Scan(t.Context(), subject, 1) {
		require.NoError(t, err)
		scanned = msg.Sequence
	}
	assert.Equal(t, last, scanned)
	require.NoError(t, balances.StepDown(t.Context()))
}
