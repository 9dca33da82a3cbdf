package publisher_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/pkg/publisher"
	"github.com/ledgerhook/ledgerhook/streams"
)

func numbered(source string, ids ...int) (events []event.Event) {
	for _, id := range ids {
		events = append(events, event.Event{Source: source, ID: fmt.Sprint(id), Type: "a.b"})
	}
	return events
}

func newPublisher(t *testing.T, nc *nats.Conn, config publisher.Config) *publisher.Publisher {
	t.Helper()
	pub, err := publisher.New(nc, config)
	require.NoError(t, err)
	return pub
}

func TestBatchesAreStoredInOrderAndEachEventOnce(t *testing.T) {
	t.Parallel()
	pub := newPublisher(t, testbed.Streams(t, streams.Settings{}).Conn(), publisher.Config{})
	var last uint64
	rapid.Check(t, func(rt *rapid.T) {
		source, first := fmt.Sprint("run", last), map[string]uint64{}
		ids := rapid.OneOf(
			rapid.SliceOfN(rapid.IntRange(0, 50), 1, 30),
			rapid.SliceOfNDistinct(rapid.IntRange(0, 5000), 16, 30, rapid.ID),
		)
		for range 2 {
			receipts, err := pub.PublishBatch(t.Context(), numbered(source, ids.Draw(rt, "ids")...))
			require.NoError(rt, err)
			for _, receipt := range receipts {
				require.Equal(rt, first[receipt.ID] != 0, receipt.Duplicate)
				if !receipt.Duplicate {
					last++
					first[receipt.ID] = last
				}
				require.Equal(rt, first[receipt.ID], receipt.Sequence)
			}
		}
	})
}

func TestABatchMayExceedTheServersLimitButNotHoldABadEvent(t *testing.T) {
	t.Parallel()
	pub := newPublisher(t, testbed.Streams(t, streams.Settings{}).Conn(), publisher.Config{})
	ids := make([]int, 2500)
	for i := range ids {
		ids[i] = i
	}
	events := numbered("s", ids...)
	events[2400].Type = "a b"
	_, err := pub.PublishBatch(t.Context(), events)
	require.ErrorContains(t, err, "events[2400]: type:")

	receipts, err := pub.PublishBatch(t.Context(), numbered("s", ids...))
	require.NoError(t, err)
	for i, receipt := range receipts {
		require.Equal(t, publisher.Receipt{ID: fmt.Sprint(i), Sequence: uint64(i + 1)}, receipt)
	}
}

func TestPublishOutlastsARestartOfNATS(t *testing.T) {
	t.Parallel()
	nats := testbed.StartNATS(t)
	js := testbed.Connect(t, nats.URL)
	_, err := streams.Ensure(t.Context(), js, streams.Settings{})
	require.NoError(t, err)
	pub := newPublisher(t, js.Conn(), publisher.Config{})

	nats.Stop()
	done := make(chan error)
	go func() {
		_, err := pub.Publish(t.Context(), numbered("s", 1)[0])
		done <- err
	}()
	nats.Start()
	require.NoError(t, <-done)
}

func TestAnErrorSaysWhyNothingWasAcknowledged(t *testing.T) {
	t.Parallel()
	n := testbed.NewNATS(t)
	n.Options.Users = []*server.User{{Username: "acme", Password: "p", Permissions: &server.Permissions{
		Publish: &server.SubjectPermission{Allow: []string{"ledger.acme.>"}},
	}}}
	n.Start()
	nc := testbed.Connect(t, n.URL, nats.UserInfo("acme", "p")).Conn()
	for _, c := range [][2]string{{"acme", "no stream takes the subject"}, {"globex", "Permissions Violation"}} {
		receipt, err := newPublisher(t, nc, publisher.Config{Tenant: c[0], Timeout: 8 * time.Second}).Publish(t.Context(), numbered("s", 1)[0])
		require.ErrorContains(t, err, c[1])
		assert.Zero(t, receipt.Sequence)
	}
	_, err := publisher.New(nc, publisher.Config{Tenant: "*"})
	require.ErrorContains(t, err, "tenant:")
}
