package bench

import (
	"bufio"
	"bytes"
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// A subject is the program under test: `ledgerhook serve`, in a process of its own. It inherits none of the
// caller's settings.
type subject struct {
	*trial
	nats, api, health, key string
	http                   *http.Client
	// stop ends the process cleanly, and kill as a crash would. Both wait for it.
	stop, kill func()
}

// freeAddresses returns n different loopback addresses whose ports are free.
func (t *trial) freeAddresses(n int) []string {
	addresses := make([]string, n)
	for i := range addresses {
		listener, err := new(net.ListenConfig).Listen(t.ctx, "tcp", "127.0.0.1:0")
		if t.check(err) {
			addresses[i] = listener.Addr().String()
			defer listener.Close()
		}
	}
	return addresses
}

// serve starts the services, or all if none is named, with settings such as SYNC=2m or GOMEMLIMIT=1GiB.
func (t *trial) serve(services string, settings ...string) *subject {
	at := t.freeAddresses(3)
	s := &subject{trial: t, nats: "nats://" + at[0], api: "http://" + at[1], health: "http://" + at[2], key: rand.Text()}
	s.http, s.stop, s.kill = &http.Client{Transport: &http.Transport{}, Timeout: 10 * stallTimeout}, func() {}, func() {}
	cmd := exec.CommandContext(t.ctx, t.config.Program, append([]string{"serve"}, strings.Fields(services)...)...) //nolint:gosec // our own binary
	for _, setting := range append([]string{
		"DATA_DIR=" + t.tempDir(), "NATS_LISTEN=" + at[0], "HTTP_ADDR=" + at[1], "HEALTH_ADDR=" + at[2], "API_KEY=" + s.key, "PROFILING=true",
		"ENCRYPTION_KEY=" + base64.StdEncoding.EncodeToString([]byte(strings.Repeat("bench-ke", 4))), // the same for a restart
		"SIGNING_SECRET=" + signingSecret, "DEFAULT_FORMAT=blnk", "ALLOW_HTTP=true", "ALLOW_NETWORKS=127.0.0.1", "MAX_ENDPOINTS=100", "LOG_LEVEL=error",
	}, settings...) {
		if !strings.HasPrefix(setting, "GO") {
			setting = "LEDGERHOOK_" + setting
		}
		cmd.Env = append(cmd.Env, setting)
	}
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	if !t.check(cmd.Start()) {
		return s
	}
	exited := make(chan struct{})
	var killed atomic.Bool
	go func() {
		defer close(exited)
		if err := cmd.Wait(); err != nil && !killed.Load() {
			t.fail(fmt.Errorf("serve has ended: %w: %s", err, stderr.Bytes()))
		}
	}()
	s.stop = func() {
		s.http.CloseIdleConnections()
		_ = cmd.Process.Signal(os.Interrupt) // it may have ended
		<-exited
	}
	s.kill = func() {
		killed.Store(true)
		_ = cmd.Process.Kill() // it may have ended
		<-exited
	}
	t.later(s.stop)
	s.waitUntilReady()
	return s
}

func (s *subject) waitUntilReady() {
	probe, err := client.New(client.Config{URL: s.health, HTTPClient: s.http})
	if !s.check(err) {
		return
	}
	for deadline := time.Now().Add(10 * stallTimeout); backoff.Sleep(s.ctx, 5*time.Millisecond); {
		err := probe.Do(s.ctx, http.MethodGet, "/readyz", nil, nil)
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			s.fail(fmt.Errorf("the process did not become ready: %w", err))
		}
	}
}

// as calls the API for a tenant.
func (s *subject) as(tenant string, call func(*client.Client) error) {
	api, err := client.New(client.Config{URL: s.api, Key: s.key, Tenant: tenant, HTTPClient: s.http})
	if s.check(err) {
		s.check(call(api))
	}
}

// addEndpoint registers a path of the receiver.
func (s *subject) addEndpoint(tenant string, path int) (id string) {
	s.as(tenant, func(api *client.Client) error {
		created, err := api.CreateEndpoint(s.ctx, client.EndpointSpec{URL: new(s.receiver.url(path))}, "")
		if err != nil {
			return err
		}
		secret, err := api.Secret(s.ctx, created.ID)
		id = created.ID
		if err == nil {
			s.receiver.learn(path, secret)
		}
		return err
	})
	return id
}

// overHTTP publishes with one request for each event.
func (s *subject) overHTTP() sendFunc {
	post := s.poster(s.api+"/v1/events", func(header http.Header, _ []byte) { header.Set("X-Blnk-Key", s.key) })
	return func(n int) error { return post(cloudEvent(n)) }
}

func (s *subject) waitUntilFolded() {
	s.drain("events were not folded into balances", 10*time.Millisecond, func() int64 {
		var progress balance.Progress
		s.as("", func(api *client.Client) error {
			return api.Do(s.ctx, http.MethodGet, "/v1/balance-status", nil, &progress)
		})
		return int64(progress.LogSequence - min(progress.Sequence, progress.LogSequence)) //nolint:gosec // far below 2^63
	})
}

func (s *subject) status() (status operations.Status) {
	s.as("", func(api *client.Client) error { return api.Do(s.ctx, http.MethodGet, "/v1/status", nil, &status) })
	return status
}

// liveHeap returns the bytes on the heap that are in use. It has the process collect its garbage three times, because
// the buffers in a sync.Pool outlast one collection.
func (s *subject) liveHeap() float64 {
	probe, err := client.New(client.Config{URL: s.health, HTTPClient: s.http})
	for i := 0; i < 3 && s.check(err); i++ {
		s.check(probe.Do(s.ctx, http.MethodGet, "/debug/pprof/heap?gc=1", nil, nil))
	}
	return s.metric("go_memstats_heap_alloc_bytes")
}

func (s *subject) metric(name string) (value float64) {
	request, err := http.NewRequestWithContext(s.ctx, http.MethodGet, s.health+"/metrics", nil)
	if !s.check(err) {
		return 0
	}
	response, err := s.http.Do(request)
	if !s.check(err) {
		return 0
	}
	defer response.Body.Close()
	for lines := bufio.NewScanner(response.Body); lines.Scan(); {
		if text, found := strings.CutPrefix(lines.Text(), name+" "); found {
			value, err = strconv.ParseFloat(text, 64)
			s.check(err)
			return value
		}
	}
	s.fail(errors.New("this system does not report " + name))
	return 0
}
