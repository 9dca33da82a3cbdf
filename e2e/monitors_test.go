package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/balances/monitor"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/streams"
)

func monitorBody(id, operator, value, more string) string {
	return fmt.Sprintf(`{"balance_id":%q,"condition":{"field":"balance","operator":%q,"value":%s,"precision":100}%s}`, id, operator, value, more)
}

func (a *app) createMonitor(body string) string {
	a.t.Helper()
	return decode[monitor.View](a.t, a.call(http.MethodPost, "/balance-monitors", body), http.StatusCreated).ID
}

func (a *app) monitorState(id string) string {
	a.t.Helper()
	return decode[monitor.View](a.t, a.call(http.MethodGet, "/balance-monitors/"+id, ""), http.StatusOK).State
}

func (a *app) open(id string, units int) {
	a.t.Helper()
	a.emit("balance.created", fmt.Sprintf(`{"balance_id":%q,"balance":%d}`, id, units))
}

func payment(id, account string, units int) string {
	if units < 0 {
		return fmt.Sprintf(`{"transaction_id":%q,"source":%q,"destination":"world","precise_amount":%d}`, id, account, -units)
	}
	return fmt.Sprintf(`{"transaction_id":%q,"source":"world","destination":%q,"precise_amount":%d}`, id, account, units)
}

// pay moves a balance by each amount in turn.
func (a *app) pay(account string, amounts ...int) {
	a.t.Helper()
	for _, units := range amounts {
		a.serial++
		a.emit("transaction.applied", payment(fmt.Sprint("txn_", a.serial), account, units))
	}
}

// waitUntilFolded returns once the balances have caught up, and their alerts are in the log.
func (a *app) waitUntilFolded() {
	a.t.Helper()
	balances := balance.NewStore(a.nats())
	testbed.Eventually(a.t, "the balances to catch up", func() bool {
		head, err := balances.Head(a.t.Context())
		progress, _ := balances.Progress(a.t.Context())
		return err == nil && head.Outbox == 0 && head.Sequence == progress.LogSequence && head.Sequence > 0
	})
}

func (a *app) balance(id string) string {
	a.t.Helper()
	a.waitUntilFolded()
	return decode[balance.View](a.t, a.call(http.MethodGet, "/v1/balances/"+id, ""), http.StatusOK).Balance
}

// alerts returns, for each monitor, the balances that its alerts in the log report.
func (a *app) alerts() map[string][]string {
	a.t.Helper()
	a.waitUntilFolded()
	found := map[string][]string{}
	for msg, err := range store.NewStream(a.nats(), streams.Log).Scan(a.t.Context(), "ledger.*.balance.monitor", 1) {
		require.NoError(a.t, err)
		entry, err := eventlog.Read(msg)
		require.NoError(a.t, err)
		var data struct {
			Monitor string          `json:"monitor_id"`
			Current balance.Figures `json:"current_balance"`
		}
		require.NoError(a.t, json.Unmarshal(entry.Event.Data, &data))
		found[data.Monitor] = append(found[data.Monitor], data.Current.Balance)
	}
	return found
}

func TestAMonitorFiresOnEachCrossingEvenWithKillNineInBetween(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, nil)
	a := serve(t, env{"WEBHOOK_URL": receiver.URL, "WEBHOOK_EVENTS": "balance.monitor", "DUPLICATE_WINDOW": "1s"})
	a.open("wallet", 15000)
	edge := a.createMonitor(monitorBody("wallet", "<", "100", `,"description":"low","meta_data":{"big":637831257272814404}`))
	level := a.createMonitor(monitorBody("wallet", "<", "100", `,"trigger":"level"`))
	for i, units := range []int{-6000, -1000, 4000, -5000} {
		a.pay("wallet", units)
		time.Sleep(time.Duration(i) * 25 * time.Millisecond) // to die before, during and after the commit
		a.kill()
		a.start()
	}
	assert.Equal(t, map[string][]string{edge: {"9000", "7000"}, level: {"9000", "8000", "7000"}}, a.alerts())
	assert.Equal(t, "triggered", a.monitorState(edge))
	assert.Regexp(t, `^\{"event":"balance.monitor","data":\{"monitor_id":"`+edge+`","balance_id":"wallet","description":"low",`+
		`"meta_data":\{"big":637831257272814404\},"condition":\{"value":100,"precision":100,"precise_value":10000,"field":"balance","operator":"<"\},`+
		`"created_at":"[^"]+","triggered_at":"[^"]+","current_balance":\{"balance":"[79]000","credit_balance":"\d+","debit_balance":"\d+",`+
		`"inflight_balance":"0","inflight_credit_balance":"0","inflight_debit_balance":"0"\}\}\}$`, receiver.WaitFor(edge).Body)
}

