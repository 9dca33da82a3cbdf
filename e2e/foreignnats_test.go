package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

// Limits that are each below what Ledgerhook would use.
const (
	tightAccount = "max_consumers: 20, max_ack_pending: 50, max_streams: 15, max_file: 500MB, max_bytes_required: true"
	tightServer  = `limits { max_ack_pending: 70, max_request_batch: 30, duplicate_window: "1m", batch { max_msgs: 20 } }`
)

func tightConfig() string { return "max_payload: 64KB\n" + testbed.Account(tightAccount) }

// doEverything has events retried, delivered in order, folded into balances and audited.
func (a *app) doEverything(t *testing.T) {
	t.Helper()
	const n = 120
	receiver := testbed.NewReceiver(t, func(w http.ResponseWriter, r testbed.Request) {
		if r.Attempt() == 1 && r.Sequence()%40 == 0 {
			w.WriteHeader(http.StatusInternalServerError)
		}
	})
	plain, ordered := a.createEndpoint("default", receiver.URL, ""), a.createEndpoint("default", receiver.URL+"/ordered", `,"ordered":true`)
	a.open("b", 0)
	var events []string
	for i := range n {
		events = append(events, fmt.Sprintf(`{"event":"transaction.applied","data":%s}`, payment(fmt.Sprint("txn_", i), "b", 1)))
	}
	require.Equal(t, http.StatusAccepted, a.call(http.MethodPost, "/v1/events", "["+strings.Join(events, ",")+"]").status)
	a.waitForState(plain, attempt.Delivered, n+1)
	a.waitForState(ordered, attempt.Delivered, n+1)
	assert.Equal(t, fmt.Sprint(n), a.balance("b"))
	audit := a.run("", "audit")
	assert.Zero(t, audit.code, audit.stdout)
	assert.Equal(t, "ok\n", a.probe("/readyz").body)
}

func TestEverythingWorksWithinTightLimitsOnTheOldestAndTheCurrentServer(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]func(*testing.T) string{
		"current": func(t *testing.T) string { t.Helper(); return testbed.StartNATSWith(t, tightConfig(), tightServer).URL },
		"oldest":  func(t *testing.T) string { t.Helper(); return testbed.StartOldestNATS(t, tightConfig(), tightServer) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a := serve(t, env{"NATS_URL": start(t), "RETRY_SCHEDULE": "100ms"})
			a.doEverything(t)
			report := a.run("", "streams", "apply", "--dry-run").stdout
			for _, limit := range []string{"max_payload 65536:", "max_consumers 20:", "max_ack_pending 50:", "max_request_batch 30:", "batch.max_msgs 20:"} {
				assert.Contains(t, report, limit)
				assert.Contains(t, a.stderr.String(), strings.Fields(limit)[0])
			}
			assert.NotContains(t, report, "would")

			// The data fits, and the event with its headers does not.
			large := a.call(http.MethodPost, "/v1/events", fmt.Sprintf(`[{"event":"a.b","data":1},{"event":"a.b","data":%q}]`, strings.Repeat("x", 65400)))
			assert.Equal(t, http.StatusRequestEntityTooLarge, large.status)
			assert.Contains(t, large.body, "max_payload is 65536")
			assert.Equal(t, uint64(122), a.emit("a.b", "1"), "nothing of the refused batch was stored")

			unused := testbed.NewReceiver(t, nil).URL
			for range 8 {
				a.createEndpoint("other", unused, "")
			}
			oneTooMany := a.call(http.MethodPost, endpointsOf("other"), endpointBody(unused, ""))
			assert.Equal(t, http.StatusInsufficientStorage, oneTooMany.status)
			assert.Contains(t, oneTooMany.body, "max_consumers")
		})
	}
}

func TestOnlyTheBalancesRefuseAServerWithTinyAtomicBatches(t *testing.T) {
	t.Parallel()
	a := newApp(t, env{"NATS_URL": testbed.StartNATSWith(t, "", "limits { batch { max_msgs: 5 } }").URL})
	assert.Equal(t, 1, a.launch().wait())
	assert.Contains(t, a.stderr.String(), "balance-monitor needs at least 16")
	a.services = []string{"api", "endpoint-webhooks"}
	a.start().flood("", "a.b", "k", 40)
}

