package e2e

import (
	"encoding/json"
	"errors"
	"math/big"
	"net/http"
	"reflect"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/balances/monitor"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/hook"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/pkg/publisher"
)

// succeeded is for a call that returns a value and an error: succeeded(c.Hooks(ctx))(t).
func succeeded[T any](value T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		require.NoError(t, err)
		return value
	}
}

func statusOfCall[T any](_ T, err error) int {
	if refusal, ok := errors.AsType[*client.Error](err); ok {
		return refusal.Status
	}
	return 0
}

func TestTheGoClientPublishesAndManagesDeliveries(t *testing.T) {
	t.Parallel()
	a, receiver := serve(t, nil), testbed.NewReceiver(t, testbed.Status(http.StatusBadRequest))
	ctx, c := t.Context(), a.goClient("acme", apiKey)
	id := succeeded(c.CreateEndpoint(ctx, client.EndpointSpec{URL: &receiver.URL, RetrySchedule: new(client.Schedule("1h"))}, ""))(t).ID
	const data = `{"z":"<é&>","amount":123456789012345678901234567890.10}`
	payout := func(id string) event.Event {
		return succeeded(event.New("ledger", id, "payout.new", json.RawMessage(data)))(t)
	}

	assert.Equal(t, client.Receipt{ID: "1", Sequence: 1}, succeeded(c.Publish(ctx, payout("1")))(t))
	_, err := c.PublishBatch(ctx, []event.Event{payout("9"), {ID: "10", Source: "ledger", Type: "not a type"}})
	require.ErrorContains(t, err, "type")
	assert.Equal(t, []client.Receipt{{ID: "1", Sequence: 1, Duplicate: true}, {ID: "2", Sequence: 2}},
		succeeded(c.PublishBatch(ctx, []event.Event{payout("1"), payout("2")}))(t))
	assert.Contains(t, receiver.Wait(2)[0].Body, `"data":`+data)
	waitForAttempts := func(n int) {
		testbed.Eventually(t, "attempts", func() bool { return len(succeeded(c.Attempts(ctx, client.DeliveryQuery{Endpoint: id}))(t).Data) == n })
	}
	waitForAttempts(2)

	query := client.DeliveryQuery{Type: "payout.*", Outcome: "waiting", Since: "1h", Limit: 1}
	first := succeeded(c.Deliveries(ctx, query))(t)
	query.Cursor = first.Next
	assert.Equal(t, []string{"2", "1"}, []string{first.Data[0].EventID, succeeded(c.Deliveries(ctx, query))(t).Data[0].EventID})
	assert.Len(t, succeeded(c.Deliveries(ctx, client.DeliveryQuery{ID: "1"}))(t).Data, 1)
	assert.Equal(t, http.StatusBadRequest, statusOfCall(c.Deliveries(ctx, client.DeliveryQuery{Limit: -1})))
	assert.Equal(t, http.StatusNotFound, statusOfCall(a.goClient("other", apiKey).Delivery(ctx, id, 1)))

	assert.Equal(t, "failed", succeeded(c.SkipDelivery(ctx, id, 1))(t).Outcome)
	receiver.SetResponder(testbed.Status(http.StatusOK))
	assert.EqualValues(t, 1, succeeded(c.RetryFailed(ctx, client.RetryRequest{Endpoint: id}))(t).Count)
	assert.Positive(t, succeeded(c.RetryNow(ctx, id))(t).Count)
	testbed.Eventually(t, "both deliveries", func() bool {
		return len(succeeded(c.Deliveries(ctx, client.DeliveryQuery{Outcome: "delivered"}))(t).Data) == 2
	})
	assert.EqualValues(t, 1, succeeded(c.RetryDelivery(ctx, id, 2))(t).Count)
	testbed.Eventually(t, "the manual retry", func() bool { return len(succeeded(c.Delivery(ctx, id, 2))(t).History) == 3 })
	assert.Contains(t, succeeded(c.Delivery(ctx, id, 2))(t).Body, data)

	request := client.ReplayRequest{Endpoint: id, Span: client.Span{From: 1}, Events: []string{"payout.*"}}
	job := succeeded(c.StartReplay(ctx, request))(t)
	testbed.Eventually(t, "the replay", func() bool {
		job = succeeded(c.Replay(ctx, job.ID))(t)
		return job.State == client.ReplayDone && job.Delivered == 2
	})
	request.Rate = 0.01
	slow := succeeded(c.StartReplay(ctx, request))(t)
	assert.Equal(t, client.ReplayCancelled, succeeded(c.CancelReplay(ctx, slow.ID))(t).State)
	assert.Len(t, succeeded(c.Replays(ctx, id))(t), 2)
	assert.Len(t, succeeded(c.Replays(ctx, ""))(t), 2)
}

