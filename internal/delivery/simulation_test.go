package delivery_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/replay"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
)

var (
	seeds     = flag.Uint64("seeds", 12, "how many seeds the simulation tries")
	firstSeed = flag.Uint64("first-seed", 0, "the simulation's first seed")
)

// A seed fixes what the operator does, which faults happen and how receivers tend to behave. The scheduling of
// goroutines still varies, so a failure may need some runs of its seed to show again. Even seeds have no faults.
func TestSimulation(t *testing.T) {
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		passed := t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			simulate(t, func(w *world) { newSimulation(w, seed).run() })
		})
		if !passed {
			t.Logf("to try this seed again: go test ./internal/delivery -run TestSimulation -first-seed %d -seeds 1 -count 20", seed)
		}
	}
}

// A simulation drives a world at random, and keeps the model of what it has done.
type simulation struct {
	*world
	random     *rand.Rand
	model      *model
	withFaults bool
	running    []*replica
}

var (
	eventTypes    = []string{"a.x", "a.y", "b.x"}
	subscriptions = [][]string{{}, {"a.*"}, {"a.x", "b.x"}, {"b.x"}}
	orders        = []order{unordered, unordered, totalOrder, "from", "from to", "from to"}
)

func newSimulation(w *world, seed uint64) *simulation {
	s := &simulation{world: w, random: rand.New(rand.NewPCG(seed, 0)), model: newModel(), withFaults: seed%2 == 1}
	w.config.Concurrency, w.config.FailingAfter = []settings.Count{1, 4, 64}[s.random.IntN(3)], settings.Duration(10*time.Second)
	w.config.Schedule, w.config.Timeout = []time.Duration{20 * time.Millisecond, time.Second, 7 * time.Second}, settings.Duration(3*time.Second)
	w.maxUnfinished = []int{0, 0, 12}[s.random.IntN(3)]
	// These come from a generator of their own, so that adding one changes no seed's actions.
	bounds := rand.New(rand.NewPCG(seed, 2))
	w.maxStopped, w.memory = []int{0, 3}[bounds.IntN(2)], []int64{w.memory, w.memory, 64 << 10}[bounds.IntN(3)]
	replies, unreliable := rand.New(rand.NewPCG(seed, 1)), []int{10, 40}[s.random.IntN(2)]
	w.receiver.set(func(r request) reply {
		after := []time.Duration{0, time.Millisecond, 30 * time.Millisecond, 400 * time.Millisecond}[replies.IntN(4)]
		if r.has("poison") {
			return reply{status: http.StatusUnprocessableEntity, after: after}
		}
		if replies.IntN(100) >= unreliable {
			return reply{after: after}
		}
		if replies.IntN(60) == 0 {
			return reply{status: http.StatusGone, after: after}
		}
		return []reply{
			{status: http.StatusInternalServerError, after: after},
			{status: http.StatusServiceUnavailable, after: after},
			{status: http.StatusTooManyRequests, retryAfter: 4 * time.Second},
			{after: 2 * time.Second},
			{after: never},
		}[replies.IntN(5)]
	})
	return s
}

func (s *simulation) run() {
	for range 1 + s.random.IntN(2) {
		s.running = append(s.running, s.start())
	}
	s.createEndpoint()
	actions := []struct {
		weight int
		do     func(e *modelEndpoint)
	}{
		{12, s.publishSome},
		{1, func(*modelEndpoint) { s.createEndpoint() }},
		{2, s.pauseOrResume},
		{2, s.resume},
		{2, s.changeOrder},
		{1, s.changeEvents},
		{1, s.changeURL},
		{1, s.rotate},
		{2, s.startReplay},
		{1, s.cancelReplay},
		{1, s.retryAllFailed},
		{2, s.recoverAll},
		{1, s.retryOne},
		{1, s.retryWaiting},
		{2, s.skipOne},
		{1, s.deleteEndpoint},
		{1, s.restartReplica},
		{1, s.auditUnderWay},
		{4, s.fault},
	}
	var choices []func(*modelEndpoint)
	for _, action := range actions {
		choices = append(choices, slices.Repeat([]func(*modelEndpoint){action.do}, action.weight)...)
	}
	for range 50 {
		live := s.model.live()
		choices[s.random.IntN(len(choices))](live[s.random.IntN(len(live))])
		time.Sleep([]time.Duration{0, 5 * time.Millisecond, 100 * time.Millisecond, time.Second, 2 * time.Second}[s.random.IntN(5)])
	}
	defer func() {
		if s.t.Failed() {
			for _, r := range s.receiver.all() {
				s.t.Log(r, r.body[strings.LastIndexByte(r.body, '{'):])
			}
		}
	}()
	s.drain()
	s.model.check(s.world)
}

func pick[T any](s *simulation, items []T) T { return items[s.random.IntN(len(items))] }

// note writes into the log that a failure prints.
func (s *simulation) note(format string, args ...any) {
	s.logger("test").Info(fmt.Sprintf(format, args...), "tick", s.receiver.tick())
}

// drain lets the receivers recover, and waits until nothing is left to send.
func (s *simulation) drain() {
	s.note("draining")
	s.receiver.set(refusing("poison", http.StatusUnprocessableEntity))
	time.Sleep(5 * time.Second) // for the last 410 to take effect
	for _, e := range s.model.live() {
		for deadline := time.Now().Add(10 * time.Minute); ; time.Sleep(time.Second) {
			status := s.status(e.id)
			if status.State.Held() {
				s.resume(e)
			}
			jobs, err := s.ops.Replays(s.ctx, everything, e.id)
			require.NoError(s.t, err)
			jobs = slices.DeleteFunc(jobs, func(job operations.Replay) bool { return job.State != replay.Running })
			if status.Backlog == 0 && len(jobs) == 0 && s.storedRetries(e.id) == 0 {
				break
			}
			if time.Now().After(deadline) {
				s.t.Fatalf("work is left: %+v\nwaiting: %v\nreplays: %+v\naudit: %+v", status, s.deliveries(e, "waiting"), jobs, s.audit(e.id))
			}
		}
	}
	time.Sleep(2 * time.Second)
}
