package alerts

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/metric/noop"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/pkg/publisher"
	"github.com/ledgerhook/ledgerhook/streams"
)

// A site is an installation with a mail server that has not been started, and no mailer.
type site struct {
	t        *testing.T
	js       jetstream.JetStream
	registry *endpoint.Registry
	server   *testbed.MailServer
	notices  int

	mu  sync.Mutex
	log strings.Builder
}

func newSite(t *testing.T) *site {
	t.Helper()
	js := testbed.Streams(t, streams.Settings{})
	return &site{t: t, js: js, registry: endpoint.NewRegistry(js), server: testbed.NewMailServer(t)}
}

func (s *site) Write(line []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.log.Write(line)
}

func (s *site) logged() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.log.String()
}

func configOf(t *testing.T, url string) *Config {
	t.Helper()
	config := &Config{From: "Acme Pay <webhooks@pay.example>"}
	require.NoError(t, config.Server.EnvDecode(url))
	return config
}

func (s *site) mailer(config *Config) *Mailer {
	m, err := NewMailer(Dependencies{JetStream: s.js, Registry: s.registry, Log: slog.New(slog.NewTextHandler(s, nil)), Meter: noop.Meter{}}, config)
	require.NoError(s.t, err)
	return m
}

// start runs a replica until stop is called, or the test ends.
func (s *site) start() (stop func()) {
	m := s.mailer(configOf(s.t, "smtp://"+s.server.Address))
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { m.Run(ctx) })
	stop = func() { cancel(); running.Wait() }
	s.t.Cleanup(stop)
	return stop
}

func tenantsEndpoint(id string, emails ...string) *endpoint.Endpoint {
	return &endpoint.Endpoint{
		ID: id, Kind: endpoint.Webhook, Tenant: "acme", AlertEmails: emails,
		Webhook: &endpoint.WebhookSettings{URL: "https://hooks.example/in/tok3n?key=s3cret"},
	}
}

func (s *site) create(id string, emails ...string) {
	require.NoError(s.t, s.registry.Create(s.t.Context(), tenantsEndpoint(id, emails...), endpoint.Creation{}))
}

// announce publishes notices as a sender does. Their reasons are numbered from 1.
func (s *site) announce(id string, states ...endpoint.State) {
	pub, err := publisher.New(s.js.Conn(), publisher.Config{Tenant: event.SystemTenant})
	require.NoError(s.t, err)
	for _, state := range states {
		s.notices++
		notice, err := event.New(endpoint.NoticeSource, fmt.Sprint(s.notices), state.NoticeType(),
			endpoint.NoticeData{Endpoint: id, Reason: fmt.Sprintf("reason %d.", s.notices)})
		require.NoError(s.t, err)
		_, err = pub.Publish(s.t.Context(), notice)
		require.NoError(s.t, err)
	}
}

// settle waits until a mailer has read every notice, and its status is as wanted.
func (s *site) settle(wanted func(MailStatus) bool) (status MailStatus) {
	s.t.Helper()
	testbed.Eventually(s.t, "the mailer's status", func() bool {
		stored, _, err := section[head](s.js).Get(s.t.Context(), headKey)
		status = stored.Status
		return err == nil && !stored.Off && stored.Through.Sequence == uint64(s.notices) && wanted(status)
	})
	return status
}

func waiting(n int) func(MailStatus) bool { return func(s MailStatus) bool { return s.Waiting == n } }

func alertOf(state endpoint.State, reason string) *alert {
	return &alert{To: "ops@acme.example", Changes: []change{{ID: "1", State: state, Reason: safeText(reason, maxReason), Time: time.Now()}}}
}