func TestTheGoClientManagesHooksAndMonitors(t *testing.T) {
	t.Parallel()
	a, receiver := serve(t, nil), testbed.NewReceiver(t, nil)
	ctx, c := t.Context(), a.goClient("acme", apiKey)

	spec := client.HookSpec{Name: "risk", URL: receiver.URL, Type: client.PreTransaction, Active: new(true), Timeout: 5, Blocking: new(true)}
	created := succeeded(c.CreateHook(ctx, spec))(t)
	spec.Name, spec.Blocking = "fraud", nil
	replaced := succeeded(c.ReplaceHook(ctx, created.ID, spec))(t)
	assert.Equal(t, []any{"fraud", true, 5}, []any{replaced.Name, replaced.Blocking, replaced.Timeout})
	assert.Equal(t, replaced, succeeded(c.Hook(ctx, created.ID))(t))
	assert.Equal(t, []client.Hook{replaced}, succeeded(c.Hooks(ctx))(t))
	assert.Empty(t, succeeded(a.goClient("other", apiKey).Hooks(ctx))(t))
	require.NoError(t, c.DeleteHook(ctx, created.ID))
	assert.Equal(t, http.StatusNotFound, statusOfCall(c.Hook(ctx, created.ID)))

	watch := client.MonitorSpec{BalanceID: "bln/1", MetaData: json.RawMessage(`{"limit":1.10}`), Condition: client.ConditionSpec{
		Field: "balance", Operator: "<", Precision: new(big.Int).Exp(big.NewInt(10), big.NewInt(24), nil),
	}}
	assert.Equal(t, http.StatusBadRequest, statusOfCall(c.CreateMonitor(ctx, watch)), "a missing value must not become 0")
	watch.Condition.Value = "9007199254740993.000000000000000000000001"
	m := succeeded(c.CreateMonitor(ctx, watch))(t)
	assert.Equal(t, watch.Condition.Value, m.Condition.Value)
	assert.Equal(t, "9007199254740993000000000000000000000001", m.Condition.PreciseValue.String())
	assert.Equal(t, watch.MetaData, m.MetaData)
	watch.Trigger = "level"
	require.NoError(t, c.ReplaceMonitor(ctx, m.ID, watch))
	assert.Equal(t, "level", succeeded(c.Monitor(ctx, m.ID))(t).Trigger)
	assert.Len(t, succeeded(c.MonitorsOfBalance(ctx, watch.BalanceID))(t), 1)
	assert.Empty(t, succeeded(c.MonitorsOfBalance(ctx, "bln_2"))(t))
	assert.Len(t, succeeded(c.Monitors(ctx))(t), 1)
	require.NoError(t, c.DeleteMonitor(ctx, m.ID))
	assert.Empty(t, succeeded(c.Monitors(ctx))(t))
}

// The server reads Blnk's looser forms into types of its own, and publisher.Receipt was released in its package.
func TestTheClientsOwnTypesHaveTheServersFields(t *testing.T) {
	t.Parallel()
	names := func(value any) (names []string) {
		for _, field := range reflect.VisibleFields(reflect.TypeOf(value)) {
			if name, _, _ := strings.Cut(field.Tag.Get("json"), ","); name != "" {
				names = append(names, name)
			}
		}
		return names
	}
	for _, pair := range [][2]any{
		{hook.Spec{}, client.HookSpec{}},
		{monitor.Spec{}, client.MonitorSpec{}},
		{monitor.ConditionSpec{}, client.ConditionSpec{}},
		{monitor.View{}, client.Monitor{}},
		{monitor.Condition{}, client.Condition{}},
		{publisher.Receipt{}, client.Receipt{}},
	} {
		assert.ElementsMatch(t, names(pair[0]), names(pair[1]), "%T", pair[1])
	}
}
