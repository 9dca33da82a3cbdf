package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"regexp"
	"strings"
	"time"
)

const (
	startTimeout   = time.Minute
	metricsTimeout = 20 * time.Second
	masterKey      = "compat-master-key"
)

// A server is the binary, running every service on loopback.
type server struct {
	api, health string
	client      *http.Client
}

// observeServer runs the binary, and returns the facts about its routes, schemas and metrics.
func observeServer(ctx context.Context, binary string, complete func(metrics facts) bool) (surface, error) {
	receiver := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	defer receiver.Close()
	addresses, err := freeAddresses(ctx, 3)
	if err != nil {
		return nil, err
	}
	// The receiver is no PostgreSQL, so both sources fail. That is enough for their gauges to be exported.
	database := "postgres://compat@" + receiver.Listener.Addr().String() + "/compat?sslmode=disable&connect_timeout=1"

	running, stop := context.WithCancel(ctx)
	defer stop()
	var log bytes.Buffer
	serve := exec.CommandContext(running, binary, "serve")
	serve.Stderr = &log
	serve.Env = []string{
		"LEDGERHOOK_DATA_DIR=" + binary + "-data", "LEDGERHOOK_API_KEY=" + masterKey, "LEDGERHOOK_WEBHOOK_URL=" + receiver.URL,
		"LEDGERHOOK_HTTP_ADDR=" + addresses[0], "LEDGERHOOK_HEALTH_ADDR=" + addresses[1], "LEDGERHOOK_NATS_LISTEN=" + addresses[2],
		"LEDGERHOOK_BLNK_DATABASE_URL=" + database, "LEDGERHOOK_OUTBOX_DATABASE_URL=" + database,
	}
	if err := serve.Start(); err != nil {
		return nil, err
	}
	exited := make(chan struct{})
	go func() {
		_ = serve.Wait() // it is killed, or else its log says why it ended
		stop()
		close(exited)
	}()
	s := server{api: "http://" + addresses[0], health: "http://" + addresses[1], client: &http.Client{Timeout: 10 * time.Second}}
	observed, err := s.observe(running, complete)
	stop()
	<-exited
	if err != nil {
		return nil, fmt.Errorf("%w; the log of ledgerhook serve:\n%s", err, &log)
	}
	return observed, nil
}

func freeAddresses(ctx context.Context, n int) (addresses []string, err error) {
	for range n {
		listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
		if err != nil {
			return nil, err
		}
		defer listener.Close() // only at the end, so that the ports differ
		addresses = append(addresses, listener.Addr().String())
	}
	return addresses, nil
}

func (s server) observe(ctx context.Context, complete func(metrics facts) bool) (surface, error) {
	// The histograms are exported only once an event has been delivered.
	var refusal error
	published := poll(ctx, startTimeout, func() bool {
		_, _, refusal = s.request(ctx, http.MethodPost, s.api+"/v1/events", `{"event":"a.b","data":{}}`)
		return refusal == nil
	})
	if !published {
		return nil, fmt.Errorf("publish an event: %w", refusal)
	}
	_, text, err := s.request(ctx, http.MethodGet, s.api+"/openapi.json", "")
	if err != nil {
		return nil, err
	}
	observed, err := openAPIFacts(text)
	if err != nil {
		return nil, err
	}
	// These routes are not in the OpenAPI description.
	for route, base := range map[string]string{"/healthz": s.health, "/readyz": s.health, "/portal/sign-in": s.api} {
		status, _, err := s.request(ctx, http.MethodGet, base+route, "")
		if status == 0 {
			return nil, err
		}
		if status != http.StatusNotFound {
			observed[routesPart]["route GET "+route] = ""
		}
	}
	poll(ctx, metricsTimeout, func() bool {
		_, text, err = s.request(ctx, http.MethodGet, s.health+"/metrics", "")
		observed[metricsPart] = metricFacts(string(text))
		return err == nil && complete(observed[metricsPart])
	})
	return observed, errors.Join(err, ctx.Err())
}

// request returns an error for any status but a success. The status is 0 if there was no response.
func (s server) request(ctx context.Context, method, url, body string) (status int, text []byte, err error) {
	request, err := http.NewRequestWithContext(ctx, method, url, strings.NewReader(body))
	if err != nil {
		return 0, nil, err
	}
	request.Header.Set("Authorization", "Bearer "+masterKey)
	response, err := s.client.Do(request)
	if err != nil {
		return 0, nil, err
	}
	defer response.Body.Close()
	text, err = io.ReadAll(response.Body)
	if err == nil && response.StatusCode/100 != 2 {
		err = fmt.Errorf("%s %s: %s: %.200s", method, url, response.Status, text)
	}
	return response.StatusCode, text, err
}

// poll reports whether done returned true before the timeout.
func poll(ctx context.Context, timeout time.Duration, done func() bool) bool {
	for deadline := time.Now().Add(timeout); !done(); time.Sleep(100 * time.Millisecond) {
		if ctx.Err() != nil || time.Now().After(deadline) {
			return false
		}
	}
	return true
}

// metricFacts reads Prometheus's text format, and returns the type and the label values of each metric of ours.
func metricFacts(text string) facts {
	f := facts{}
	label := regexp.MustCompile(`(\w+)="[^"]*"`)
	owner := ""
	for line := range strings.Lines(text) {
		words := strings.Fields(line)
		switch {
		case strings.HasPrefix(line, "# TYPE ledgerhook_") && len(words) == 4:
			owner = "metric " + words[2]
			f[owner] = words[3]
		case strings.HasPrefix(line, "ledgerhook_"):
			for _, match := range label.FindAllStringSubmatch(line, -1) {
				if match[1] != "le" {
					f.add(owner, "label "+match[0], "")
				}
			}
		}
	}
	return f
}
