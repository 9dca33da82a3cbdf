package e2e

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// The engine's own tests cover the rules of the order. These cover the ways in which users reach it.

func TestOrderByAndSkipWorkFromTheCommandLineTheAPIAndThePortal(t *testing.T) {
	t.Parallel()
	receiver, a := testbed.NewReceiver(t, refusing("stuck", http.StatusInternalServerError)), serve(t, env{"RETRY_SCHEDULE": "1h"})
	id := printed[client.CreatedEndpoint](a, "endpoints", "create", "--tenant", "acme", "--url", receiver.URL, "--order-by", "data.from,data.to").ID
	assert.Equal(t, []string{"data.from", "data.to"}, a.endpoint("acme", id).OrderBy)
	for _, data := range []string{`{"from":"a","stuck":1}`, `{"to":"a","stuck":2}`, `{"to":"a","stuck":3}`, `{"from":"a"}`, `{"from":"b"}`} {
		a.emitFor("acme", "a.b", data)
	}
	a.waitForState(id, attempt.Delivered, 1)
	a.waitForState(id, attempt.Waiting, 1)
	require.ElementsMatch(t, []uint64{1, 5}, sequencesOf(receiver.Requests()))

	_, key := a.createKey("acme")
	_, strangersKey := a.createKey("other")
	skip := func(sequence int, key string) response {
		return a.call(http.MethodPost, fmt.Sprintf("/v1/endpoints/%s/deliveries/%d/skip", id, sequence), "", "Authorization", "Bearer "+key)
	}
	assert.Equal(t, http.StatusNotFound, skip(1, strangersKey).status)
	assert.Equal(t, http.StatusNotFound, skip(99, key).status)
	assert.Equal(t, http.StatusConflict, skip(5, key).status)
	assert.Equal(t, "failed", decode[operations.Detail](t, skip(1, key), http.StatusOK).Outcome)
	a.waitForState(id, attempt.Waiting, 2)
	assert.Equal(t, "failed", printed[operations.Detail](a, "skip", "--endpoint", id, "--seq", "2").Outcome)
	a.waitForState(id, attempt.Waiting, 3)
	assert.Contains(t, a.visit(t, a.link("acme", key, false)).post("/deliveries/"+id+"/3/skip").body, "or was skipped")

	a.waitForState(id, attempt.Delivered, 2)
	assert.Equal(t, []uint64{2, 3, 4}, sequencesOf(receiver.Requests()[2:]))
	assert.Equal(t, figures{5, 2, 0, 3}, a.audit(id))
}

func TestOrderedAndOrderByReplaceEachOtherAndBadPathsAreRefused(t *testing.T) {
	t.Parallel()
	a := serve(t, nil)
	id := a.createEndpoint("acme", testbed.NewReceiver(t, nil).URL, `,"ordered":true`)
	for _, step := range []struct {
		patch, want string
	}{
		{patch: `{"order_by":[]}`, want: "true []"},
		{patch: `{"order_by":["subject"]}`, want: "false [subject]"},
		{patch: `{"ordered":false,"description":"from a client that knows no order_by"}`, want: "false [subject]"},
		{patch: `{"ordered":true}`, want: "true []"},
		{patch: `{"ordered":false,"order_by":["data.a.b"]}`, want: "false [data.a.b]"},
		{patch: `{"order_by":[]}`, want: "false []"},
	} {
		a.patch("acme", id, step.patch)
		e := a.endpoint("acme", id)
		assert.Equal(t, step.want, fmt.Sprint(e.Ordered, " ", e.OrderBy), step.patch)
	}
	for _, members := range []string{`"order_by":["account_id"]`, `"order_by":["data..a"]`, `"order_by":"subject"`, `"order_by":["subject"],"ordered":true`} {
		refused := a.call(http.MethodPatch, endpointsOf("acme")+"/"+id, "{"+members+"}")
		assert.Equal(t, http.StatusBadRequest, refused.status, members)
		assert.Contains(t, refused.body, `"field":"order_by"`, members)
	}
}
