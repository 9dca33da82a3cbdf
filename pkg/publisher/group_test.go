package publisher_test

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/pkg/publisher"
	"github.com/ledgerhook/ledgerhook/streams"
)

func TestConcurrentCallsShareBatchesAndEachGetsItsOwnReceipt(t *testing.T) {
	t.Parallel()
	js := testbed.Streams(t, streams.Settings{})
	log, err := js.Stream(t.Context(), streams.Log)
	require.NoError(t, err)
	pub := newPublisher(t, js.Conn(), publisher.Config{})
	const callers, each = 64, 20
	var receipts [callers][each]publisher.Receipt
	var all sync.WaitGroup
	for caller := range callers {
		all.Go(func() {
			for i := range each {
				id := caller*each + i
				if i == each-1 {
					id = -1 // everyone's last is the same
				}
				var err error
				receipts[caller][i], err = pub.Publish(t.Context(), numbered("test", id)[0])
				assert.NoError(t, err)
			}
		})
	}
	all.Wait()

	stored, batched := map[uint64]bool{}, 0
	for _, own := range receipts {
		for _, receipt := range own {
			msg, err := log.GetMsg(t.Context(), receipt.Sequence)
			require.NoError(t, err)
			require.Contains(t, string(msg.Data), `"id":"`+receipt.ID+`"`)
			stored[receipt.Sequence] = true
			if msg.Header.Get("Nats-Batch-Id") != "" {
				batched++
			}
		}
	}
	assert.Len(t, stored, callers*(each-1)+1)
	assert.Positive(t, batched)
}

func TestAnEventThatIsRefusedFailsNoOtherCall(t *testing.T) {
	t.Parallel()
	pub := newPublisher(t, testbed.Streams(t, streams.Settings{MaxBytes: 200_000}).Conn(), publisher.Config{})
	var refused atomic.Int32
	var all sync.WaitGroup
	for id := range 200 {
		all.Go(func() {
			e := numbered("test", id)[0]
			if id%50 != 25 {
				_, err := pub.Publish(t.Context(), e)
				assert.NoError(t, err)
				return
			}
			e.Data = []byte(`"` + strings.Repeat("x", event.MaxSize/2) + `"`)
			if _, err := pub.Publish(t.Context(), e); assert.ErrorIs(t, err, streams.ErrFull) {
				refused.Add(1)
			}
		})
	}
	all.Wait()
	assert.EqualValues(t, 4, refused.Load())
}

func TestBatchesAtOnceKeepTheirOrderAndTheirOwnReceipts(t *testing.T) {
	t.Parallel()
	js := testbed.Streams(t, streams.Settings{})
	log, err := js.Stream(t.Context(), streams.Log)
	require.NoError(t, err)
	pub := newPublisher(t, js.Conn(), publisher.Config{})
	var all sync.WaitGroup
	for caller := range 8 {
		all.Go(func() {
			for call := range 5 {
				ids := make([]int, 10+caller*40)
				for i := range ids {
					ids[i] = call*len(ids) + i
				}
				receipts, err := pub.PublishBatch(t.Context(), numbered(fmt.Sprint("caller-", caller), ids...))
				assert.NoError(t, err)
				assert.True(t, slices.IsSortedFunc(receipts, func(a, b publisher.Receipt) int { return cmp.Compare(a.Sequence, b.Sequence) }))
				for _, receipt := range []publisher.Receipt{receipts[0], receipts[len(ids)-1]} {
					if msg, err := log.GetMsg(t.Context(), receipt.Sequence); assert.NoError(t, err) {
						assert.Contains(t, string(msg.Data), fmt.Sprintf(`"id":%q,"source":"caller-%d"`, receipt.ID, caller))
					}
				}
			}
		})
	}
	all.Wait()
}

func TestOneCallersDuplicatesLeaveTheOthersBatchesWhole(t *testing.T) {
	t.Parallel()
	js := testbed.Streams(t, streams.Settings{})
	log, err := js.Stream(t.Context(), streams.Log)
	require.NoError(t, err)
	pub := newPublisher(t, js.Conn(), publisher.Config{})
	first, err := pub.Publish(t.Context(), numbered("repeater", 1)[0])
	require.NoError(t, err)

	var repeater, others sync.WaitGroup
	var done atomic.Bool
	repeater.Go(func() {
		for !done.Load() {
			again, err := pub.Publish(t.Context(), numbered("repeater", 1)[0])
			assert.NoError(t, err)
			assert.Equal(t, publisher.Receipt{ID: first.ID, Sequence: first.Sequence, Duplicate: true}, again)
		}
	})
	const callers, calls, size = 4, 5, 50
	for caller := range callers {
		others.Go(func() {
			for call := range calls {
				ids := make([]int, size)
				for i := range ids {
					ids[i] = call*size + i
				}
				_, err := pub.PublishBatch(t.Context(), numbered(fmt.Sprint("caller-", caller), ids...))
				assert.NoError(t, err)
			}
		})
	}
	others.Wait()
	done.Store(true)
	repeater.Wait()
	for sequence := range uint64(callers * calls * size) {
		msg, err := log.GetMsg(t.Context(), first.Sequence+1+sequence)
		require.NoError(t, err)
		require.NotEmpty(t, msg.Header.Get("Nats-Batch-Id"))
	}
}
