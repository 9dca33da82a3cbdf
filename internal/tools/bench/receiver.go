package bench

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/process"
	"github.com/ledgerhook/ledgerhook/pkg/signature"
)

const (
	signingSecret = "bench"
	// stallTimeout is how long a trial waits without any progress.
	stallTimeout = time.Minute
)

// A receiver verifies each request, and notes when each event first reached each path: /0, /1 and so on.
type receiver struct {
	trial  *trial
	server *process.Server
	round  atomic.Pointer[round]

	mu        sync.RWMutex
	verifiers map[int]*signature.Verifier
}

// A round is the deliveries of one measurement.
type round struct {
	events, paths int
	delay         time.Duration
	began         time.Time
	arrived       []atomic.Int64 // nanoseconds after began
	missing       atomic.Int64
}

func newReceiver(t *trial) (*receiver, error) {
	listener, err := new(net.ListenConfig).Listen(t.ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	r := &receiver{trial: t, verifiers: map[int]*signature.Verifier{}}
	r.learn(0, signingSecret)
	r.server = process.Serve(listener, r, slog.Default())
	return r, nil
}

func (r *receiver) url(path int) string { return fmt.Sprintf("http://%s/%d", r.server.Address, path) }

func (r *receiver) learn(path int, secret string) {
	verifier, err := signature.NewVerifier(signature.Blnk, secret)
	r.trial.check(err)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.verifiers[path] = verifier
}

// expect begins a new round, in which each of the events must arrive at each of the paths, and starts the round's
// clock. The receiver waits for delay before each response.
func (r *receiver) expect(events, paths int, delay time.Duration) *round {
	next := &round{events: events, paths: paths, delay: delay, arrived: make([]atomic.Int64, events*paths), began: time.Now()}
	next.missing.Store(int64(events * paths))
	r.round.Store(next)
	return next
}

func (r *receiver) ServeHTTP(w http.ResponseWriter, request *http.Request) {
	if request.Header.Get("X-Ledgerhook-Tenant") == noisyTenant {
		refuseNoise(w, request)
		return
	}
	r.trial.check(r.take(request))
}

func (r *receiver) take(request *http.Request) error {
	body, err := io.ReadAll(io.LimitReader(request.Body, 1<<20))
	if err != nil {
		return err
	}
	_, rest, _ := bytes.Cut(body, []byte(idPrefix))
	n, err := strconv.Atoi(string(rest[:min(len(rest), idDigits)]))
	if err != nil {
		return nil //nolint:nilerr // not a transaction; if it should have been one, the round reports it as missing
	}
	path, _ := strconv.Atoi(strings.TrimPrefix(request.URL.Path, "/"))
	r.mu.RLock()
	verifier := r.verifiers[path]
	r.mu.RUnlock()
	now := r.round.Load()
	if verifier == nil || now == nil || path >= now.paths {
		return errors.New("an event arrived where none was expected")
	}
	if err := verifier.Verify(request.Header, body); err != nil {
		return err
	}
	time.Sleep(now.delay)
	if now.arrived[path*now.events+n%now.events].CompareAndSwap(0, int64(time.Since(now.began))) {
		now.missing.Add(-1)
	}
	return nil
}

// drain polls left until it returns 0. If the value does not change for stallTimeout, the trial fails with a
// message made of the value and what.
func (t *trial) drain(what string, every time.Duration, left func() int64) {
	for last, moved := left(), time.Now(); last > 0 && backoff.Sleep(t.ctx, every); {
		if now := left(); now != last {
			last, moved = now, time.Now()
		} else if time.Since(moved) > stallTimeout {
			t.fail(fmt.Errorf("%d %s", now, what))
		}
	}
}

// rate waits for the round's deliveries, then calls each function in more to wait for other work, and returns the
// deliveries per second over that whole time.
func (t *trial) rate(r *round, more ...func()) float64 {
	t.drain("deliveries did not arrive", 5*time.Millisecond, r.missing.Load)
	for _, wait := range more {
		wait()
	}
	return float64(len(r.arrived)) / time.Since(r.began).Seconds()
}

// rateOfArrivals is like rate, but measures from the first delivery to the last, which leaves out the sender's
// start-up time.
func (t *trial) rateOfArrivals(r *round) float64 {
	t.rate(r)
	first, last := r.arrived[0].Load(), int64(0)
	for i := range r.arrived {
		first, last = min(first, r.arrived[i].Load()), max(last, r.arrived[i].Load())
	}
	return float64(len(r.arrived)) / (time.Duration(last-first) + r.delay).Seconds()
}