func TestAlertsThatACrashLeftInTheOutboxArePublishedOnce(t *testing.T) {
	t.Parallel()
	a := newApp(t, env{"DUPLICATE_WINDOW": "1s"})
	a.services = []string{"api"}
	a.start()
	var alerts []balance.Alert
	for _, id := range []string{"got out", "did not"} {
		alerts = append(alerts, balance.Alert{Tenant: "default", Event: event.Event{
			Source: monitor.Source, ID: id, Type: monitor.AlertType, Data: fmt.Appendf(nil, `{"monitor_id":%q}`, id),
		}})
	}
	fold, err := balance.NewStore(a.nats()).Begin(t.Context(), time.Hour)
	require.NoError(t, err)
	require.NoError(t, fold.Commit(t.Context(), 0, time.Time{}, alerts))
	_, err = a.publisher("").Publish(t.Context(), alerts[0].Event)
	require.NoError(t, err)
	a.stop()
	time.Sleep(2 * time.Second) // for the log to forget the id
	a.services = nil
	assert.Equal(t, map[string][]string{"got out": {""}, "did not": {""}}, a.start().alerts())
}

func TestThresholdsAndOperatorsAreExact(t *testing.T) {
	t.Parallel()
	a := serve(t, nil)
	a.open("b", 1)
	want := map[string][]string{}
	for _, c := range []struct{ operator, value, fires string }{
		{"<=", "0", "0"},
		{"<", "-5", "-501"},
		{"<=", "-5", "-500"},
		{"=", "19.99", "1999"},
		{"==", `"19.990"`, "1999"},
		{">", "100.50", "10051"},
		{">=", "100.50", "10050"},
		{"!=", "0", "-500"},
		{">", "0", "1998"},
	} {
		want[a.createMonitor(monitorBody("b", c.operator, c.value, ""))] = []string{c.fires}
	}
	a.pay("b", -1, -500, -1, 2499, 1, 8051, 1)
	assert.Equal(t, want, a.alerts())
}

func TestAMonitorAppliesFromItsCreationAndAnUpdateFromItsOwnTime(t *testing.T) {
	t.Parallel()
	// With no fold running, all of this is judged afterwards.
	a := newApp(t, nil)
	a.services = []string{"api"}
	a.start().open("old", 5000)
	a.open("new", 5000)
	a.pay("old", -1)
	id := a.createMonitor(monitorBody("old", "<", "100", ""))
	a.pay("old", -1, -1)
	a.mustCall(http.MethodPut, "/balance-monitors/"+id, monitorBody("old", "<", "100.00", `,"description":"the same terms"`))
	a.pay("old", -1)
	a.pay("new", -4500, 4500)
	a.mustCall(http.MethodPut, "/balance-monitors/"+id, monitorBody("new", "<", "10", ""))
	a.pay("old", 20000, -24900)
	a.pay("new", -1000, -3001)
	a.emit("balance.created", `{"balance_id":"new"}`, "X-Ledgerhook-Tenant", "acme")
	deleted := a.createMonitor(monitorBody("new", ">", "0", ""))
	a.mustCall(http.MethodDelete, "/balance-monitors/"+deleted, "")
	a.pay("new", -1)
	a.stop()
	a.services = nil
	assert.Equal(t, map[string][]string{id: {"4998", "999"}}, a.start().alerts())
	assert.Equal(t, http.StatusNotFound, a.call(http.MethodGet, "/balance-monitors/"+id, "", "X-Ledgerhook-Tenant", "acme").status)
	assert.Equal(t, "[]", a.mustCall(http.MethodGet, "/balance-monitors/balances/old", "").body)
}

func TestAMonitorWaitsForOpeningValuesAndUnusableEventsBlockNothing(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, nil)
	a := serve(t, env{"WEBHOOK_URL": receiver.URL})
	id := a.createMonitor(monitorBody("older", "<", "100", ""))
	a.pay("older", -500)
	assert.Empty(t, a.alerts())
	assert.Contains(t, a.monitorState(id), "waiting for the balance's opening values, from balance.created, balance.snapshot")
	assert.Contains(t, decode[apiError](t, a.call(http.MethodGet, "/v1/balances/older", ""), 404).Message, "waiting")

	a.emit("balance.snapshot", `{"balance_id":"older","balance":"10001"}`)
	a.emit("transaction.applied", `{"transaction_id":"ambiguous","source":"older","amount":50}`)
	assert.Equal(t, "10001", a.balance("older"))
	assert.Equal(t, "armed", a.monitorState(id))
	a.pay("older", -2)
	assert.Equal(t, map[string][]string{id: {"9999"}}, a.alerts())
	receiver.WaitFor("ambiguous")
	a.waitForLog("amount: is ambiguous without precision")
	assert.InDelta(t, 1, a.metric(`ledgerhook_set_aside_total{reader="balances"}`), 0)
	assert.Contains(t, a.run("", "balances", "get", "older").stdout, "balance                  9999\n")
}

