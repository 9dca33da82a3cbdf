package monitor_test

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"math/big"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/balances/monitor"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/imported"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/streams"
)

// A fixture is the monitors of the tenant "a", and its balance "bln".
type fixture struct {
	*monitor.Store
	t       *testing.T
	js      jetstream.JetStream
	balance *balance.Balance
}

func newFixture(t *testing.T) fixture {
	t.Helper()
	js := testbed.Streams(t, streams.Settings{})
	return fixture{Store: monitor.NewStore(js), t: t, js: js, balance: &balance.Balance{}}
}

func below(value, trigger string) *monitor.Spec {
	return &monitor.Spec{
		BalanceID: "bln", Trigger: trigger,
		Condition: monitor.ConditionSpec{Field: "balance", Operator: "<", Value: []byte(value), Precision: []byte("1")},
	}
}

func (f fixture) create(spec *monitor.Spec) string {
	view, err := f.Create(f.t.Context(), "a", spec)
	require.NoError(f.t, err)
	return view.ID
}

func (f fixture) update(id string, spec *monitor.Spec) {
	require.NoError(f.t, f.Update(f.t.Context(), "a", id, spec))
}

func (f fixture) publish() *eventlog.Entry {
	ack, err := f.js.Publish(f.t.Context(), streams.EventSubject("a", "paid"),
		fmt.Appendf(nil, `{"specversion":"1.0","source":"test","id":%q,"type":"paid"}`, rand.Text()))
	require.NoError(f.t, err)
	msg, err := store.NewStream(f.js, streams.Log).Get(f.t.Context(), ack.Sequence)
	require.NoError(f.t, err)
	entry, err := eventlog.Read(msg)
	require.NoError(f.t, err)
	return entry
}

func valuesOf(field int, value *big.Int) (values balance.Values) {
	for i := range values {
		values[i] = new(big.Int)
	}
	values[field] = value
	return values
}

// alerts returns what is raised when an event moves a balance to the value.
func (f fixture) alerts(cause *eventlog.Entry, id string, value int64) []balance.Alert {
	all, err := f.All(f.t.Context())
	require.NoError(f.t, err)
	f.balance.Values = valuesOf(0, big.NewInt(value))
	alerts, err := monitor.NewIndex(all.Records).Evaluate(cause, balance.Change{ID: id, Balance: f.balance})
	require.NoError(f.t, err)
	return alerts
}

// firesAt moves the balance through the values, and returns one of them for each alert.
func (f fixture) firesAt(values ...int64) (fired []int64) {
	for _, value := range values {
		for range f.alerts(f.publish(), "bln", value) {
			fired = append(fired, value)
		}
	}
	return fired
}

func TestAConditionComparesExactlyAtAnySize(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	signs := map[string][]int{"<": {-1}, "<=": {-1, 0}, ">": {1}, ">=": {0, 1}, "=": {0}, "==": {0}, "!=": {-1, 1}}
	rapid.Check(t, func(r *rapid.T) {
		threshold, _ := new(big.Int).SetString(rapid.StringMatching(`-?[0-9]{1,40}`).Draw(r, "threshold"), 10)
		places, field := rapid.IntRange(0, 18).Draw(r, "places"), rapid.IntRange(0, 5).Draw(r, "field")
		precision := new(big.Int).Exp(big.NewInt(10), big.NewInt(int64(places)), nil)
		value := fmt.Sprintf(rapid.SampledFrom([]string{"%s", "%q"}).Draw(r, "quoting"), new(big.Rat).SetFrac(threshold, precision).FloatString(places))
		operator := rapid.SampledFrom([]string{"<", "<=", ">", ">=", "=", "==", "!="}).Draw(r, "operator")
		id := f.create(&monitor.Spec{BalanceID: "bln", Condition: monitor.ConditionSpec{
			Field: balance.FieldNames()[field], Operator: operator, Value: []byte(value), Precision: []byte(precision.String()),
		}})
		stored, err := f.Get(t.Context(), "a", id)
		require.NoError(r, err)
		require.NoError(r, f.Delete(t.Context(), "a", id))
		for _, sign := range []int{-1, 0, 1} {
			figure := new(big.Int).Add(threshold, big.NewInt(int64(sign)))
			require.Equal(r, slices.Contains(signs[operator], sign), stored.Condition.Holds(valuesOf(field, figure)), figure)
		}
	})
}

