package broker_test

import (
	"crypto/tls"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/nats-io/nkeys"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/platform/broker"
	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

func dial(t *testing.T, url string, config broker.Config) (*broker.Broker, error) {
	t.Helper()
	config.URL = settings.Secret(url)
	require.NoError(t, config.Validate())
	b, err := broker.Dial(&config, slog.New(slog.DiscardHandler))
	if err == nil {
		t.Cleanup(b.Conn.Close)
	}
	return b, err
}

func withStreams(t *testing.T, url string) *broker.Broker {
	t.Helper()
	b, err := dial(t, url, broker.Config{})
	require.NoError(t, err)
	_, err = streams.Ensure(t.Context(), b.JetStream, streams.Settings{})
	require.NoError(t, err)
	return b
}

func TestTLSFirstIsUsedAndAMismatchNamesTheSetting(t *testing.T) {
	t.Parallel()
	certificates := testbed.NewCertificates(t)
	for _, first := range []bool{true, false} {
		n := testbed.NewNATS(t)
		n.Options.TLSConfig = &tls.Config{Certificates: []tls.Certificate{certificates.Pair}, MinVersion: tls.VersionTLS12}
		n.Options.TLSHandshakeFirst, n.Options.TLSTimeout = first, 2
		n.Start()
		b, err := dial(t, n.URL, broker.Config{CA: certificates.CertFile, TLSFirst: settings.Switch(first)})
		require.NoError(t, err)
		require.NoError(t, b.Probe(t.Context()))
		_, err = dial(t, n.URL, broker.Config{CA: certificates.CertFile, TLSFirst: settings.Switch(!first)})
		require.ErrorContains(t, err, "LEDGERHOOK_NATS_TLS_FIRST")
	}
}

func TestAnNkeySeedIsTakenInEachOfItsForms(t *testing.T) {
	t.Parallel()
	newUser := func() (seed, public string) {
		key, err := nkeys.CreateUser()
		require.NoError(t, err)
		text, err := key.Seed()
		require.NoError(t, err)
		public, err = key.PublicKey()
		require.NoError(t, err)
		return string(text), public
	}
	file := func(text string) string {
		path := filepath.Join(t.TempDir(), "user.nk")
		require.NoError(t, os.WriteFile(path, []byte(text), 0o600))
		return path
	}
	seed, public := newUser()
	n := testbed.NewNATS(t)
	n.Options.Nkeys = []*server.NkeyUser{{Nkey: public}}
	n.Start()
	decorated := "-----BEGIN USER NKEY SEED-----\r\n" + seed + "\r\n------END USER NKEY SEED------\r\n"
	for _, creds := range []string{seed, file(seed), file(seed + "\n" + public + "\n"), file(decorated)} {
		b, err := dial(t, n.URL, broker.Config{Creds: creds})
		require.NoError(t, err)
		require.NoError(t, b.Probe(t.Context()))
	}
	stranger, _ := newUser()
	_, err := dial(t, n.URL, broker.Config{Creds: stranger})
	require.ErrorIs(t, err, nats.ErrAuthorization)
	assert.NotContains(t, err.Error(), stranger)
}

func TestADomainIsCheckedAndOneThatDoesNotRespondIsNamed(t *testing.T) {
	t.Parallel()
	for _, config := range []broker.Config{{Domain: "hub"}, {TLSFirst: true}, {URL: "nats://n", Domain: "a.b"}, {URL: "nats://n", Domain: "a >"}} {
		config.Listen = "127.0.0.1:4222"
		assert.ErrorContains(t, config.Validate(), "LEDGERHOOK_NATS_")
	}
	b, err := dial(t, testbed.StartNATS(t).URL, broker.Config{Domain: "nowhere"})
	require.NoError(t, err)
	require.ErrorContains(t, b.Probe(t.Context()), `LEDGERHOOK_NATS_DOMAIN is "nowhere"`)
}

func TestAConsumersWindowIsLoweredToTheLowestLimit(t *testing.T) {
	t.Parallel()
	b := withStreams(t, testbed.StartNATSWith(t, testbed.Account("max_ack_pending: 300"), "limits { max_ack_pending: 700 }").URL)
	consumer, err := b.JetStream.CreateOrUpdateConsumer(t.Context(), streams.Retries, streams.RetryConsumer("e", time.Second))
	require.NoError(t, err)
	assert.Equal(t, 300, consumer.CachedInfo().Config.MaxAckPending)
	assert.Equal(t, 50_000, broker.WindowOf(consumer.CachedInfo()))

	config := consumer.CachedInfo().Config
	config.MaxAckPending = 1
	consumer, err = b.JetStream.UpdateConsumer(t.Context(), streams.Retries, config)
	require.NoError(t, err)
	assert.Equal(t, 1, broker.WindowOf(consumer.CachedInfo()))
}

func TestTheServersOwnLimitsAreFoundWithoutLeavingAnything(t *testing.T) {
	t.Parallel()
	const limits = `limits { max_ack_pending: 700, max_request_batch: 90, duplicate_window: "1m", batch { max_msgs: 40 } }`
	for name, start := range map[string]func(*testing.T) string{
		"current": func(t *testing.T) string { t.Helper(); return testbed.StartNATSWith(t, "", limits).URL },
		"oldest":  func(t *testing.T) string { t.Helper(); return testbed.StartOldestNATS(t, "", limits) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			b := withStreams(t, start(t))
			plan, err := streams.NewPlan(t.Context(), b.JetStream, streams.Settings{})
			require.NoError(t, err)
			lowered := map[string]string{}
			for _, limit := range b.Limits(t.Context(), plan) {
				if limit.Effect != "" {
					lowered[limit.Name] = limit.Value
				}
			}
			assert.Equal(t, map[string]string{"max_ack_pending": "700", "max_request_batch": "90", "duplicate_window": "1m0s", "batch.max_msgs": "40"}, lowered)
			assert.Equal(t, 40, b.MaxCommit(t.Context()))
			account, err := b.JetStream.AccountInfo(t.Context())
			require.NoError(t, err)
			assert.Equal(t, []int{len(plan), 0, 0}, []int{account.Streams, account.Consumers, int(account.Store)})
		})
	}
}

