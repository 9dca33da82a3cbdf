package e2e

import (
	"crypto/tls"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/pkg/publisher"
	"github.com/ledgerhook/ledgerhook/streams"
)

func TestWhileNATSIsAwayTheAPISays503QuietlyAndThenHeals(t *testing.T) {
	t.Parallel()
	server := testbed.NewNATS(t)
	receiver := testbed.NewReceiver(t, respondAfter(20*time.Millisecond))
	a := newApp(t, env{"NATS_URL": server.URL, "WEBHOOK_URL": receiver.URL, "CONCURRENCY": "4"}).launch()
	requireAway := func() {
		testbed.Eventually(t, "503", func() bool {
			return a.call(http.MethodPost, "/v1/events", `{"event":"a.b","data":0}`).status == http.StatusServiceUnavailable
		})
		assert.Equal(t, http.StatusServiceUnavailable, a.probe("/readyz").status)
		assert.Equal(t, http.StatusOK, a.probe("/healthz").status)
	}
	requireAway()
	server.Start()
	a.waitUntilReady()

	a.flood("", "a.b", "backlog", 400)
	receiver.Wait(20)
	server.Stop()
	requireAway()
	cpu, lines := a.metric("process_cpu_seconds_total"), strings.Count(a.stderr.String(), "\n")
	time.Sleep(8 * time.Second)
	assert.Less(t, a.metric("process_cpu_seconds_total")-cpu, 1.0, "a busy loop would take all 8 seconds")
	assert.Less(t, strings.Count(a.stderr.String(), "\n")-lines, 20)

	server.Start()
	a.waitUntilReady()
	a.emit("a.b", `"after"`)
	a.waitUntilIdle("global")
	assert.Len(t, receiver.With("backlog"), 400, "what was answered during the outage is recorded, not sent again")
	receiver.WaitFor("after")
}

func TestNATSComingBackEmptyIsSetUpAgain(t *testing.T) {
	t.Parallel()
	server, receiver := testbed.StartNATS(t), testbed.NewReceiver(t, nil)
	a := serve(t, env{"NATS_URL": server.URL, "WEBHOOK_URL": receiver.URL, "WEBHOOK_START": "new"})
	a.emit("a.b", `"before"`)
	a.waitUntilIdle("global")
	server.Stop()
	server.Options.StoreDir = t.TempDir()
	server.Start()
	testbed.Eventually(t, "the API", func() bool {
		return a.call(http.MethodPost, "/v1/events", `{"event":"a.b","data":"after"}`).status == http.StatusAccepted
	})
	assert.Equal(t, uint64(1), receiver.WaitFor("after").Sequence())
}

func TestDeletedConsumersComeBackWithNothingSkippedOrRepeated(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, func(w http.ResponseWriter, r testbed.Request) {
		if r.Has("retried") && r.Attempt() == 1 {
			w.WriteHeader(http.StatusInternalServerError)
		}
	})
	a := serve(t, env{"WEBHOOK_URL": receiver.URL, "RETRY_SCHEDULE": "6s"})
	a.flood("", "a.b", "before", 50)
	a.emit("a.b", `"retried"`)
	a.waitUntilIdle("global")

	js := a.nats()
	testbed.Eventually(t, "the retry consumer", func() bool {
		return js.DeleteConsumer(t.Context(), streams.Retries, "retry-global-6000ms") == nil
	})
	require.NoError(t, js.DeleteConsumer(t.Context(), streams.Log, "live-global"))
	a.flood("", "a.b", "after", 50)
	a.waitForState("global", attempt.Delivered, 101)
	a.waitUntilIdle("global")
	assert.Len(t, receiver.With("before"), 50)
	assert.Len(t, receiver.With("after"), 50)
	assert.Len(t, receiver.With("retried"), 2)
}

func TestAFullLogRefusesPublishersAndKeepsEveryEvent(t *testing.T) {
	t.Parallel()
	a := serve(t, env{"MAX_BYTES": "64KiB"})
	data := `"` + strings.Repeat("x", 4000) + `"`
	stored := 0
	var answer response
	for ; stored < 100; stored++ {
		if answer = a.call(http.MethodPost, "/v1/events", `{"event":"a.b","data":`+data+`}`); answer.status != http.StatusAccepted {
			break
		}
	}
	assert.Equal(t, http.StatusInsufficientStorage, answer.status)
	assert.Contains(t, answer.body, "LEDGERHOOK_MAX_BYTES")
	batch := make([]event.Event, 40)
	for i := range batch {
		batch[i] = event.Event{Source: "test", ID: fmt.Sprint(i), Type: "a.b", Data: []byte(data)}
	}
	_, err := a.publisher("").PublishBatch(t.Context(), batch)
	require.ErrorIs(t, err, publisher.ErrFull)

	receiver := testbed.NewReceiver(t, nil)
	a.stop()
	a.env["WEBHOOK_URL"] = receiver.URL
	a.start().waitUntilIdle("global")
	requireOnceEach(t, receiver, stored)
}

