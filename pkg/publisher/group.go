package publisher

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/synadia-io/orbit.go/jetstreamext"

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
	var opened jetstreamext.BatchPublisher
	for {
		g.mu.Lock()
		taken := g.next
		g.next, g.flushing, g.awaited = nil, taken != nil, 0
		g.mu.Unlock()
		if taken == nil {
			return
		}
		began := time.Now()
		taken.acks = g.store(taken.msgs, opened)
		wanted := len(taken.msgs) + len(g.waiting())
		close(taken.done)
		opened = g.gather(wanted, min(time.Since(began), maxAwait))
	}
}

// gather waits until the next group has the wanted number of events, because the callers of the group that was just
// stored are expected to publish as many again. A group costs about the same whatever its size, and without this wait
// the callers would settle into two groups that take turns.
//
// Opening a batch is nearly half of its cost to a server with one replica, which can do that meanwhile. So gather may
// return a batch that has the group's first message. The group then has at least one more.
func (g *grouper) gather(wanted int, limit time.Duration) (opened jetstreamext.BatchPublisher) {
	if wanted <= maxAlone {
		return nil
	}
	timeout := time.After(limit)
	if !g.await(2, timeout) {
		return nil
	}
	if wanted >= streams.MinAtomic {
		opened = g.open(g.waiting()[0])
	}
	g.await(wanted, timeout)
	return opened
}

// waiting returns the messages that the next group has so far.
func (g *grouper) waiting() []*nats.Msg {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.next == nil {
		return nil
	}
	return g.next.msgs
}

// await reports whether the next group has reached the size before the timeout.
func (g *grouper) await(size int, timeout <-chan time.Time) bool {
	complete := make(chan struct{})
	g.mu.Lock()
	if g.next != nil && len(g.next.msgs) >= size {
		g.mu.Unlock()
		return true
	}
	g.awaited, g.complete = size, complete
	g.mu.Unlock()
	select {
	case <-complete:
		return true
	case <-timeout:
		return false
	}
}

// open begins an atomic batch with its first message, and returns nil if that fails.
func (g *grouper) open(first *nats.Msg) jetstreamext.BatchPublisher {
	// Without flow control, the only wait is for the commit.
	batch, err := jetstreamext.NewBatchPublisher(g.js, jetstreamext.BatchFlowControl{AckTimeout: groupTimeout})
	if err != nil || batch.AddMsg(first) != nil {
		return nil
	}
	return batch
}

// store sends the messages of a group, and returns an Ack for each. opened is nil, or a batch that has the first of
// them. If the server refuses an atomic batch, store leaves the retries to the callers, so that one caller's duplicate
// does not cost the other callers a disk sync for each event. A batch that is only too large for the server is split instead.
func (g *grouper) store(msgs []*nats.Msg, opened jetstreamext.BatchPublisher) []streams.Ack {
	ctx, cancel := context.WithTimeout(context.Background(), groupTimeout)
	defer cancel()
	if opened == nil && len(msgs) >= streams.MinAtomic {
		opened = g.open(msgs[0])
	}
	if opened != nil {
		acks, err := commit(ctx, opened, msgs)
		if streams.AtomicLimit(err) == 0 {
			return acks
		}
	}
	acks, _ := streams.Append(ctx, g.js, msgs) // grouper.append resends the messages that have no ack
	return acks
}

// commit adds all but the first of the messages to the batch, and commits it. After an error every Ack is zero.
func commit(ctx context.Context, batch jetstreamext.BatchPublisher, msgs []*nats.Msg) ([]streams.Ack, error) {
	acks, last := make([]streams.Ack, len(msgs)), len(msgs)-1
	for _, msg := range msgs[1:last] {
		if err := batch.AddMsg(msg); err != nil {
			return acks, err
		}
	}
	stored, err := batch.CommitMsg(ctx, msgs[last])
	if err != nil {
		return acks, err
	}
	sequence := stored.Sequence - stored.BatchSize
	for i := range acks {
		sequence++
		acks[i].Sequence = sequence
	}
	return acks, nil
}
