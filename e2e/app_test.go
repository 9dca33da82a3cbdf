package e2e

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/pkg/publisher"
)

const (
	apiKey        = "master-key-for-tests"
	encryptionKey = "MDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3ODlhYmNkZWY="
	signingSecret = "whsec_c2lnbmluZyBzZWNyZXQgZm9yIHRoZSB0ZXN0cyEhISE="
)

// An app is `ledgerhook serve`, which keeps its addresses and data across restarts.
type app struct {
	*child
	t        testing.TB
	env      env
	key      string
	binary   func() (string, error)
	services []string
	client   *http.Client
	js       jetstream.JetStream
	serial   int
}

func newApp(t testing.TB, settings env) *app {
	t.Helper()
	a := &app{t: t, key: apiKey, binary: checkedBinary, client: &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 64}}, env: env{
		"DATA_DIR": t.TempDir(), "NATS_LISTEN": testbed.Address(t), "HTTP_ADDR": testbed.Address(t), "HEALTH_ADDR": testbed.Address(t),
		"API_KEY": apiKey, "SIGNING_SECRET": signingSecret, "ENCRYPTION_KEY": encryptionKey,
		"ALLOW_HTTP": "true", "ALLOW_NETWORKS": "127.0.0.0/8",
	}}
	a.env["URL"] = "http://" + a.env["HTTP_ADDR"]
	maps.Copy(a.env, settings)
	t.Cleanup(a.client.CloseIdleConnections)
	return a
}

func serve(t *testing.T, settings env) *app {
	t.Helper()
	return newApp(t, settings).start()
}

// serveUnderLoad is serve without the race detector.
func serveUnderLoad(t testing.TB, settings env) *app {
	t.Helper()
	a := newApp(t, settings)
	a.binary = plainBinary
	return a.start()
}

// launch starts the process without waiting for it.
func (a *app) launch() *app {
	a.t.Helper()
	a.child = spawn(a.t, a.binary, a.env, "", append([]string{"serve"}, a.services...)...)
	return a
}

func (a *app) start() *app {
	a.t.Helper()
	a.launch().waitUntilReady()
	return a
}

func (a *app) waitUntilReady() {
	a.t.Helper()
	testbed.Eventually(a.t, "/readyz", func() bool {
		require.False(a.t, a.hasExited(), "the process has ended")
		return a.probe("/readyz").status == http.StatusOK
	})
}

// stop sends SIGTERM, and expects a clean exit.
func (a *app) stop() {
	a.t.Helper()
	a.client.CloseIdleConnections()
	require.NoError(a.t, a.cmd.Process.Signal(syscall.SIGTERM))
	require.Zero(a.t, a.wait())
}

// run runs a command with the app's settings.
func (a *app) run(stdin string, args ...string) result {
	a.t.Helper()
	return command(a.t, a.env, stdin, args...)
}

// A response has status 0 if the request failed, and the error as its body.
type response struct {
	status int
	header http.Header
	body   string
}

func (a *app) request(method, url, body string, headers ...string) response {
	request, err := http.NewRequestWithContext(a.t.Context(), method, url, strings.NewReader(body))
	if err != nil {
		return response{body: err.Error()}
	}
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	answer, err := a.client.Do(request)
	if err != nil {
		return response{body: err.Error()}
	}
	defer answer.Body.Close()
	text, _ := io.ReadAll(answer.Body)
	return response{answer.StatusCode, answer.Header, string(text)}
}

// call makes a request of the API with the master key.
func (a *app) call(method, path, body string, headers ...string) response {
	return a.request(method, a.env["URL"]+path, body, append([]string{"Authorization", "Bearer " + a.key}, headers...)...)
}

func (a *app) probe(path string) response {
	return a.request(http.MethodGet, "http://"+a.env["HEALTH_ADDR"]+path, "")
}

// decode checks a response's status, and returns its body.
func decode[T any](t testing.TB, r response, status int) (body T) {
	t.Helper()
	require.Equal(t, status, r.status, r.body)
	require.NoError(t, json.Unmarshal([]byte(r.body), &body), r.body)
	return body
}

// emit publishes one event over HTTP, and returns its sequence.
func (a *app) emit(eventType, data string, headers ...string) uint64 {
	a.t.Helper()
	answer := a.call(http.MethodPost, "/v1/events", fmt.Sprintf(`{"event":%q,"data":%s}`, eventType, data), headers...)
	return decode[publisher.Receipt](a.t, answer, http.StatusAccepted).Sequence
}

