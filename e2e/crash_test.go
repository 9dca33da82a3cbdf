package e2e

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/pkg/publisher"
)

// A load is publishers at work, half over HTTP and half over NATS.
type load struct {
	stop    context.CancelFunc
	running sync.WaitGroup
	count   atomic.Int64

	mu           sync.Mutex
	acknowledged []string // webhook ids
}

func startLoad(a *app) *load {
	ctx, stop := context.WithCancel(a.t.Context())
	l := &load{stop: stop}
	if a.js == nil {
		a.nats()
	}
	pub, err := publisher.New(a.js.Conn(), publisher.Config{Timeout: time.Second})
	require.NoError(a.t, err)
	url := a.env["URL"] + "/v1/events"
	for worker := range 8 {
		l.running.Go(func() {
			for n := 0; ctx.Err() == nil; n++ {
				e := event.Event{Source: "test", ID: fmt.Sprint(worker, "-", n), Type: "load.test", Data: []byte("{}")}
				var stored bool
				if worker%2 == 0 {
					_, err := pub.Publish(ctx, e)
					stored = err == nil
				} else {
					stored = a.request(http.MethodPost, url, cloudEvent(e.ID, e.Type, "{}"), "X-Blnk-Key", apiKey).status == http.StatusAccepted
				}
				if stored {
					l.mu.Lock()
					l.acknowledged = append(l.acknowledged, e.WebhookID("default"))
					l.mu.Unlock()
					l.count.Add(1)
				} else {
					time.Sleep(10 * time.Millisecond)
				}
			}
		})
	}
	a.t.Cleanup(l.end)
	return l
}

func (l *load) end() {
	l.stop()
	l.running.Wait()
}

// waitForMore returns once n more events have been acknowledged.
func (l *load) waitForMore(t *testing.T, n int64) {
	t.Helper()
	target := l.count.Load() + n
	testbed.Eventually(t, "the load to go on", func() bool { return l.count.Load() >= target })
}

// requireAllArrive ends the load, and waits for its events.
func (l *load) requireAllArrive(t *testing.T, receiver *testbed.Receiver) {
	t.Helper()
	l.end()
	testbed.Within(t, 2*testbed.Timeout, "every acknowledged event", func() bool {
		got := receiver.ByID()
		for _, id := range l.acknowledged {
			if got[id] == nil {
				return false
			}
		}
		return true
	})
}

func respondAfter(delay time.Duration) testbed.Responder {
	return func(_ http.ResponseWriter, r testbed.Request) {
		select {
		case <-time.After(delay):
		case <-r.Done:
		}
	}
}

func TestKillNineUnderLoadLosesNoAcknowledgedEvent(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, respondAfter(20*time.Millisecond))
	a := serveUnderLoad(t, env{"WEBHOOK_URL": receiver.URL})
	l := startLoad(a)
	random := rand.New(rand.NewPCG(1, 2))
	for range 6 {
		l.waitForMore(t, 100+random.Int64N(500))
		a.kill()
		a.start()
	}
	l.requireAllArrive(t, receiver)

	// Having arrived is not enough: a request that was cut off must be made again.
	a.waitUntilIdle("global")
	delivered := map[string]bool{}
	for _, record := range a.attempts("global") {
		delivered[record.WebhookID] = delivered[record.WebhookID] || record.State == attempt.Delivered
	}
	for _, id := range l.acknowledged {
		require.True(t, delivered[id], "%s has no record", id)
	}
}

func TestSIGTERMUnderLoadSendsNothingTwice(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, respondAfter(50*time.Millisecond))
	a := serve(t, env{"WEBHOOK_URL": receiver.URL, "CONCURRENCY": "16"})
	a.flood("", "a.b", "backlog", 500)
	l := startLoad(a)
	for range 4 {
		l.waitForMore(t, 50)
		receiver.Wait(receiver.Count() + 20)
		a.stop()
		a.start()
	}
	receiver.SetResponder(nil)
	l.requireAllArrive(t, receiver)
	a.waitUntilIdle("global")
	assert.Len(t, receiver.With("backlog"), 500)
	requireOnceEach(t, receiver, len(receiver.ByID()))
}

func TestStoppingFailsReadinessAndWaitsForRequestsInFlight(t *testing.T) {
	t.Parallel()
	release := make(chan struct{})
	receiver := testbed.NewReceiver(t, func(_ http.ResponseWriter, r testbed.Request) {
		select {
		case <-release:
		case <-r.Done:
		}
	})
	a := serve(t, env{"WEBHOOK_URL": receiver.URL})
	a.emit("a.b", "1")
	receiver.Wait(1)
	require.NoError(t, a.cmd.Process.Signal(syscall.SIGTERM))
	testbed.Eventually(t, "/readyz to fail", func() bool { return a.probe("/readyz").body == "stopping\n" })
	assert.Equal(t, http.StatusOK, a.probe("/healthz").status)
	close(release)
	require.Zero(t, a.wait())
	assert.Equal(t, attempt.Delivered, a.start().attempts("global")[0].State)
}

func TestWaitingRetriesSurviveBothWaysOfStopping(t *testing.T) {
	t.Parallel()
	for name, stop := range map[string]func(*app){"SIGTERM": (*app).stop, "kill -9": func(a *app) { a.kill() }} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			receiver := testbed.NewReceiver(t, testbed.Status(http.StatusInternalServerError))
			a := serve(t, env{"WEBHOOK_URL": receiver.URL, "RETRY_SCHEDULE": "8s"})
			a.flood("", "a.b", "refused", 20)
			a.waitForState("global", attempt.Waiting, 20)
			stop(a)
			receiver.SetResponder(nil)
			// A retry keeps its time even though the schedule has changed.
			a.env["RETRY_SCHEDULE"] = "1h"
			a.start().waitForState("global", attempt.Delivered, 20)
			for _, requests := range receiver.ByID() {
				require.Len(t, requests, 2)
				assert.Equal(t, 2, requests[1].Attempt())
				assert.GreaterOrEqual(t, requests[1].At.Sub(requests[0].At), 7200*time.Millisecond)
			}
		})
	}
}
