package publisher

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/streams"
)

const (
	// While fewer than maxAlone events are in flight, each call sends its own events. With more, waiting for each
	// other's disk syncs takes longer than sharing one, so the calls are grouped.
	maxAlone = 8
	// groupTimeout limits the time to store a group. A group is only a first try, after which the callers send
	// their own messages again. But a message that the group stores after the timeout is then reported as a
	// duplicate.
	groupTimeout  = 5 * time.Second
	maxGroupBytes = 8 << 20
	// maxAwait is the longest wait for the next group to fill. The wait is also no longer than the previous group
	// took to store.
	maxAwait = 10 * time.Millisecond
)

// A grouper lets events that are published at the same time share a disk sync.
type grouper struct {
	js jetstream.JetStream

	mu       sync.Mutex
	alone    int
	flushing bool
	next     *group
	// awaited is the number of messages that flush is waiting for, and complete is closed once next has that many.
	awaited  int
	complete chan struct{}
}

// A group collects the messages of the callers that are waiting. The messages of one caller are adjacent in msgs.
type group struct {
	msgs  []*nats.Msg
	bytes int
	acks  []streams.Ack
	done  chan struct{}
}

// append stores the messages, as part of a group if many are in flight. Messages that the group fails to store are
// sent again outside any group, so that each caller gets its own retries and its own error.
func (g *grouper) append(ctx context.Context, msgs []*nats.Msg) ([]streams.Ack, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	joined, at := g.join(msgs)
	if joined == nil {
		defer g.leave(msgs)
		return streams.Append(ctx, g.js, msgs)
	}
	select {
	case <-joined.done:
	case <-ctx.Done():
		return nil, fmt.Errorf("no acknowledgement: %w", ctx.Err())
	}
	acks := joined.acks[at : at+len(msgs)]
	var unacked []*nats.Msg
	for i, ack := range acks {
		if ack.Sequence == 0 {
			unacked = append(unacked, msgs[i])
		}
	}
	late, err := streams.Append(ctx, g.js, unacked)
	for i := range acks {
		if acks[i].Sequence == 0 {
			acks[i], late = late[0], late[1:]
		}
	}
	return acks, err
}

// join adds msgs to the next group, and returns that group and the index of the first of msgs in it. It returns a
// nil group if the caller must send msgs itself, and then call leave.
func (g *grouper) join(msgs []*nats.Msg) (*group, int) {
	at, bytes := 0, 0
	for _, msg := range msgs {
		bytes += len(msg.Data)
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.next != nil {
		at, bytes = len(g.next.msgs), bytes+g.next.bytes
	}
	if (!g.flushing && g.alone < maxAlone) || len(msgs) == 0 || at+len(msgs) > streams.MaxAtomic || bytes > maxGroupBytes {
		g.alone += len(msgs)
		return nil, 0
	}
	if g.next == nil {
		g.next = &group{done: make(chan struct{})}
	}
	g.next.msgs, g.next.bytes = append(g.next.msgs, msgs...), bytes
	if !g.flushing {
		g.flushing = true
		go g.flush()
	}
	if at < g.awaited && len(g.next.msgs) >= g.awaited {
		close(g.complete)
	}
	return g.next, at
}

func (g *grouper) leave(msgs []*nats.Msg) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.alone -= len(msgs)
}

// flush stores one group after another, until no one is waiting.
func (g *grouper) flush() {
	for {
		g.mu.Lock()
		taken := g.next
		g.next, g.flushing, g.awaited = nil, taken != nil, 0
		g.mu.Unlock()
		if taken == nil {
			return
		}
		began := time.Now()
		taken.acks = g.store(taken.msgs)
		complete := g.await(len(taken.msgs))
		close(taken.done)
		select {
		case <-complete:
		case <-time.After(min(time.Since(began), maxAwait)):
		}
	}
}

// store sends the messages of a group, and returns an Ack for each. If the server refuses an atomic batch, store
// leaves the retries to the callers, so that one caller's duplicate does not cost the other callers a disk sync
// for each event. A batch that is only too large for the server is split instead.
func (g *grouper) store(msgs []*nats.Msg) []streams.Ack {
	ctx, cancel := context.WithTimeout(context.Background(), groupTimeout)
	defer cancel()
	if len(msgs) >= streams.MinAtomic {
		acks, err := streams.AppendAtomic(ctx, g.js, msgs)
		if streams.AtomicLimit(err) == 0 {
			return acks
		}
	}
	acks, _ := streams.Append(ctx, g.js, msgs) // grouper.append resends the messages that have no ack
	return acks
}

// await returns a channel that is closed once the next group has grown by the given number of events, or at once
// if the group would have no more than maxAlone. The callers of the group that was just stored are expected to
// publish as many events again. A group costs about the same whatever its size, and without this wait the callers
// would settle into two groups that take turns.
func (g *grouper) await(events int) <-chan struct{} {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.awaited, g.complete = events, make(chan struct{})
	if g.next != nil {
		g.awaited += len(g.next.msgs)
	}
	if g.awaited <= maxAlone {
		g.awaited = 0
		close(g.complete)
	}
	return g.complete
}