func TestByDefaultAMonitorFiresAgainOnlyAfterItsConditionWasFalse(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.create(below("10", ""))
	assert.Equal(t, []int64{9, 7}, f.firesAt(11, 9, 8, 5, 10, 7, 6))
}

func TestALevelMonitorFiresOnEveryChangeWhileItsConditionHolds(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	id := f.create(below("20", monitor.Level))
	f.update(id, below("10", "")) // keeps the trigger
	assert.Equal(t, []int64{9, 8, 7}, f.firesAt(11, 9, 8, 10, 7))
}

func TestANewConditionArmsAMonitorAgainAndANewDescriptionDoesNot(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	id := f.create(below("10", monitor.Edge))
	require.NotEmpty(t, f.firesAt(5))
	reworded := below(`"10.0"`, monitor.Edge)
	reworded.Description = "low"
	f.update(id, reworded)
	assert.Empty(t, f.firesAt(4))
	f.update(id, below("9", monitor.Edge))
	assert.Equal(t, []int64{3}, f.firesAt(3, 2))
}

func TestAnEventIsJudgedByTheTermsThatAppliedWhenItWasPublished(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	beforeCreation := f.publish()
	id := f.create(below("10", monitor.Level))
	underTen := f.publish()
	f.update(id, below("100", ""))
	underHundred := f.publish()
	moved := below("100", "")
	moved.BalanceID = "other"
	f.update(id, moved)
	afterMove := f.publish()

	assert.Empty(t, f.alerts(beforeCreation, "bln", 5))
	assert.Len(t, f.alerts(underTen, "bln", 5), 1)
	assert.Empty(t, f.alerts(underTen, "bln", 50))
	assert.Len(t, f.alerts(underHundred, "bln", 50), 1)
	assert.Empty(t, f.alerts(underHundred, "other", 50))
	assert.Empty(t, f.alerts(afterMove, "bln", 50))
	assert.Len(t, f.alerts(afterMove, "other", 50), 1)
}

func TestAMonitorAppliesToNewEventsAtSequencesThatARestoredLogUsesAgain(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	reused := *f.publish()
	f.create(below("10", monitor.Level))
	reused.Stored = reused.Stored.Add(time.Hour)
	assert.Len(t, f.alerts(&reused, "bln", 5), 1)
}

func TestAnAlertHasTheFiguresAndIsTheSameEachTimeForOneCause(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	id, cause := f.create(below("10", monitor.Level)), f.publish()
	alerts := f.alerts(cause, "bln", -5)
	require.Len(t, alerts, 1)
	assert.Equal(t, alerts, f.alerts(cause, "bln", -5))
	assert.NotEqual(t, alerts[0].Event.ID, f.alerts(f.publish(), "bln", -5)[0].Event.ID)
	assert.Equal(t, "a", alerts[0].Tenant)
	assert.Equal(t, "balance.monitor", alerts[0].Event.Type)

	var data map[string]any
	require.NoError(t, json.Unmarshal(alerts[0].Event.Data, &data))
	assert.Subset(t, data, map[string]any{"monitor_id": id, "balance_id": "bln", "meta_data": map[string]any{}})
	assert.Subset(t, data["current_balance"], map[string]any{"balance": "-5", "debit_balance": "0"})
}

func TestAnotherTenantCanNeitherReachNorTriggerAMonitor(t *testing.T) {
	t.Parallel()
	f, ctx := newFixture(t), t.Context()
	id := f.create(below("10", monitor.Level))
	_, err := f.Get(ctx, "b", id)
	assert.ErrorIs(t, err, store.ErrNotFound)
	assert.ErrorIs(t, f.Update(ctx, "b", id, below("1", "")), store.ErrNotFound)
	assert.ErrorIs(t, f.Delete(ctx, "b", id), store.ErrNotFound)
	_, err = f.Import(ctx, "b", id, &monitor.ImportRequest{BalanceID: "bln", Condition: below("1", "").Condition})
	assert.ErrorIs(t, err, imported.ErrIDTaken)
	listed, err := f.List(ctx, "b", "")
	require.NoError(t, err)
	assert.Empty(t, listed)

	foreign := f.publish()
	foreign.Tenant = "b"
	assert.Empty(t, f.alerts(foreign, "bln", 5))
	assert.Equal(t, []int64{5}, f.firesAt(5))
}