func TestTwoReplicasCountEachTransactionOnceThroughCrashesAndAPause(t *testing.T) {
	t.Parallel()
	server := testbed.StartNATS(t)
	api := newApp(t, env{"NATS_URL": server.URL})
	api.services = []string{"api"}
	api.start().open("b", 0)
	id := api.createMonitor(monitorBody("b", ">", "0", `,"trigger":"level"`))
	replicas := [2]*app{}
	for i := range replicas {
		replicas[i] = newApp(t, env{"NATS_URL": server.URL})
		replicas[i].services = []string{"balance-monitor"}
		replicas[i].start()
	}
	const each = 300
	round := 0
	publishAndFold := func(during func()) {
		var events []event.Event
		// Half of them repeat the last round's transactions, under new ids.
		for n := max(round-1, 0) * each; n < (round+1)*each; n++ {
			events = append(events, event.Event{Source: "s", ID: fmt.Sprint(round, n), Type: "transaction.applied", Data: []byte(payment(fmt.Sprint(n), "b", 1))})
		}
		_, err := api.publisher("").PublishBatch(t.Context(), events)
		require.NoError(t, err)
		during()
		round++
		testbed.Within(t, 30*time.Second, "a replica to take over", func() bool {
			return strings.Contains(api.call(http.MethodGet, "/v1/balances/b", "").body, fmt.Sprintf(`"balance":"%d"`, round*each))
		})
	}
	for _, replica := range replicas {
		publishAndFold(replica.kill)
		replica.start()
	}
	for _, replica := range replicas {
		publishAndFold(func() { require.NoError(t, replica.cmd.Process.Signal(syscall.SIGSTOP)) })
		require.NoError(t, replica.cmd.Process.Signal(syscall.SIGCONT))
	}
	alerts := api.alerts()[id]
	require.Len(t, alerts, round*each)
	for i, reported := range alerts {
		require.Equal(t, fmt.Sprint(i+1), reported)
	}
}

func TestRebuildingAlertsNoOneAgain(t *testing.T) {
	t.Parallel()
	a := serve(t, env{"DUPLICATE_WINDOW": "1s"})
	a.open("b", 15000)
	id := a.createMonitor(monitorBody("b", "<", "100", ""))
	a.pay("b", -6000)
	a.waitUntilFolded()

	rebuilt := a.run("", "balances", "rebuild")
	require.Zero(t, rebuilt.code, rebuilt.stderr)
	assert.Equal(t, "Rebuilt the balances up to sequence 3. No alert was sent again.\n", rebuilt.stdout)
	a.pay("b", -1, 5000, -5000)
	assert.Equal(t, "8999", a.balance("b"))
	assert.Equal(t, map[string][]string{id: {"9000", "8999"}}, a.alerts())
	old, err := store.NewStream(a.nats(), streams.Balances).Subjects(t.Context(), streams.BalanceSubject("0.>"))
	require.NoError(t, err)
	assert.Empty(t, old)
}

func TestBalancesAreHonestAboutWhatRetentionRemoved(t *testing.T) {
	t.Parallel()
	a := serve(t, env{"RETENTION": "6s"})
	waitUntilRemoved := func(sequence uint64) {
		testbed.Eventually(t, "retention", func() bool {
			return decode[balance.Progress](t, a.call(http.MethodGet, "/v1/balance-status", ""), 200).Removed >= sequence
		})
	}
	a.open("b", 100)
	waitUntilRemoved(1)
	refused := a.run("", "balances", "rebuild")
	assert.Equal(t, 1, refused.code)
	assert.Contains(t, refused.stderr, "retention has removed sequences 1 to 1")
	assert.Equal(t, "100", a.balance("b"))

	// An event that comes and goes while no fold runs.
	a.stop()
	a.services = []string{"api"}
	a.start().pay("b", -40)
	waitUntilRemoved(2)
	a.stop()
	a.services = nil
	id := a.start().createMonitor(monitorBody("b", "<", "1", ""))
	a.waitUntilFolded()
	assert.Contains(t, a.monitorState(id), "retention removed", "with no event to show the gap")
	a.pay("b", -1)
	a.emit("balance.snapshot", `{"balance_id":"b","balance":100,"as_of":"2020-01-01T00:00:00Z"}`)
	assert.Empty(t, a.alerts())
	assert.Contains(t, a.monitorState(id), "retention removed events up to sequence 2")
	a.emit("balance.snapshot", `{"balance_id":"b","balance":59}`)
	assert.Equal(t, "59", a.balance("b"))
	assert.Contains(t, a.run("", "balances", "rebuild", "--force").stdout, "unknown until their next snapshot")
}

func TestBalancesAndAlertsMoveThoughTheLogNeverPauses(t *testing.T) {
	t.Parallel()
	a := serve(t, nil)
	a.open("wallet", 15000)
	id := a.createMonitor(monitorBody("wallet", "<", "100", ""))
	l := startLoad(a)
	defer l.end()
	l.waitForMore(t, 20)
	a.pay("wallet", -1000)
	testbed.Eventually(t, "the balance", func() bool {
		return strings.Contains(a.call(http.MethodGet, "/v1/balances/wallet", "").body, `"balance":"14000"`)
	})
	a.pay("wallet", -5000)
	testbed.Eventually(t, "the alert", func() bool { return a.monitorState(id) == "triggered" })
}