// This runs apart from the other tests, because each event in order makes several trips through two servers in the test's own process.
func TestADomainIsUsedBackedUpAndRestoredThroughALeafNode(t *testing.T) {
	hub, leaf := testbed.StartLeaf(t)
	a := serve(t, env{"NATS_URL": leaf.URL, "NATS_DOMAIN": "hub", "RETRY_SCHEDULE": "100ms"})
	a.js = testbed.Connect(t, hub.URL)
	a.doEverything(t)
	require.Zero(t, a.run(`{"event":"a.b","data":1}`, "publish").code)
	file := a.takeBackup()
	local, err := testbed.Connect(t, leaf.URL).AccountInfo(t.Context())
	require.NoError(t, err)
	assert.Zero(t, local.Streams)

	hub, leaf = testbed.StartLeaf(t)
	b := newApp(t, env{"NATS_URL": leaf.URL, "NATS_DOMAIN": "hub"}).restoreFrom(file).start()
	b.js = testbed.Connect(t, hub.URL)
	assert.Equal(t, "120", b.balance("b"))
}

func TestARestoreFitsTheAccountAndLeavesOtherApplicationsStreams(t *testing.T) {
	t.Parallel()
	a := serve(t, nil)
	a.open("b", 7)
	file := a.takeBackup()

	b := newApp(t, env{"NATS_URL": testbed.StartNATSWith(t, tightConfig(), tightServer).URL})
	for _, c := range []struct{ stream, want string }{
		{stream: streams.Log, want: "LEDGER, which is not Ledgerhook's"},
		{stream: "LEDGERHOOK_THEIRS", want: "max_streams 15, and needs 16"},
	} {
		_, err := b.nats().CreateStream(t.Context(), jetstream.StreamConfig{Name: c.stream, Subjects: []string{"theirs"}, MaxBytes: 1 << 20})
		require.NoError(t, err)
		assert.Contains(t, b.run("", "restore", file).stderr, c.want)
		require.NoError(t, b.nats().DeleteStream(t.Context(), c.stream), "the stream is still there")
	}
	assert.Equal(t, "7", b.restoreFrom(file).start().balance("b"))
}

func TestAProcessThatIsRefusedChangesNothingAndOneThatDisagreesIsWarnedOf(t *testing.T) {
	t.Parallel()
	url, ours, theirs := testbed.StartNATS(t).URL, testbed.NewReceiver(t, nil), testbed.NewReceiver(t, nil)
	a := serve(t, env{"NATS_URL": url, "WEBHOOK_URL": ours.URL})
	registry := endpoint.NewRegistry(a.nats())
	before, err := registry.Get(t.Context(), endpoint.GlobalID)
	require.NoError(t, err)
	second := func() *app {
		return newApp(t, env{"NATS_URL": url, "WEBHOOK_URL": theirs.URL, "WEBHOOK_EVENTS": "payout.*"})
	}

	for setting, value := range map[string]string{"ENCRYPTION_KEY": "AQIDBAUGBwgJCgsMDQ4PEBESExQVFhcYGRobHB0eHyA=", "HTTP_ADDR": a.env["HTTP_ADDR"]} {
		for range 3 {
			b := second()
			b.env[setting] = value
			require.Equal(t, 1, b.launch().wait())
			require.Contains(t, b.stderr.String(), "LEDGERHOOK_"+setting)
		}
	}
	after, err := registry.Get(t.Context(), endpoint.GlobalID)
	require.NoError(t, err)
	assert.Equal(t, before, after)
	a.emit("a.b", `"still sent"`)
	ours.WaitFor("still sent")
	assert.NotContains(t, a.stderr.String(), "disagrees")

	b := second().start()
	a.waitForLog("another process disagrees about the global webhook")
	b.waitForLog("another process disagrees about the global webhook")
}
