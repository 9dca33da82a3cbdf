package operations

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/ops/index"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

func TestAPaymentIsFoundByTheIDAndTheReferenceInItsData(t *testing.T) {
	t.Parallel()
	c := newCounter(t)
	c.publish("a", "paid", `{"id":"pay_1","reference":"INV 7/é"}`)
	c.publish("b", "paid", `{"id":9007199254740993,"refer\u0065nce":"INV 7\/\u00e9"}`)
	c.publish("a", "paid", `{"id":"replaced","id":"pay_3","reference":null,"payer":{"id":"nested"}}`)
	c.publish("a", "paid", `["pay_1"]`)
	c.catchUp()
	for id, want := range map[string][]uint64{
		"pay_1": {1}, "INV 7/é": {2, 1}, "9007199254740993": {2}, "pay_3": {3},
		"9007199254740992": nil, "replaced": nil, "null": nil, "nested": nil,
	} {
		page, err := c.Events(t.Context(), Scope{}, Query{ID: id}, false)
		require.NoError(t, err)
		var got []uint64
		for _, e := range page.Data {
			got = append(got, e.Sequence)
		}
		assert.Equal(t, want, got, id)
	}

	trace, err := c.Trace(t.Context(), Scope{Tenant: "b"}, "INV 7/é")
	require.NoError(t, err)
	require.Len(t, trace.Events, 1)
	assert.False(t, trace.Truncated)
	assert.Equal(t, []string{"9007199254740993", "INV 7/é"}, []string{trace.Events[0].DataID, trace.Events[0].Reference})
	own, err := c.Deliveries(t.Context(), Scope{Tenant: "a", Customer: true}, Query{ID: "INV 7/é"})
	require.NoError(t, err)
	require.Len(t, own.Data, 1)
	assert.EqualValues(t, 1, own.Data[0].Sequence)

	traced, err := c.TraceSequence(t.Context(), Scope{}, 1)
	require.NoError(t, err)
	assert.Len(t, traced.Deliveries, 1)
	for _, sequence := range []uint64{0, 2, 5} {
		_, err = c.TraceSequence(t.Context(), Scope{Tenant: "a"}, sequence)
		assert.ErrorIs(t, err, store.ErrNotFound, sequence)
	}
}

// readPages returns the sequences of a whole list.
func readPages[T any](t *testing.T, q Query, sequenceOf func(T) uint64, read func(Query) (Page[T], error)) (sequences []uint64) {
	t.Helper()
	for range 100 {
		page, err := read(q)
		require.NoError(t, err)
		for _, item := range page.Data {
			sequences = append(sequences, sequenceOf(item))
		}
		if page.Next == "" {
			return sequences
		}
		q.Cursor = page.Next
	}
	require.Fail(t, "the list does not end")
	return nil
}

func TestAListHasEveryEventOfAnIDThatOneSearchCannotHold(t *testing.T) {
	t.Parallel()
	c := newCounter(t)
	want := map[string][]uint64{}
	publish := func(id, eventType, padding string) {
		c.publish("a", eventType, `{"id":"`+id+`","padding":"`+padding+`"}`)
		want[id] = append([]uint64{uint64(len(want["many"]) + len(want["large"]) + 1)}, want[id]...)
	}
	publish("many", "opened", "")
	for range index.MaxFound + 10 {
		publish("many", "paid", "")
	}
	for range 11 {
		publish("large", "paid", strings.Repeat("x", maxPageBytes/9))
	}
	c.catchUp()
	check := func(q Query, want []uint64) {
		assert.Equal(t, want, readPages(t, q, func(e Event) uint64 { return e.Sequence }, func(q Query) (Page[Event], error) {
			return c.Events(t.Context(), Scope{}, q, false)
		}), q)
		assert.Equal(t, want, readPages(t, q, func(d Delivery) uint64 { return d.Sequence }, func(q Query) (Page[Delivery], error) {
			return c.Deliveries(t.Context(), Scope{Tenant: "a", Customer: true}, q)
		}), q)
	}
	for id, sequences := range want {
		for _, limit := range []string{"150", "200", "1000"} {
			check(Query{ID: id, Limit: limit}, sequences)
		}
		trace, err := c.Trace(t.Context(), Scope{}, id)
		require.NoError(t, err)
		assert.True(t, trace.Truncated, id)
	}
	check(Query{ID: "many", Type: "opened"}, []uint64{1})
}