func TestAnInvalidSpecIsRefusedWithItsFieldAndStoresNothing(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	for blamed, spoilers := range map[string][]func(*monitor.Spec){
		"balance_id":         {func(s *monitor.Spec) { s.BalanceID = "" }, func(s *monitor.Spec) { s.BalanceID = strings.Repeat("x", 5000) }},
		"trigger":            {func(s *monitor.Spec) { s.Trigger = "always" }},
		"description":        {func(s *monitor.Spec) { s.Description = strings.Repeat("x", 2049) }},
		"call_back_url":      {func(s *monitor.Spec) { s.CallBackURL = strings.Repeat("x", 2049) }},
		"condition.field":    {func(s *monitor.Spec) { s.Condition.Field = "amount" }},
		"condition.operator": {func(s *monitor.Spec) { s.Condition.Operator = "=<" }},
		"meta_data": {
			func(s *monitor.Spec) { s.MetaData = []byte(`[]`) },
			func(s *monitor.Spec) { s.MetaData = fmt.Appendf(nil, `{"a":%q}`, strings.Repeat("x", 8<<10)) },
		},
		"condition.value": {
			func(s *monitor.Spec) { s.Condition.Value = nil },
			func(s *monitor.Spec) { s.Condition.Value = []byte(`"ten"`) },
			func(s *monitor.Spec) { s.Condition.Value = []byte(`0.5`) },
		},
		"condition.precision": {
			func(s *monitor.Spec) { s.Condition.Precision = nil },
			func(s *monitor.Spec) { s.Condition.Precision = []byte(`0`) },
			func(s *monitor.Spec) { s.Condition.Precision = []byte(`0.01`) },
		},
	} {
		for _, spoil := range spoilers {
			spec := below("10", "")
			spoil(spec)
			_, err := f.Create(t.Context(), "a", spec)
			var invalid *event.FieldError
			require.ErrorAs(t, err, &invalid, blamed)
			assert.Equal(t, blamed, invalid.Field)
		}
	}
	listed, err := f.List(t.Context(), "a", "")
	require.NoError(t, err)
	assert.Empty(t, listed)
}

func TestABalanceHasAtMostAHundredMonitorsWhichAreListedOldestFirst(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	elsewhere := below("10", "")
	elsewhere.BalanceID = "other"
	other, first := f.create(elsewhere), f.create(below("10", ""))
	for range 99 {
		f.create(below("10", ""))
	}
	_, err := f.Create(t.Context(), "a", below("10", ""))
	require.ErrorContains(t, err, "100 monitors")
	require.ErrorContains(t, f.Update(t.Context(), "a", other, below("10", "")), "100 monitors")
	f.update(first, below("5", ""))
	listed, err := f.List(t.Context(), "a", "bln")
	require.NoError(t, err)
	require.Len(t, listed, 100)
	assert.Equal(t, first, listed[0].ID)
}

func TestAnImportChangesAMonitorOnlyWhenAskedAndArmsOneThatWasDeleted(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	run := func(value string, options imported.Options) imported.Outcome {
		request := &monitor.ImportRequest{BalanceID: "bln", Condition: below(value, "").Condition, Trigger: monitor.Edge, Options: options}
		result, err := f.Import(t.Context(), "a", "mon_1", request)
		require.NoError(t, err)
		return result.Outcome
	}
	require.Equal(t, imported.Created, run("10", imported.Options{DryRun: true}))
	require.Equal(t, imported.Created, run("10", imported.Options{}))
	require.Equal(t, imported.Unchanged, run("10.0", imported.Options{}))
	require.Equal(t, imported.Kept, run("100", imported.Options{}))
	require.Equal(t, []int64{5}, f.firesAt(50, 5))

	require.NoError(t, f.Delete(t.Context(), "a", "mon_1"))
	require.Equal(t, imported.Created, run("10", imported.Options{}))
	require.Equal(t, []int64{4}, f.firesAt(4))
	require.Equal(t, imported.Overwritten, run("100", imported.Options{Overwrite: true}))
	require.Equal(t, []int64{50}, f.firesAt(50))
}
