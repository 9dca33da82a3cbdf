package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

// This test runs alone, because it moves 130 MB several times through a server that may have the race detector.
func TestABacklogOfLargeEventsIsReadOverOneConnection(t *testing.T) {
	const events = 260
	n := testbed.StartNATS(t)
	js := testbed.Connect(t, n.URL)
	_, err := streams.Ensure(t.Context(), js, streams.Settings{})
	require.NoError(t, err)
	data := strings.Repeat("x", 500_000)
	for i := range events {
		_, err := js.Publish(t.Context(), "ledger.default.a.b", fmt.Appendf(nil, `{"specversion":"1.0","id":"%d","source":"/s","type":"a.b","data":"%s"}`, i, data))
		require.NoError(t, err)
	}
	link := testbed.NewSlowLink(t, n, 100_000_000)
	a := serveUnderLoad(t, env{"NATS_URL": link.URL})
	testbed.Eventually(t, "the balances and the index to catch up", func() bool {
		return strings.Contains(a.call(http.MethodGet, "/v1/balance-status", "").body, fmt.Sprintf(`"sequence":%d,`, events)) &&
			a.call(http.MethodGet, "/v1/events?limit=1", "").status == http.StatusOK
	})
	assert.EqualValues(t, 1, link.Connections.Load())
}

func TestEveryReaderFitsTheServersLimitOnPulls(t *testing.T) {
	t.Parallel()
	n, receiver := testbed.NewNATS(t), testbed.NewReceiver(t, nil)
	n.Options.JetStreamLimits.MaxRequestBatch = 5
	n.Start()
	a := serve(t, env{"NATS_URL": n.URL, "WEBHOOK_URL": receiver.URL})
	a.open("wallet", 0)
	a.flood("default", "a.b", "small", 100)
	a.pay("wallet", 7)
	receiver.Wait(102)
	a.waitUntilIdle("global")
	requireOnceEach(t, receiver, 102)
	assert.Equal(t, "7", a.balance("wallet"))
	assert.Equal(t, 102, strings.Count(a.call(http.MethodGet, "/v1/events?limit=1000", "").body, `"sequence":`))
	audit := a.run("", "audit")
	assert.Zero(t, audit.code, audit.stdout+audit.stderr)
}

func TestAPullThatIsRefusedToTheIndexOrTheBalancesFailsReadiness(t *testing.T) {
	t.Parallel()
	n := testbed.NewNATS(t)
	n.Options.Users = []*server.User{{Username: "u", Password: "p", Permissions: &server.Permissions{
		Publish: &server.SubjectPermission{Deny: []string{"$JS.API.CONSUMER.MSG.NEXT.LEDGER.>"}},
	}}}
	n.Start()
	a := newApp(t, env{"NATS_URL": n.URL, "NATS_USER": "u", "NATS_PASSWORD": "p"})
	a.services = []string{"api", "balance-monitor"}
	a.launch()
	const cause = "read LEDGER: NATS refuses to hand out messages: the NATS user may not publish to $JS.API.CONSUMER.MSG.NEXT.LEDGER.>"
	testbed.Eventually(t, "both services to say why they are not ready", func() bool {
		body := a.probe("/readyz").body
		return strings.Contains(body, "api: cannot update the index: "+cause) && strings.Contains(body, "balance-monitor: cannot fold balances: "+cause)
	})
	a.waitForLog("failing; will keep trying")
}

func TestBalancesAndManyAlertsFitTheServersLimitsOnBatches(t *testing.T) {
	t.Parallel()
	n := testbed.NewNATS(t)
	n.Options.JetStreamLimits.MaxBatchSize, n.Options.MaxPayload = 24, 64<<10
	n.Start()
	a := serve(t, env{"NATS_URL": n.URL})
	a.open("wallet", 1)
	for range 100 {
		a.createMonitor(monitorBody("wallet", "<", "0", fmt.Sprintf(`,"meta_data":{"a":%q}`, strings.Repeat("x", 8000))))
	}
	// The last payment's alerts fit a commit, but not together with the changes of the payments before it.
	var events []string
	for i, account := range []string{"a", "b", "c", "d", "e", "wallet"} {
		events = append(events, fmt.Sprintf(`{"event":"transaction.applied","data":%s}`, payment(fmt.Sprint(i), account, -2)))
	}
	require.Equal(t, http.StatusAccepted, a.call(http.MethodPost, "/v1/events", "["+strings.Join(events, ",")+"]").status)
	assert.Equal(t, "-1", a.balance("wallet"))
	alerts := a.alerts()
	assert.Len(t, alerts, 100)
	for _, balances := range alerts {
		assert.Equal(t, []string{"-1"}, balances)
	}
}
