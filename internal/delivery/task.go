package delivery

import (
	"cmp"
	"slices"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// A task is one attempt that is to be made, from the arrival of its message until
// NATS is told what became of it. Exactly one of ack, nak and abandon ends it.
type task struct {
	// msg is the event, or a message of the retry stream. Its body is dropped once it is no longer needed.
	msg      store.Message
	received time.Time
	// entry is the parsed event, once something has needed it.
	entry *eventlog.Entry
	// size is the bytes of the event's message, or 0 if those are not known.
	size int
	// memory is what the task has of its endpoint's bodies or sending, until it ends.
	memory claim
	// budgeted is set while the task has a deposit of its tenant's budget.
	budgeted bool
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

// isInOrder reports whether the task is a manual retry that takes its event's place among the live events.
func (t *task) isInOrder() bool { return t.retry != nil && t.retry.InOrder }

// orderedWith returns the series within which the task keeps its endpoint's order.
func (t *task) orderedWith() attempt.Series {
	if t.retry != nil {
		return t.retry.OrderedWith()
	}
	return t.series()
}

func (t *task) topic() topic {
	if t.retry != nil {
		return topic{tenant: t.retry.Tenant, eventType: t.retry.Type}
	}
	tenant, eventType := streams.SplitEventSubject(t.msg.Subject)
	return topic{tenant: tenant, eventType: eventType}
}

// eventSize is the most bytes that the task's event can have.
func (t *task) eventSize() int { return cmp.Or(t.size, largestEvent) }

// read parses the event of a task that has its body. It returns why if the message is not an event.
func (t *task) read(entries *eventlog.Cache) (entry *eventlog.Entry, reason error) {
	if t.entry == nil {
		t.entry, reason = entries.Read(&t.msg)
	}
	return t.entry, reason
}

// dropBody frees the event's memory, and leaves a retry that points at the event in the log. It reports false, and
// changes nothing, if the message is not an event.
func (t *task) dropBody(entries *eventlog.Cache) bool {
	if t.retry == nil {
		entry, reason := t.read(entries)
		if reason != nil {
			return false
		}
		t.retry = attempt.FirstAttempt(entry, t.replay)
	}
	t.forgetEvent()
	t.memory.lower(0)
	return true
}

func (t *task) forgetEvent() { t.entry, t.msg.Data, t.msg.Header = nil, nil, nil }

func sortByEvent(tasks []*task) {
	slices.SortFunc(tasks, func(a, b *task) int { return cmp.Compare(a.event().Sequence, b.event().Sequence) })
}