func TestAConsumerBeyondTheAccountsLimitIsATrouble(t *testing.T) {
	t.Parallel()
	b := withStreams(t, testbed.StartNATSWith(t, testbed.Account("max_consumers: 16"), "").URL)
	var err error
	for i := range 17 {
		require.NoError(t, err)
		_, err = b.JetStream.CreateConsumer(t.Context(), streams.Log, jetstream.ConsumerConfig{Durable: fmt.Sprint("c", i), MemoryStorage: true})
	}
	require.ErrorContains(t, err, "max_consumers")
	require.ErrorContains(t, b.Trouble(), "max_consumers")
}

func TestBeingDroppedAsASlowConsumerIsATroubleAndARestartIsNot(t *testing.T) {
	t.Parallel()
	n := testbed.StartNATSWith(t, "max_payload: 64KB\nmax_pending: 64KB", "")
	b, err := dial(t, n.URL, broker.Config{})
	require.NoError(t, err)
	n.Stop()
	n.Start()
	testbed.Eventually(t, "the reconnection", func() bool { return b.Conn.Stats().Reconnects > 0 && b.Probe(t.Context()) == nil })
	require.NoError(t, b.Trouble())

	// Each subscription gets its own copy, so one message is far more than max_pending.
	for range 200 {
		_, err = b.Conn.Subscribe("flood", func(*nats.Msg) {})
		require.NoError(t, err)
	}
	sender := testbed.Connect(t, n.URL).Conn()
	testbed.Eventually(t, "the trouble", func() bool {
		require.NoError(t, sender.Publish("flood", make([]byte, 64<<10)))
		return b.Trouble() != nil
	})
	require.ErrorContains(t, b.Trouble(), "slow consumer")
}
