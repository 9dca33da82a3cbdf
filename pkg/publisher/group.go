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
	// Calls go by themselves while fewer events than this are in flight. Beyond it, waiting
	// for each other's disk syncs takes longer than sharing one.
	maxAlone = 8
	// A group is only a first try. But what it stores after its time is up comes back as duplicates.
	groupTimeout  = 5 * time.Second
	maxGroupBytes = 8 << 20
	// maxAwait bounds the wait for a group to fill, as does the time that the last one took.
	maxAwait = 10 * time.Millisecond
)

// A grouper lets events that are published at the same time share a disk sync.
type grouper struct {
	js jetstream.JetStream

	mu       sync.Mutex
	alone    int
	flushing bool
	next     *group
	// complete is closed once next has the size that is awaited.
	awaited  int
	complete chan struct{}
}

// A group has the messages of the callers that are waiting, each one's together.
type group struct {
	msgs  []*nats.Msg
	bytes int
	acks  []streams.Ack
	done  chan struct{}
}

// append stores the messages. Those that their group does not store are sent again by
// themselves, so each caller gets its own retries and its own error.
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
	var open []*nats.Msg
	for i, ack := range acks {
		if ack.Sequence == 0 {
			open = append(open, msgs[i])
		}
	}
	late, err := streams.Append(ctx, g.js, open)
	for i := range acks {
		if acks[i].Sequence == 0 {
			acks[i], late = late[0], late[1:]
		}
	}
	return acks, err
}

// join returns nil if the messages are to go by themselves, and otherwise their place in the group.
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
	if !g.flushing && g.alone < maxAlone || len(msgs) == 0 || at+len(msgs) > streams.MaxAtomic || bytes > maxGroupBytes {
		g.alone += len(msgs)
		return nil, 0
	}
	if g.next == nil {
		g.next = &group{done: make(chan struct{})}
	}
	if g.next.msgs, g.next.bytes = append(g.next.msgs, msgs...), bytes; !g.flushing {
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

// store leaves a batch that is refused to its callers, so that one's duplicate does
// not cost the others a sync for each event.
func (g *grouper) store(msgs []*nats.Msg) []streams.Ack {
	ctx, cancel := context.WithTimeout(context.Background(), groupTimeout)
	defer cancel()
	try := streams.Append
	if len(msgs) >= streams.MinAtomic {
		try = streams.AppendAtomic
	}
	acks, _ := try(ctx, g.js, msgs) // append sees to those without an ack
	return acks
}

// await expects a group's callers to come back with as many events again. A group costs
// about the same whatever its size, and without the wait they would settle into two that take turns.
func (g *grouper) await(events int) <-chan struct{} {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.awaited, g.complete = events, make(chan struct{}); g.next != nil {
		g.awaited += len(g.next.msgs)
	}
	if g.awaited <= maxAlone {
		g.awaited = 0
		close(g.complete)
	}
	return g.complete
}
