package delivery

import (
	"context"
	"sync"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// progressInterval is how often a consumer is told that its unfinished messages are still in progress. It is a
// third of the consumers' AckWait, which is how long a crashed process's messages wait for another.
const progressInterval = 5 * time.Second

// A taskSet is the unfinished tasks of one consumer. It keeps the consumer from handing
// their messages out again, however long they wait or run.
type taskSet struct {
	// tracking is charged for each task.
	tracking *share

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

func newTaskSet(tracking *share) *taskSet {
	return &taskSet{tracking: tracking, tasks: map[uint64]*task{}}
}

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
	s.begin()
	if s.timer == nil {
		s.timer = time.AfterFunc(progressInterval, s.reportProgress)
	}
	return t
}

// begin counts a new task, which endAndUnlock ends.
func (s *taskSet) begin() {
	s.open.Add(1)
	s.tracking.add(taskBytes)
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
	t.memory.lower(0)
	t.set.tracking.add(-taskBytes)
	if t.onEnd != nil {
		t.onEnd(t, acked)
	}
	t.set.open.Done()
}
