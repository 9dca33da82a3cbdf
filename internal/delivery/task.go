package delivery

import (
	"context"
	"sync"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// progressInterval is how often a consumer is told that its unfinished messages are still in progress. It is a
// third of the consumers' AckWait, which is how long a crashed process's messages wait for another.
const progressInterval = 5 * time.Second

// A task is one attempt that is to be made, from the arrival of its message until
// NATS is told what became of it. Exactly one of ack, nak and abandon ends it.
type task struct {
	// msg is the event, or a message of the retry stream. Its body is dropped once it is no longer needed.
	msg      store.Message
	received time.Time
	// retry is set if the event has to be read from the log. queued says that the retry is stored
	// in the retry stream; otherwise it only stands for a first attempt whose body was dropped.
	retry  *attempt.Retry
	queued bool
	// parked is set if no consumer has handed the retry out, so that it has to be deleted instead of acked.
	parked bool
	// replay is the id of the job that the task belongs to, if any.
	replay string

	// record and next are the result, which the recorder stores. Either may be nil.
	record *attempt.Record
	next   *attempt.Retry
	// disables is set if the response disables the endpoint.
	disables bool

	// dispatcher starts the task when its turn has come.
	dispatcher *dispatcher
	// onEnd, if set, is called when the task has ended, with whether it was acked.
	onEnd func(t *task, acked bool)
	// sequenced is the sequencer's own.
	sequenced sequencedTask

	set *taskSet
	// receipt is zero for a task that no consumer has handed out. It is guarded by set.mu.
	receipt store.Receipt
}

// event names the task's event.
func (t *task) event() store.Ref {
	if t.retry != nil {
		return t.retry.Event()
	}
	return store.RefOf(&t.msg)
}

func (t *task) series() attempt.Series {
	if t.retry != nil {
		return t.retry.Delivery().Series
	}
	return attempt.Series(t.replay)
}

// A taskSet is the unfinished tasks of one consumer. It keeps the consumer from handing
// their messages out again, however long they wait or run.
type taskSet struct {
	mu      sync.Mutex
	tasks   map[uint64]*task
	timer   *time.Timer
	lastAck store.Receipt
	open    sync.WaitGroup

	// With rememberAcks, a message that comes again after its ack is acked again, and not made a task. A consumer's
	// leader can lose acks when it fails. acked has the latest, and replaces ackedEarlier when it is full.
	rememberAcks        bool
	acked, ackedEarlier map[store.Ref]bool
}

// maxRememberedAcks bounds taskSet.acked.
const maxRememberedAcks = 20_000

func (s *taskSet) noteAck(msg store.Ref) {
	if s.acked == nil || len(s.acked) == maxRememberedAcks {
		s.acked, s.ackedEarlier = map[store.Ref]bool{}, s.acked
	}
	s.acked[msg] = true
}

func newTaskSet() *taskSet { return &taskSet{tasks: map[uint64]*task{}} }

// add returns a task for the message, or nil if the set has one already. That happens
// after an outage, when a consumer hands out again what it has heard nothing about.
func (s *taskSet) add(msg store.Pulled) *task {
	s.mu.Lock()
	defer s.mu.Unlock()
	if ref := store.RefOf(&msg.Message); s.acked[ref] || s.ackedEarlier[ref] {
		_ = msg.Ack() // if this is lost too, the message comes once more
		return nil
	}
	if earlier := s.tasks[msg.Sequence]; earlier != nil {
		if store.RefOf(&earlier.msg) == store.RefOf(&msg.Message) {
			earlier.receipt = msg.Receipt
			return nil
		}
		// The earlier task's ack would be taken for this message's.
		earlier.receipt = store.Receipt{}
	}
	t := &task{msg: msg.Message, received: time.Now(), set: s, receipt: msg.Receipt}
	s.tasks[msg.Sequence] = t
	s.open.Add(1)
	if s.timer == nil {
		s.timer = time.AfterFunc(progressInterval, s.reportProgress)
	}
	return t
}

func (s *taskSet) size() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.tasks)
}

// reportProgress runs under the lock that nak takes. A report that came after a nak would erase the nak's delay.
func (s *taskSet) reportProgress() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.tasks) == 0 {
		s.timer = nil
		return
	}
	for _, t := range s.tasks {
		if time.Since(t.received) > time.Second {
			_ = t.receipt.Progress() // if this is lost, add recognizes the message when it comes again
		}
	}
	s.timer.Reset(progressInterval)
}

// wait returns when every task has ended and the consumer has applied the acks.
func (s *taskSet) wait(ctx context.Context) {
	s.open.Wait()
	s.mu.Lock()
	last := s.lastAck
	if s.timer != nil {
		s.timer.Stop()
	}
	s.mu.Unlock()
	if last != (store.Receipt{}) {
		_ = last.Confirm(ctx) // a lost ack repeats a request, which is allowed after a fault
	}
}

// ack tells the consumer that the task is done. If it fails, the task is still open.
func (t *task) ack() error {
	t.set.mu.Lock()
	if err := t.receipt.Ack(); err != nil {
		t.set.mu.Unlock()
		return err
	}
	t.set.lastAck = t.receipt
	if t.set.rememberAcks {
		t.set.noteAck(store.RefOf(&t.msg))
	}
	t.endAndUnlock(true)
	return nil
}

// discard acks a task for which no request is made and nothing is recorded.
func (t *task) discard() {
	if t.ack() != nil {
		t.abandon()
	}
}

// nak hands the task's message back, to come again after the delay.
func (t *task) nak(delay time.Duration) {
	t.set.mu.Lock()
	_ = t.receipt.Nak(delay) // otherwise it comes again after AckWait
	t.endAndUnlock(false)
}

// abandon ends the task without telling the consumer. Its message comes again after AckWait.
func (t *task) abandon() {
	t.set.mu.Lock()
	t.endAndUnlock(false)
}

func (t *task) endAndUnlock(acked bool) {
	if t.set.tasks[t.msg.Sequence] == t {
		delete(t.set.tasks, t.msg.Sequence)
	}
	t.set.mu.Unlock()
	if t.onEnd != nil {
		t.onEnd(t, acked)
	}
	t.set.open.Done()
}
