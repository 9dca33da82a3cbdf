package delivery

import (
	"context"
	"sync"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/attempt"
	"github.com/ledgerhook/ledgerhook/internal/store"
)

// keepAlive is how often held messages are claimed again. It is a third of the
// consumers' AckWait, which is how long a crashed process's messages stay idle.
const keepAlive = 5 * time.Second

// A task is one pulled message, from its arrival until its consumer is told
// what became of it. Exactly one of ack, nak and abandon ends it.
type task struct {
	msg      store.Message
	received time.Time
	// queued is set if the message is from the retry stream, and not the
	// event itself. again is set if its consumer has handed it out before.
	queued, again bool
	// retry is nil for a first attempt.
	retry *attempt.Retry
	// replay is the id of the job that it belongs to, if any.
	replay string

	// record and next are the result of the attempt; next is nil unless one follows.
	record *attempt.Record
	next   *attempt.Retry

	taskSet *taskSet
	receipt store.Receipt // guarded by taskSet.mu
}

// taskSet are a pullLoop's unfinished tasks. It keeps their consumer from handing
// them out again, however long they wait or run.
type taskSet struct {
	mu      sync.Mutex
	tasks   map[uint64]*task
	timer   *time.Timer
	lastAck store.Receipt
	open    sync.WaitGroup
}

func newTaskSet() *taskSet { return &taskSet{tasks: map[uint64]*task{}} }

// add returns a task for the message, or nil if it has one already: after an
// outage a consumer hands out again what it could not hear about.
func (h *taskSet) add(msg store.Pulled) *task {
	h.mu.Lock()
	defer h.mu.Unlock()
	if t := h.tasks[msg.Sequence]; t != nil && t.msg.Time.Equal(msg.Time) {
		t.receipt = msg.Receipt
		return nil
	} else if t != nil {
		// A stream restored from a backup uses its sequences again, and the old
		// task's acknowledgement would be taken for this message's.
		t.receipt = store.Receipt{}
	}
	t := &task{msg: msg.Message, again: msg.Again, received: time.Now(), taskSet: h, receipt: msg.Receipt}
	h.tasks[msg.Sequence] = t
	h.open.Add(1)
	if h.timer == nil {
		h.timer = time.AfterFunc(keepAlive, h.claim)
	}
	return t
}

// claim runs under the lock that end takes, so it never follows a nak, whose
// delay it would erase.
func (h *taskSet) claim() {
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.tasks) == 0 {
		h.timer = nil
		return
	}
	for _, t := range h.tasks {
		if time.Since(t.received) > time.Second {
			_ = t.receipt.Progress() // add sees to a message that comes again
		}
	}
	h.timer.Reset(keepAlive)
}

// wait returns when every task has ended and the consumer has applied the acks.
func (h *taskSet) wait(ctx context.Context) {
	h.open.Wait()
	h.mu.Lock()
	last := h.lastAck
	if h.timer != nil {
		h.timer.Stop()
	}
	h.mu.Unlock()
	if last != (store.Receipt{}) {
		_ = last.Confirm(ctx) // a lost ack repeats a request, which is allowed after a fault
	}
}

// ack tells the consumer that the task is done. If it fails, the task is still open.
func (t *task) ack() error {
	t.taskSet.mu.Lock()
	defer t.taskSet.mu.Unlock()
	if err := t.receipt.Ack(); err != nil {
		return err
	}
	t.taskSet.lastAck = t.receipt
	t.end()
	return nil
}

// skip acknowledges a task for which no request was made.
func (t *task) skip() {
	if t.ack() != nil {
		t.abandon()
	}
}

// nak hands the task back, to come again after the delay.
func (t *task) nak(delay time.Duration) {
	t.taskSet.mu.Lock()
	defer t.taskSet.mu.Unlock()
	_ = t.receipt.Nak(delay) // otherwise it comes again after AckWait
	t.end()
}

// abandon lets go of the task without a word. It comes again after AckWait.
func (t *task) abandon() {
	t.taskSet.mu.Lock()
	defer t.taskSet.mu.Unlock()
	t.end()
}

func (t *task) end() {
	if t.taskSet.tasks[t.msg.Sequence] == t {
		delete(t.taskSet.tasks, t.msg.Sequence)
	}
	t.taskSet.open.Done()
}
