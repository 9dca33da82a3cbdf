package delivery

import (
	"cmp"
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/delivery/ordering"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// A sequencer keeps the order of one endpoint, in the one replica that has the endpoint's lease.
//
// It knows every unfinished delivery, and passes a task to its dispatcher when the scheduler allows that.
// Retries are stored and come back exactly as they do without an order; the delivery merely keeps its place meanwhile.
// A delivery stops blocking others when its final attempt has been recorded and acked.
//
// It is safe for concurrent use. It does not recover from a doubt: it restarts the sender, whose successor reads everything again.
type sequencer struct {
	storage  *storage
	targets  *targets
	recorder *recorder
	fence    *fence
	log      *slog.Logger
	id       string
	order    ordering.Order
	// restart stops the sender, and the engine then starts another.
	restart context.CancelCauseFunc

	// loaded is closed once the live consumer has been taken over and the retry stream has been read.
	loaded chan struct{}
	// parked starts the tasks that are made from the retries in attempt.BlockedQueue, which no consumer hands out.
	parked      *dispatcher
	parkedTasks *taskSet
	// maxUnfinished is MaxUnfinished, unless a test has lowered it. warnedFull is when reaching it was last logged.
	maxUnfinished int
	warnedFull    time.Time

	mu sync.Mutex
	// closed is set when the sender is stopping, after which no task is started.
	closed bool
	series map[attempt.Series]*ordering.Scheduler[deliveryState]
	// No live delivery beyond horizon may start, and beyondHorizon has those in order. A live consumer that
	// was lost starts again further back, so it may yet hand out events that are earlier than the stored retries.
	horizon       uint64
	beyondHorizon []*scheduled
	// blocked has the deliveries with a task of a consumer that cannot start yet.
	blocked map[*scheduled]struct{}
	// tracked is what the deliveries have of the endpoint's share of memory, as of the last call of recount.
	tracked claim
}

type scheduled = ordering.Delivery[deliveryState]

// deliveryState is what the sequencer knows of one unfinished delivery.
type deliveryState struct {
	series attempt.Series
	event  store.Ref
	// tasks have arrived and not started. There can be a second while the first is being acked.
	tasks []*task
	// parked has the delivery's retries that are in attempt.BlockedQueue and have no task yet. There can be a second if
	// the delivery was skipped and then recovered.
	parked []*attempt.Retry
	// recovering is set while the delivery has a retry that is InOrder. A skip does not apply to that retry.
	recovering bool
	// away counts the tasks that have been taken to be sent or parked, and have not ended.
	away int
	// stored is set once the delivery has had a retry in the retry stream, which falls due at due.
	stored bool
	due    time.Time
}

// sequencedTask is what the sequencer keeps in a task.
type sequencedTask struct {
	keys []ordering.Key
	// started is set if the scheduler counts the task's delivery as running because of it.
	started bool
}

// findKeys reports whether the task must go through add. One that has no event to send need not, and can start at once.
func (s *sequencer) findKeys(ctx context.Context, t *task) bool {
	if t.queued && s.copyKeys(t) {
		return true
	}
	var entry *eventlog.Entry
	if t.queued {
		var err error
		if entry, t.size, err = s.storage.loadEvent(ctx, t.event()); err != nil {
			return false // ctx has ended, so the dispatcher hands the task back
		}
	} else {
		entry, _ = t.read(s.storage.entries) // the executor sets aside what cannot be read
	}
	if entry == nil {
		return false
	}
	t.sequenced.keys = s.keysOf(entry)
	return true
}

// copyKeys gives a task the keys of its delivery, and reports false if the sequencer does not know that.
func (s *sequencer) copyKeys(t *task) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	d := s.scheduler(t.orderedWith()).Get(t.event().Sequence)
	if d == nil || d.Value.event != t.event() {
		return false
	}
	t.sequenced.keys = d.Keys()
	return true
}

// scheduler is called with s.mu locked, like every method below that does not lock it.
func (s *sequencer) scheduler(series attempt.Series) *ordering.Scheduler[deliveryState] {
	if s.series[series] == nil {
		s.series[series] = &ordering.Scheduler[deliveryState]{}
	}
	return s.series[series]
}

// pulledUpTo says that the live consumer has handed out every event before this one, and is handing out
// this one. It reports whether the event has a stored retry already, so that its message must be dropped.
func (s *sequencer) pulledUpTo(event store.Ref) (isStored bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.horizon = max(s.horizon, event.Sequence)
	passed := 0
	for passed < len(s.beyondHorizon) && s.beyondHorizon[passed].Sequence <= s.horizon {
		isStored = isStored || s.beyondHorizon[passed].Value.event == event
		passed++
	}
	s.startIfAllowed(s.beyondHorizon[:passed])
	s.beyondHorizon = s.beyondHorizon[passed:]
	return isStored
}

// add takes a task for which findKeys has returned true.
func (s *sequencer) add(t *task) { s.begin(nil, []*task{t}) }

