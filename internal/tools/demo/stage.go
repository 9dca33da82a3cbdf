package demo

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/process"
	"github.com/ledgerhook/ledgerhook/internal/tools/receiver"
	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// A stage is the running pipeline with its receiver.
type stage struct {
	config            Config
	api, nats, health string
	apiKey, secret    string
	dir               string
	http              *http.Client
	receiver          *process.Server

	stop     context.CancelFunc
	stopped  chan struct{}
	serveErr error

	mu       sync.Mutex
	wanted   []want
	secrets  map[string]string   // of tenants' endpoints, by path
	received map[string][]string // webhook-ids, by path
}

// A sample is an event to publish.
type sample struct{ eventType, data string }

// A want is a delivery that must arrive at a path, known by a part of its body.
type want struct{ path, text string }

func newStage(ctx context.Context, config Config) (*stage, error) {
	s := &stage{
		config: config, apiKey: "demo_" + rand.Text(), secret: rand.Text(), stopped: make(chan struct{}),
		secrets: map[string]string{}, received: map[string][]string{}, http: &http.Client{Transport: &http.Transport{}, Timeout: 30 * time.Second},
	}
	listeners, err := listen(ctx, !config.Once)
	if err != nil {
		return nil, err
	}
	s.api, s.nats, s.health = "http://"+listeners[1].Addr().String(), listeners[2].Addr().String(), listeners[3].Addr().String()
	for _, listener := range listeners[1:] {
		err = errors.Join(err, listener.Close())
	}
	if err == nil {
		s.dir, err = os.MkdirTemp("", "ledgerhook-demo-")
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("prepare the demo's ports and folder: %w", err), listeners[0].Close())
	}
	s.receiver = process.Serve(listeners[0], &receiver.Receiver{
		Secret: s.secretFor, Status: responseStatus, Report: s.report,
	}, slog.Default())

	serving, stop := context.WithCancel(ctx)
	s.stop = stop
	go func() {
		defer close(s.stopped)
		s.serveErr = config.Serve(serving, s.environ())
	}()
	probe, err := client.New(client.Config{URL: "http://" + s.health, HTTPClient: s.http})
	if err != nil || !s.await(ctx, func() bool { return probe.Do(ctx, http.MethodGet, "/readyz", nil, nil) == nil }) {
		return nil, errors.Join(errors.New("the pipeline did not start"), s.close())
	}
	s.say("Ledgerhook is running with NATS embedded: API %s, NATS %s, receiver http://%s", s.api, s.nats, s.receiver.Address)
	return s, nil
}

// listen opens loopback listeners for the receiver, the API, NATS and the health probes, in that order. If usual
// is set, it uses the default ports where they are free. Otherwise it uses any free ports.
func listen(ctx context.Context, usual bool) (listeners []net.Listener, err error) {
	var config net.ListenConfig
	for _, port := range []string{"0", "8080", "4222", "8081"} {
		var listener net.Listener
		if usual {
			listener, _ = config.Listen(ctx, "tcp", "127.0.0.1:"+port)
		}
		if listener == nil {
			if listener, err = config.Listen(ctx, "tcp", "127.0.0.1:0"); err != nil {
				return nil, fmt.Errorf("listen on loopback: %w", err)
			}
		}
		listeners = append(listeners, listener)
	}
	return listeners, nil
}

func (s *stage) environ() []string {
	return []string{
		"LEDGERHOOK_DATA_DIR=" + s.dir,
		"LEDGERHOOK_NATS_LISTEN=" + s.nats,
		"LEDGERHOOK_HTTP_ADDR=" + strings.TrimPrefix(s.api, "http://"),
		"LEDGERHOOK_HEALTH_ADDR=" + s.health,
		"LEDGERHOOK_API_KEY=" + s.apiKey,
		"LEDGERHOOK_SIGNING_SECRET=" + s.secret,
		"LEDGERHOOK_WEBHOOK_URL=http://" + s.receiver.Address + globalPath,
		"LEDGERHOOK_RETRY_SCHEDULE=1s,5s,30s",
		"LEDGERHOOK_FAILING_AFTER=10s",
		"LEDGERHOOK_ALLOW_HTTP=true",
		"LEDGERHOOK_ALLOW_NETWORKS=127.0.0.0/8",
		"LEDGERHOOK_LOG_LEVEL=error",
		"LEDGERHOOK_LOG_FORMAT=text",
	}
}

func (s *stage) close() error {
	s.stop()
	s.http.CloseIdleConnections()
	<-s.stopped
	s.receiver.Close()
	return errors.Join(s.serveErr, os.RemoveAll(s.dir))
}

func (s *stage) say(format string, args ...any) {
	s.mu.Lock()
	defer s.mu.Unlock()
	fmt.Fprintf(s.config.Out, format+"\n", args...)
}

func (s *stage) report(d receiver.Delivery) {
	if strings.Contains(d.Body, background) || strings.Contains(d.Body, `"tenant":"`+shop+`"`) {
		return
	}
	s.say("  %s\n      %s", d, terminal.Clean(d.Body))
	s.mu.Lock()
	defer s.mu.Unlock()
	s.received[d.Path] = append(s.received[d.Path], d.ID)
	s.wanted = slices.DeleteFunc(s.wanted, func(w want) bool {
		return d.Status == http.StatusOK && d.Path == w.path && strings.Contains(d.Body, w.text)
	})
}

func (s *stage) receivedAt(path string) []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Compact(slices.Clone(s.received[path]))
}

// play publishes the samples, and waits for the deliveries that they should cause.
func (s *stage) play(ctx context.Context, tenant string, samples []sample, wanted ...want) error {
	s.mu.Lock()
	s.wanted = wanted
	s.mu.Unlock()
	for _, sample := range samples {
		body := fmt.Sprintf(`{"event":%q,"data":%s}`, sample.eventType, sample.data)
		if err := s.post(ctx, tenant, "/v1/events", body); err != nil {
			return err
		}
	}
	var missing []want
	if !s.await(ctx, func() bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		missing = slices.Clone(s.wanted)
		return len(missing) == 0
	}) {
		return fmt.Errorf("deliveries are missing: %v", missing)
	}
	return nil
}

func (s *stage) await(ctx context.Context, done func() bool) bool {
	ctx, cancel := context.WithTimeout(ctx, s.config.Timeout)
	defer cancel()
	for !done() {
		select {
		case <-s.stopped:
			return false
		default:
		}
		if !backoff.Sleep(ctx, 10*time.Millisecond) {
			return false
		}
	}
	return true
}

func (s *stage) clientFor(tenant string) (*client.Client, error) {
	return client.New(client.Config{URL: s.api, Key: s.apiKey, Tenant: tenant, HTTPClient: s.http})
}

func (s *stage) post(ctx context.Context, tenant, path, body string) error {
	api, err := s.clientFor(tenant)
	if err != nil {
		return err
	}
	return api.Do(ctx, http.MethodPost, path, json.RawMessage(body), nil)
}

// addEndpoint registers a path of the receiver, and tells the receiver its secret.
func (s *stage) addEndpoint(ctx context.Context, tenant, path string, spec client.EndpointSpec) error {
	api, err := s.clientFor(tenant)
	if err != nil {
		return err
	}
	spec.URL = new("http://" + s.receiver.Address + path)
	created, err := api.CreateEndpoint(ctx, spec, "")
	if err != nil {
		return err
	}
	secret, err := api.Secret(ctx, created.ID)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.secrets[path] = secret
	return err
}

func (s *stage) secretFor(path string) (string, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return cmp.Or(s.secrets[path], s.secret), nil
}
