package capacity

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"runtime/metrics"
	"sync"
	"time"
)

const (
	monitorTimeout = 2 * time.Second
	maxVarzBytes   = 1 << 20
)

// A server is what a NATS server's monitoring port says of it.
type server struct {
	Name      string  `json:"server_name"`
	Memory    float64 `json:"mem"`
	JetStream struct {
		Config struct {
			Limit float64 `json:"max_storage"`
		} `json:"config"`
		Stats struct {
			// Stored is for all accounts, and before compression.
			Stored float64 `json:"storage"`
		} `json:"stats"`
	} `json:"jetstream"`
}

// newMonitorClient returns a client that goes only where the operator has said: it uses no proxy, and follows no redirect.
func newMonitorClient() *http.Client {
	return &http.Client{
		Timeout: monitorTimeout, Transport: &http.Transport{DisableKeepAlives: true},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
}

// readServers returns the servers that respond, and the error of the first that does not.
func readServers(ctx context.Context, client *http.Client, urls []*url.URL) (servers []server, failure error) {
	all, errs := make([]server, len(urls)), make([]error, len(urls))
	var reading sync.WaitGroup
	for i, u := range urls {
		reading.Go(func() { all[i], errs[i] = readServer(ctx, client, u) })
	}
	reading.Wait()
	for i, err := range errs {
		if err == nil {
			servers = append(servers, all[i])
		} else if failure == nil {
			failure = fmt.Errorf("cannot read %s of LEDGERHOOK_NATS_MONITOR_URL: %w", urls[i].Host, err)
		}
	}
	return servers, failure
}

func readServer(ctx context.Context, client *http.Client, u *url.URL) (s server, err error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, u.String(), nil)
	if err != nil {
		return s, errors.New("it is not a valid URL")
	}
	response, err := client.Do(request)
	if failure, ok := errors.AsType[*url.Error](err); ok {
		err = failure.Err // without the URL, which may have a secret
	}
	if err != nil {
		return s, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return s, fmt.Errorf("HTTP %d", response.StatusCode)
	}
	err = json.NewDecoder(io.LimitReader(response.Body, maxVarzBytes)).Decode(&s)
	if err != nil || s.JetStream.Config.Limit <= 0 {
		return s, errors.New("it is not the monitoring port of a NATS server with JetStream")
	}
	return s, nil
}

// liveHeap returns the memory of this process that no garbage collection would free.
func liveHeap() float64 {
	samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/memory/classes/heap/objects:bytes"}}
	metrics.Read(samples)
	if live := samples[0].Value.Uint64(); live > 0 {
		return float64(live)
	}
	return float64(samples[1].Value.Uint64()) // there has been no collection yet
}