// nats returns a connection to the app's server.
func (a *app) nats() jetstream.JetStream {
	a.t.Helper()
	if a.js == nil {
		a.js = testbed.Connect(a.t, cmp.Or(a.env["NATS_URL"], "nats://"+a.env["NATS_LISTEN"]))
	}
	testbed.Eventually(a.t, "a connection to NATS", a.js.Conn().IsConnected)
	return a.js
}

func (a *app) publisher(tenant string) *publisher.Publisher {
	a.t.Helper()
	pub, err := publisher.New(a.nats().Conn(), publisher.Config{Tenant: tenant})
	require.NoError(a.t, err)
	return pub
}

// flood publishes n events over NATS, whose data is {"kind":kind,"n":…}.
func (a *app) flood(tenant, eventType, kind string, n int) {
	a.t.Helper()
	events := make([]event.Event, n)
	for i := range events {
		a.serial++
		events[i] = event.Event{
			Source: "test", ID: fmt.Sprint(a.env["HTTP_ADDR"], "/", a.serial), Type: eventType,
			Data: fmt.Appendf(nil, `{"kind":%q,"n":%d}`, kind, i),
		}
	}
	_, err := a.publisher(tenant).PublishBatch(a.t.Context(), events)
	require.NoError(a.t, err)
}

// attempts returns an endpoint's records so far.
func (a *app) attempts(endpoint string) (records []*attempt.Record) {
	a.t.Helper()
	for record, err := range attempt.NewLog(a.nats()).Scan(a.t.Context(), endpoint, 1) {
		require.NoError(a.t, err)
		records = append(records, record)
	}
	return records
}

// waitForState returns the endpoint's records with the state, once there are n.
func (a *app) waitForState(endpoint string, state attempt.State, n int) (found []*attempt.Record) {
	a.t.Helper()
	testbed.Eventually(a.t, fmt.Sprint(n, " records that say ", state), func() bool {
		found = nil
		for _, record := range a.attempts(endpoint) {
			if record.State == state {
				found = append(found, record)
			}
		}
		return len(found) >= n
	})
	return found
}

// waitUntilIdle returns once the endpoint's consumer has nothing left, so that
// no first attempt is still to come. It asks the log what is left, since a
// consumer counts an event only a moment after its acknowledgement.
func (a *app) waitUntilIdle(id string) {
	a.t.Helper()
	testbed.Eventually(a.t, "the consumer of "+id+" to be idle", func() bool {
		consumer, err := a.nats().Consumer(a.t.Context(), "LEDGER", "live-"+id)
		if err != nil {
			return false
		}
		info := consumer.CachedInfo()
		for _, filter := range endpoint.FiltersOf(info) {
			if _, err := store.NewStream(a.nats(), "LEDGER").Next(a.t.Context(), filter, info.Delivered.Stream+1); !errors.Is(err, store.ErrNotFound) {
				return false
			}
		}
		return info.NumAckPending == 0
	})
}

// metric returns the value of the series whose line starts with the text.
func (a *app) metric(series string) float64 {
	a.t.Helper()
	match := regexp.MustCompile(`(?m)^` + regexp.QuoteMeta(series) + ` (\S+)$`).FindStringSubmatch(a.probe("/metrics").body)
	require.NotNil(a.t, match, "no metric %s", series)
	value, err := strconv.ParseFloat(match[1], 64)
	require.NoError(a.t, err)
	return value
}

// requireOnceEach checks that exactly n events have come, and none twice.
func requireOnceEach(t *testing.T, receiver *testbed.Receiver, n int) {
	t.Helper()
	require.Len(t, receiver.ByID(), n, "distinct events")
	require.Equal(t, n, receiver.Count(), "requests")
}

// printed runs a command that must succeed, and returns what it prints with --json.
func printed[T any](a *app, args ...string) (value T) {
	a.t.Helper()
	r := a.run("", append(args, "--json")...)
	require.Zero(a.t, r.code, r.stderr)
	require.NoError(a.t, json.Unmarshal([]byte(r.stdout), &value), r.stdout)
	return value
}

// get is a request with the master key that must succeed.
func get[T any](a *app, path string, headers ...string) T {
	a.t.Helper()
	return decode[T](a.t, a.call(http.MethodGet, path, "", headers...), http.StatusOK)
}

// status returns the status once the index has counted all that there is.
func (a *app) status() (status operations.Status) {
	a.t.Helper()
	testbed.Eventually(a.t, "the index to catch up", func() bool {
		status = printed[operations.Status](a, "status")
		return status.IndexBehind == 0
	})
	return status
}
