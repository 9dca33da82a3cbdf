package operations

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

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
