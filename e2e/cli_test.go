package e2e

import (
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// succeeds runs a command that must exit with 0.
func succeeds(a *app, args ...string) result {
	a.t.Helper()
	r := a.run("", args...)
	require.Zero(a.t, r.code, r.stderr)
	return r
}

func TestHooksAndTheirDeliveriesFromTheCommandLine(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, nil)
	a := serve(t, nil)
	id := strings.TrimSpace(succeeds(a, "hooks", "create", "--tenant", "acme", "--type", "POST", "--url", receiver.URL,
		"--name", "receipts", "--timeout", "1 min", "--events", "transaction.applied").stdout)
	h := printed[client.Hook](a, "hooks", "update", id, "--tenant", "acme", "--retries", "2")
	assert.Equal(t, []any{"receipts", receiver.URL, true, 60, 2, []string{"transaction.applied"}}, []any{h.Name, h.URL, h.Active, h.Timeout, h.RetryCount, h.Events})

	assert.Contains(t, succeeds(a, "hooks", "list").stderr, `Found no hooks. Searched the tenant "default"; --tenant NAME`)
	elsewhere := a.run("", "hooks", "delete", id)
	assert.Equal(t, 1, elsewhere.code)
	assert.Regexp(t, `searched the tenant "default".* use --tenant acme`, elsewhere.stderr)
	assert.NotContains(t, elsewhere.stderr, "This deletes")

	a.emit("transaction.applied", `{"transaction_id":"txn_1"}`, "X-Ledgerhook-Tenant", "acme")
	testbed.Eventually(t, "the delivery", func() bool {
		return len(printed[[]client.Delivery](a, "deliveries", "list", "--outcome", "Delivered", "--id", "txn_1")) == 1
	})
	assert.Empty(t, printed[[]client.Delivery](a, "deliveries", "list", "--outcome", "failed"))
	assert.Regexp(t, `(?s)outcome +delivered.*HTTP 200.*"txn_1"`, succeeds(a, "deliveries", "get", id, "#1").stdout)
	assert.Contains(t, succeeds(a, "deliveries", "retry", id, "1").stderr, "the receiver gets it twice")
	receiver.Wait(2)

	assert.Equal(t, []client.Tenant{{Name: "acme", Events: new(uint64(1)), Hooks: 1}}, printed[[]client.Tenant](a, "tenants", "list"))
	succeeds(a, "hooks", "delete", id, "--tenant", "acme")
	assert.Empty(t, printed[[]client.Hook](a, "hooks", "list", "--tenant", "acme"))
}

func TestMonitorsAndBalancesFromTheCommandLine(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, nil)
	a := serve(t, env{"WEBHOOK_URL": receiver.URL, "WEBHOOK_EVENTS": "balance.monitor"})
	unknown := a.run("", "monitors", "create", "--balance", "b1", "--when", "balance > 19.98")
	assert.Equal(t, 2, unknown.code)
	assert.Contains(t, unknown.stderr, "add --precision")

	a.emit("balance.created", `{"balance_id":"b2"}`)
	a.emit("balance.created", `{"balance_id":"b1","currency":"USD","precision":100}`)
	testbed.Eventually(t, "the balances", func() bool { return len(printed[[]client.Balance](a, "balances", "list")) == 2 })
	created := printed[client.Monitor](a, "monitors", "create", "--balance", "b1", "--when", "balance > 50", "--meta-data", `{"n":637831257272814404}`)
	m := printed[client.Monitor](a, "monitors", "update", created.ID, "--when", "balance > 19.98")
	assert.Equal(t, "1998", m.Condition.PreciseValue.String())

	a.emit("transaction.applied", `{"transaction_id":"t","source":"b2","destination":"b1","precise_amount":1999}`)
	assert.Contains(t, receiver.Wait(1)[0].Body, `{"n":637831257272814404}`)
	first := succeeds(a, "balances", "list", "--limit", "1")
	assert.Equal(t, "ID  BALANCE    INFLIGHT\nb1  19.99 USD  0.00 USD\n", first.stdout)
	assert.Contains(t, first.stderr, "raise --limit")
	assert.Regexp(t, `b1 +balance > 19.98 +edge +triggered`, succeeds(a, "monitors", "list", "--balance", "b1").stdout)
	succeeds(a, "monitors", "delete", m.ID)
	assert.Empty(t, printed[[]client.Monitor](a, "monitors", "list"))
}

func TestTheInstallationFromTheCommandLine(t *testing.T) {
	t.Parallel()
	a := serve(t, env{"TIMEOUT": "7s"})
	a.waitForLog(`"portal":"` + a.env["URL"] + `","path":"/portal/","sign_in":"with the API key in LEDGERHOOK_API_KEY"`)

	a.env["TIMEOUT"] = "9s"
	shell, server := succeeds(a, "settings").stdout, succeeds(a, "settings", "--server").stdout
	assert.Regexp(t, `(?s)^These are the settings of this shell.*LEDGERHOOK_TIMEOUT +9s \(from the environment\)`, shell)
	assert.Regexp(t, `(?s)^These are the settings of the running server.*LEDGERHOOK_TIMEOUT +7s \(from the environment\)`, server)
	for _, secret := range []string{apiKey, signingSecret, encryptionKey} {
		assert.NotContains(t, shell+server, secret)
	}

	succeeds(a, "event-types", "set", "shop/invoice.paid", "--description", "Paid.", "--example", `{"amount":1.10}`)
	changed := printed[client.EventType](a, "event-types", "set", "shop/invoice.paid", "--description", "Paid in full.")
	assert.Equal(t, `{"amount":1.10}`, string(changed.Example))
	assert.Regexp(t, `shop/invoice.paid +Paid in full.`, succeeds(a, "event-types", "list").stdout)
	succeeds(a, "event-types", "delete", "shop/invoice.paid")
	assert.Equal(t, 1, a.run("", "event-types", "get", "shop/invoice.paid").code)

	for _, tenant := range []string{"c", "a", "b"} {
		a.emit("a.b", "1", "X-Ledgerhook-Tenant", tenant)
	}
	page := get[client.TenantPage](a, "/v1/tenants?limit=1&cursor=a")
	assert.Equal(t, client.TenantPage{Data: []client.Tenant{{Name: "b", Events: new(uint64(1))}}, Next: "b"}, page)
	assert.Equal(t, http.StatusBadRequest, a.call(http.MethodGet, "/v1/balances?limit=10001", "").status)

	// The name is never looked up, because these commands do not call the API.
	a.env["URL"] = "https://production.invalid"
	for _, args := range [][]string{{"backup", t.TempDir()}, {"streams", "apply", "--dry-run"}, {"publish"}} {
		r := a.run(`{"event":"a.b","data":1}`, args...)
		assert.Zero(t, r.code, r.stderr)
		assert.Equal(t, 1, strings.Count(r.stderr, "LEDGERHOOK_URL names https://production.invalid, but"), args)
	}
}