// begin takes stored retries and tasks together, so that none of them starts ahead of an earlier one among the others.
func (s *sequencer) begin(stored []storedRetry, tasks []*task) {
	var added []*scheduled
	var duplicates, blockedRetries []*task
	s.mu.Lock()
	for _, r := range stored {
		if d := s.addStored(r); d != nil {
			added = append(added, d)
		}
	}
	for _, t := range tasks {
		d := s.scheduler(t.orderedWith()).Add(t.event().Sequence, t.sequenced.keys)
		if d.Value.stored && !t.queued {
			duplicates = append(duplicates, t) // its retry was stored, and a crash kept it from being acked
			continue
		}
		d.Value.series, d.Value.event = t.orderedWith(), t.event()
		d.Value.tasks, t.onEnd = append(d.Value.tasks, t), s.ended
		d.Value.stored = d.Value.stored || t.queued
		if t.isInOrder() {
			d.Value.recovering = true
			s.noteIfBeyondHorizon(d) // it may have been skipped before the live consumer reached it
		}
		added = append(added, d)
	}
	s.startIfAllowed(added)
	// A blocked retry must leave its consumer at once, since the retry that it waits for may be behind it there.
	for _, d := range added {
		if len(d.Value.tasks) == 1 && d.Value.tasks[0].queued && s.mayPark(d) {
			blockedRetries = append(blockedRetries, s.takeTask(d))
		}
	}
	s.mu.Unlock()
	for _, t := range duplicates {
		t.discard()
	}
	s.park(blockedRetries)
}

func (s *sequencer) addStored(r storedRetry) *scheduled {
	isParked, series := r.retry.Queue == attempt.BlockedQueue, r.retry.OrderedWith()
	if r.expired {
		if isParked {
			s.parked.add(s.taskOfParked(r.retry))
		}
		return nil
	}
	d := s.scheduler(series).Add(r.retry.Sequence, r.keys)
	d.Value.series, d.Value.event, d.Value.stored, d.Value.due = series, r.retry.Event(), true, r.retry.Due
	d.Value.recovering = d.Value.recovering || r.retry.InOrder
	if isParked {
		d.Value.parked = append(d.Value.parked, r.retry)
	}
	s.noteIfBeyondHorizon(d)
	return d
}

func (s *sequencer) noteIfBeyondHorizon(d *scheduled) {
	if !s.isBeyondHorizon(d) {
		return
	}
	i, known := slices.BinarySearchFunc(s.beyondHorizon, d, func(a, b *scheduled) int { return cmp.Compare(a.Sequence, b.Sequence) })
	if !known {
		s.beyondHorizon = slices.Insert(s.beyondHorizon, i, d)
	}
}

func (s *sequencer) isBeyondHorizon(d *scheduled) bool {
	return d.Value.series == attempt.LiveSeries && d.Sequence > s.horizon
}

// startIfAllowed passes on the task of each delivery that has one and may start.
func (s *sequencer) startIfAllowed(deliveries []*scheduled) {
	for _, d := range deliveries {
		switch hasTask := len(d.Value.tasks) > 0; {
		case !hasTask && len(d.Value.parked) == 0:
		case !s.closed && !s.isBeyondHorizon(d) && s.scheduler(d.Value.series).Start(d):
			_, wasBlocked := s.blocked[d]
			t := s.takeTask(d)
			t.sequenced.started = true
			if wasBlocked {
				t.dispatcher.addReleased(t)
			} else {
				t.dispatcher.add(t)
			}
		case hasTask:
			s.blocked[d] = struct{}{}
		}
	}
}

// takeTask removes the delivery's next task, or makes one from its parked retry.
func (s *sequencer) takeTask(d *scheduled) (t *task) {
	if len(d.Value.tasks) > 0 {
		t, d.Value.tasks = d.Value.tasks[0], d.Value.tasks[1:]
	} else {
		t, d.Value.parked = s.taskOfParked(d.Value.parked[0]), d.Value.parked[1:]
		t.onEnd = s.ended
	}
	if len(d.Value.tasks) == 0 {
		delete(s.blocked, d)
	}
	d.Value.away++
	return t
}

// ended is the onEnd of every task that the sequencer has taken.
func (s *sequencer) ended(t *task, acked bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	scheduler := s.scheduler(t.orderedWith())
	d := scheduler.Get(t.event().Sequence)
	d.Value.away--
	if acked && t.next != nil {
		d.Value.stored, d.Value.due = true, t.next.Due
		if t.next.Queue == attempt.BlockedQueue {
			d.Value.parked = append(d.Value.parked, t.next)
		}
	}
	if acked && t.next == nil && t.isInOrder() {
		d.Value.recovering = false
	}
	othersToCome := len(d.Value.tasks) > 0 || len(d.Value.parked) > 0 || d.Value.away > 0 || d.Value.recovering
	switch {
	case acked && t.next == nil && !othersToCome:
		s.startIfAllowed(scheduler.Finish(d))
	case t.sequenced.started:
		s.startIfAllowed(scheduler.Stop(d))
	default:
		s.startIfAllowed([]*scheduled{d})
	}
}

// withdraw moves the blocked tasks of a pullLoop that is stopping to its dispatcher, which hands them back.
func (s *sequencer) withdraw(stopped *dispatcher) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for d := range s.blocked {
		d.Value.tasks = slices.DeleteFunc(d.Value.tasks, func(t *task) bool {
			if t.dispatcher == stopped {
				d.Value.away++
				stopped.add(t)
			}
			return t.dispatcher == stopped
		})
		if len(d.Value.tasks) == 0 {
			delete(s.blocked, d)
		}
	}
}

// close is called when the pull loops have ended. It returns when the parked tasks in flight have ended too.
func (s *sequencer) close(ctx context.Context) {
	s.mu.Lock()
	s.closed = true
	s.mu.Unlock()
	s.parked.handBack()
	s.parkedTasks.wait(ctx)
	s.tracked.lower(0)
}
