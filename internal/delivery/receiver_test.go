package delivery_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/delivery/outbound"
)

// A request is one that reached the receiver.
type request struct {
	from    *replica
	url     string
	header  http.Header
	body    string
	seq     uint64
	attempt int
	replay  string

	// status is 0 if the sender gave up waiting. at is the time of the start.
	status int
	at     time.Time
	// began and ended are ticks of receiver.tick, which orders things that happen at one simulated instant. ended is 0 until then.
	began, ended int
}

func (r request) has(text string) bool { return strings.Contains(r.body, text) }

func (r request) String() string {
	return fmt.Sprintf("%s: sequence %d, attempt %d %s from %s at %s, ticks %d to %d, status %d",
		r.url, r.seq, r.attempt, r.replay, r.from.name, r.at.Format("04:05.000"), r.began, r.ended, r.status)
}

// A reply is what the receiver does with a request. The zero reply is 200 at once.
type reply struct {
	status     int
	after      time.Duration
	retryAfter time.Duration
}

const never = 1000 * time.Hour

// receiver stands for the servers of all endpoints.
type receiver struct {
	mu       sync.Mutex
	behave   func(request) reply
	requests []*request
	clock    int
	closed   chan struct{}
}

func (r *receiver) tick() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.clock++
	return r.clock
}

// set changes the replies to later requests. The function is called under a lock.
func (r *receiver) set(behave func(request) reply) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.behave = behave
}

func always(status int) func(request) reply {
	return func(request) reply { return reply{status: status} }
}

// refusing gives the status to bodies that contain the text, and 200 to the rest.
func refusing(text string, status int) func(request) reply {
	return func(r request) reply {
		if r.has(text) {
			return reply{status: status}
		}
		return reply{}
	}
}

// hangUp ends the requests that are in flight.
func (r *receiver) hangUp() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed != nil {
		close(r.closed)
		r.closed = nil
	}
	r.behave = nil
}

// all returns the requests so far, in the order of their start.
func (r *receiver) all() []request { return r.with("") }

// with returns the requests whose URL or body contains the text.
func (r *receiver) with(text string) (found []request) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, got := range r.requests {
		if got.has(text) || strings.Contains(got.url, text) {
			found = append(found, *got)
		}
	}
	return found
}

func sequencesOf(requests []request) (sequences []uint64) {
	for _, r := range requests {
		sequences = append(sequences, r.seq)
	}
	return sequences
}

func accepted(requests []request) []request {
	return slices.DeleteFunc(requests, func(r request) bool { return r.status != http.StatusOK })
}

// mostAtOnce is the most of the requests that were in flight together.
func mostAtOnce(requests []request) (most int) {
	var open []request
	for _, r := range requests {
		open = append(slices.DeleteFunc(open, func(earlier request) bool { return earlier.ended != 0 && earlier.ended < r.began }), r)
		most = max(most, len(open))
	}
	return most
}

// transport is one replica's way to the receiver.
type transport struct {
	receiver *receiver
	from     *replica
}

func (t *transport) Close() {}

func (t *transport) Post(_ context.Context, sent outbound.Request) outbound.Response {
	to, header, body, timeout := sent.URL, sent.Header, sent.Body, sent.Timeout
	got := &request{from: t.from, url: to.String(), header: header, body: string(body), replay: header.Get("X-Ledgerhook-Replay"), at: time.Now()}
	got.seq, _ = strconv.ParseUint(header.Get("X-Ledgerhook-Sequence"), 10, 64)
	got.attempt, _ = strconv.Atoi(header.Get("X-Ledgerhook-Attempt"))
	planned, closed, arrived := t.receiver.begin(got)
	if !arrived {
		return outbound.Response{Err: errors.New("the process has crashed")}
	}
	response := outbound.Response{Status: max(planned.status, http.StatusOK), RetryAfter: planned.retryAfter}
	if planned.after >= timeout {
		response = outbound.Response{Err: fmt.Errorf("no response within %s", timeout)}
	}
	if planned.after > 0 {
		select {
		case <-time.After(min(planned.after, timeout)):
		case <-closed:
			response = outbound.Response{Err: errors.New("the receiver has hung up")}
		}
	}
	t.receiver.mu.Lock()
	defer t.receiver.mu.Unlock()
	t.receiver.clock++
	got.status, got.ended = response.Status, t.receiver.clock
	return response
}

func (r *receiver) begin(got *request) (planned reply, closed chan struct{}, arrived bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if got.from.crashed.Load() {
		return reply{}, nil, false
	}
	if r.closed == nil {
		r.closed = make(chan struct{})
	}
	r.clock++
	got.began, r.requests = r.clock, append(r.requests, got)
	if r.behave != nil {
		planned = r.behave(*got)
	}
	return planned, r.closed, true
}