func TestWhenRecordingFailsTheRecordIsRetriedAndNotTheRequest(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, nil)
	a := serve(t, env{"WEBHOOK_URL": receiver.URL})
	limit := func(bytes int64) {
		stream, err := a.nats().Stream(t.Context(), streams.Attempts)
		require.NoError(t, err)
		config := stream.CachedInfo().Config
		config.MaxBytes = bytes
		_, err = a.nats().UpdateStream(t.Context(), config)
		require.NoError(t, err)
	}
	limit(1)
	a.flood("", "a.b", "x", 1500)
	a.waitForLog("record attempts")
	assert.Contains(t, a.probe("/readyz").body, "cannot record attempts")
	assert.Less(t, receiver.Count(), 700, "requests stop while they cannot be recorded")
	limit(-1)
	a.waitUntilIdle("global")
	requireOnceEach(t, receiver, 1500)
	assert.Len(t, a.attempts("global"), 1500)
}

func TestReplicasStartAtOnceOnAnEmptyClusterAndOutliveItsLeader(t *testing.T) {
	t.Parallel()
	nodes, url := testbed.StartCluster(t)
	receiver := testbed.NewReceiver(t, nil)
	var replicas []*app
	for range 3 {
		replicas = append(replicas, newApp(t, env{"NATS_URL": url, "REPLICAS": "3", "WEBHOOK_URL": receiver.URL}).launch())
	}
	for _, replica := range replicas {
		replica.waitUntilReady()
	}
	a := replicas[0]
	a.flood("", "a.b", "before", 300)
	receiver.Wait(300)
	a.waitUntilIdle("global")
	requireOnceEach(t, receiver, 300)

	log, err := a.nats().Stream(t.Context(), streams.Log)
	require.NoError(t, err)
	require.Equal(t, 3, log.CachedInfo().Config.Replicas)
	for _, node := range nodes {
		if node.Name() == log.CachedInfo().Cluster.Leader {
			node.Stop()
		}
	}
	a.flood("", "a.b", "after", 300)
	testbed.Eventually(t, "every event", func() bool { return len(receiver.ByID()) == 600 })
}

func TestAnExternalServerIsUsedWithCredentialsAndTLS(t *testing.T) {
	t.Parallel()
	certs := testbed.NewCertificates(t)
	server := testbed.NewNATS(t)
	server.Options.Username, server.Options.Password = "ledgerhook", "right-password"
	server.Options.TLSConfig = &tls.Config{
		Certificates: []tls.Certificate{certs.Pair}, ClientCAs: certs.Pool, ClientAuth: tls.RequireAndVerifyClientCert, MinVersion: tls.VersionTLS12,
	}
	server.Options.TLSVerify, server.Options.TLSTimeout = true, 30
	server.Start()
	receiver := testbed.NewReceiver(t, nil)
	a := newApp(t, env{
		"NATS_URL": strings.Replace(server.URL, "nats://", "tls://ledgerhook:wrong-password@", 1), "WEBHOOK_URL": receiver.URL,
		"NATS_CA": certs.CertFile, "NATS_CERT": certs.CertFile, "NATS_KEY": certs.KeyFile,
	})
	refused := a.run("", "serve")
	assert.Equal(t, 1, refused.code)
	assert.Contains(t, refused.stderr, "Authorization Violation")
	assert.NotContains(t, refused.stderr, "wrong-password")

	a.env["NATS_URL"], a.env["NATS_USER"] = server.URL, "ledgerhook"
	a.env["NATS_PASSWORD_FILE"] = writeFile(t, "password", []byte("right-password\n"))
	a.start().emit("a.b", "1")
	receiver.Wait(1)
}

func TestAnExternalServerIsUsedWithACredentialsFile(t *testing.T) {
	t.Parallel()
	server := testbed.NewNATS(t)
	creds := server.RequireOperator()
	server.Start()
	receiver := testbed.NewReceiver(t, nil)
	serve(t, env{"NATS_URL": server.URL, "NATS_CREDS": creds, "WEBHOOK_URL": receiver.URL}).emit("a.b", "1")
	receiver.Wait(1)
}

func TestServeLeavesExistingStreamsAndApplyChangesThem(t *testing.T) {
	t.Parallel()
	a := newApp(t, env{"RETENTION": "90d"})
	assert.Contains(t, a.run("", "streams", "apply", "--dry-run").stdout, "would create LEDGER\n")
	assert.Contains(t, a.run("", "streams", "apply").stdout, "created      LEDGER\n")
	assert.NotContains(t, a.run("", "streams", "apply").stdout, "ated")

	a.env["RETENTION"] = "1h"
	a.start().waitForLog("max_age 2160h0m0s -> 1h0m0s")
	a.emit("a.b", "1")
	retention := func() time.Duration {
		log, err := a.nats().Stream(t.Context(), streams.Log)
		require.NoError(t, err)
		require.Equal(t, jetstream.DiscardNew, log.CachedInfo().Config.Discard)
		return log.CachedInfo().Config.MaxAge
	}
	refused := a.run("", "streams", "apply")
	assert.Equal(t, 1, refused.code)
	assert.Contains(t, refused.stderr, "would drop data")
	assert.Equal(t, 2160*time.Hour, retention())
	assert.Zero(t, a.run("", "streams", "apply", "--force").code)
	assert.Equal(t, time.Hour, retention())
}
