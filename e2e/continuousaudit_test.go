package e2e

import (
	"context"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

func TestADeliveryThatLostItsRetryIsSentAgainByItself(t *testing.T) {
	t.Parallel()
	for name, more := range map[string]string{"without an order": "", "ordered": `,"ordered":true`} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			receiver := testbed.NewReceiver(t, refusing("bad", http.StatusBadRequest))
			a := serve(t, env{"RETRY_SCHEDULE": "1h", "AUDIT_INTERVAL": "100ms"})
			id := a.createEndpoint("acme", receiver.URL, more)
			a.flood("acme", "a.b", "good", 2)
			a.flood("acme", "a.b", "bad", 1)
			a.waitForState(id, attempt.Waiting, 1)
			a.waitUntilIdle(id)
			a.stop()
			require.NoError(t, os.RemoveAll(streamFolder(a.env["DATA_DIR"], streams.Retries)))
			receiver.SetResponder(nil)

			a.start().waitForState(id, attempt.Delivered, 3)
			assert.Equal(t, 2, receiver.With("bad")[1].Attempt())
			assert.Equal(t, figures{3, 3}, a.audit(id))
			testbed.Eventually(t, "the metric", func() bool { return a.metric("ledgerhook_audit_resent_total") == 1 })
			assert.Equal(t, 4, receiver.Count())
		})
	}
}

func TestWhatExpiredWhileItWasOwedIsKnownWithoutTheIndex(t *testing.T) {
	t.Parallel()
	a := serve(t, env{"NATS_URL": testbed.StartNATS(t).URL})
	id := a.createEndpoint("acme", testbed.NewReceiver(t, nil).URL, `,"active":false`)
	a.flood("acme", "a.b", "held", 10)
	a.flood("other", "a.b", "not owed", 3)
	a.stop()
	a.shortenRetention()
	assert.Equal(t, figures{10, 0, 0, 0, 10}, a.start().audit(id))
}

func TestEventsThatExpiredBeforeAnyoneReadThemAreReported(t *testing.T) {
	t.Parallel()
	a := serve(t, env{"NATS_URL": testbed.StartNATS(t).URL})
	a.createEndpoint("acme", testbed.NewReceiver(t, nil).URL, `,"active":false`)
	require.Zero(t, a.run("", "audit").code)
	a.stop()
	a.flood("acme", "a.b", "unseen", 4)
	a.shortenRetention()
	r := a.start().run("", "audit")
	assert.Equal(t, 1, r.code)
	assert.Contains(t, r.stdout, "Retention removed sequences 1 to 4 before the continuous audit had read them")
}

// leadWith makes the server the leader of a stream or a consumer, whose API subjects end with name.
func (a *app) leadWith(server, kind, name string, leader func(context.Context) string) {
	a.t.Helper()
	testbed.Within(a.t, time.Minute, server+" to lead "+name, func() bool {
		ctx, cancel := context.WithTimeout(a.t.Context(), 2*time.Second)
		defer cancel()
		now := leader(ctx)
		if now != server && now != "" {
			a.askToLead(ctx, server, kind, name)
		}
		return now == server
	})
}

func TestAnEventThatOneReplicaHasLostComesFromAnother(t *testing.T) {
	t.Parallel()
	nodes, url := testbed.StartCluster(t)
	receiver, a := testbed.NewReceiver(t, nil), serve(t, env{"NATS_URL": url, "REPLICAS": "3", "AUDIT_INTERVAL": "200ms"})
	id, bad := a.holdEvents(receiver), nodes[2]
	_, _, err := endpoint.NewRegistry(a.nats()).Consumer(t.Context(), id)
	require.NoError(t, err)
	testbed.Eventually(t, "every replica to have the events", func() bool {
		content, _ := os.ReadFile(filepath.Join(streamFolder(bad.Options.StoreDir, streams.Log), "msgs", "1.blk"))
		return strings.Contains(string(content), `"n":17`)
	})
	bad.Stop()
	changeBlock(t, bad.Options.StoreDir, streams.Log, "TARGET", blank)
	bad.Start()
	a.leadWith(bad.Name(), "CONSUMER", "LEDGER.live-"+id, func(ctx context.Context) string {
		if consumer, err := a.nats().Consumer(ctx, streams.Log, "live-"+id); err == nil {
			return consumer.CachedInfo().Cluster.Leader
		}
		return ""
	})
	testbed.Eventually(t, "the endpoint to be resumed", func() bool {
		return a.call(http.MethodPatch, endpointsOf("acme")+"/"+id, `{"active":true}`).status == http.StatusOK
	})
	a.waitForState(id, attempt.Delivered, 20)
	requireOnceEach(t, receiver, 20)

	a.leadWith(bad.Name(), "STREAM", streams.Log, func(ctx context.Context) string {
		if info, err := store.NewStream(a.nats(), streams.Log).Info(ctx); err == nil {
			return info.Cluster.Leader
		}
		return ""
	})
	for range 9 {
		testbed.Eventually(t, "an audit", func() bool { return a.call(http.MethodGet, "/v1/audit", "").status == http.StatusOK })
		assert.Equal(t, figures{20, 20}, a.audit(id))
	}
	testbed.Eventually(t, "the replica to be named", func() bool {
		return strings.Contains(a.run("", "damage").stdout, "The NATS server "+bad.Name()+" lacks sequence 2")
	})
}
