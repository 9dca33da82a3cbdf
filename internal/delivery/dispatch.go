package delivery

import (
	"context"
	"maps"
	"math/rand/v2"
	"slices"
	"sort"
	"sync"
	"time"
)

// A dispatcher is a queue of tasks that may start as far as their order goes. It starts them one after another, as the
// limits allow. A task that the circuit breaker stops steps aside, and lets the others pass. It is safe for concurrent use.
type dispatcher struct {
	// start waits until the task may start, and starts it. It reports false, and leaves the task alone, if ctx ended first.
	start   func(context.Context, *task) bool
	breaker *breaker
	// isLive is set if the tasks are first attempts from the log.
	isLive bool

	mu    sync.Mutex
	queue []*task
	// stopped has the tasks that wait for the breaker, the oldest first.
	stopped map[topic][]*task
	load    dispatcherLoad
	// stopped is reviewed at probeAt, or when breakerChanged is closed.
	probeAt        time.Time
	breakerChanged <-chan struct{}
	lateProbes     int

	added chan struct{}
	// taken is signalled whenever the queue has become shorter.
	taken chan struct{}
}

// dispatcherLoad counts a dispatcher's tasks. queuedBytes is the size of the queued ones' events.
type dispatcherLoad struct{ queued, queuedBytes, stopped int }

func newDispatcher(start func(context.Context, *task) bool, b *breaker) *dispatcher {
	return &dispatcher{start: start, breaker: b, added: make(chan struct{}, 1), taken: make(chan struct{}, 1)}
}

// add never blocks. The pull loop bounds what is added.
func (d *dispatcher) add(t *task) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.queue = append(d.queue, t)
	d.load.queuedBytes += t.size
	signal(d.added)
}

// addReleased is add for a task that its order has held back. It goes ahead of the later events, since others may be
// waiting for it in turn. Otherwise a busy key would fall behind by a whole queue with each of its events.
func (d *dispatcher) addReleased(t *task) {
	d.mu.Lock()
	defer d.mu.Unlock()
	sequence := t.event().Sequence
	i := sort.Search(len(d.queue), func(i int) bool { return d.queue[i].event().Sequence > sequence })
	d.queue = slices.Insert(d.queue, i, t)
	d.load.queuedBytes += t.size
	signal(d.added)
}

func (d *dispatcher) size() dispatcherLoad {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.load.queued = len(d.queue)
	return d.load
}

// next removes the task that is to start now, and returns nil if there is none.
func (d *dispatcher) next() *task {
	d.mu.Lock()
	defer d.mu.Unlock()
	defer signal(d.taken)
	if d.load.stopped > 0 && (isClosed(d.breakerChanged) || !time.Now().Before(d.probeAt)) {
		if t := d.review(); t != nil {
			return t
		}
	}
	for len(d.queue) > 0 {
		t := d.queue[0]
		d.queue[0], d.queue = nil, d.queue[1:]
		d.load.queuedBytes -= t.size
		if d.breaker.allows(t) {
			return t
		}
		d.stop(t)
	}
	return nil
}

func (d *dispatcher) stop(t *task) {
	if d.stopped == nil {
		d.stopped = map[topic][]*task{}
	}
	of := t.topic()
	if len(d.stopped[of]) == 0 {
		d.probeAt = time.Time{} // a topic that is new here may be due at once
	}
	d.stopped[of] = append(d.stopped[of], t)
	d.load.stopped++
}

// review puts the stopped tasks that the breaker now allows back in front of the queue, and returns a probe if one is due.
func (d *dispatcher) review() *task {
	d.breakerChanged = d.breaker.changes()
	var allowed []*task
	for of, tasks := range d.stopped {
		if d.breaker.allowsTopic(of) {
			allowed = append(allowed, tasks...)
			delete(d.stopped, of)
		}
	}
	if len(allowed) > 0 {
		sortByEvent(allowed)
		for _, t := range allowed {
			d.load.queuedBytes += t.size
		}
		d.queue, d.load.stopped = append(allowed, d.queue...), d.load.stopped-len(allowed)
	}
	if d.load.stopped == 0 {
		return nil
	}
	var granted *probe
	granted, d.probeAt = d.breaker.claimProbe(maps.Keys(d.stopped), d.isLive)
	if granted == nil {
		return nil
	}
	return d.takeProbe(granted)
}

// takeProbe takes the topic's oldest task at first. A receiver may refuse only some events of a topic, so later probes
// take the newest, and every third takes one at random.
func (d *dispatcher) takeProbe(p *probe) *task {
	tasks, i := d.stopped[p.topic], 0
	if p.isLate {
		i = len(tasks) - 1
		d.lateProbes++
		if d.lateProbes%3 == 0 {
			i = rand.IntN(len(tasks))
		}
	}
	t := tasks[i]
	d.stopped[p.topic] = slices.Delete(tasks, i, i+1)
	if len(tasks) == 1 {
		delete(d.stopped, p.topic)
	}
	d.load.stopped--
	return t
}

// takeStopped removes and returns the tasks of the chosen topics that wait for the breaker.
func (d *dispatcher) takeStopped(choose func(topic) bool) (tasks []*task) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for of, waiting := range d.stopped {
		if choose(of) {
			tasks = append(tasks, waiting...)
			delete(d.stopped, of)
		}
	}
	d.load.stopped -= len(tasks)
	sortByEvent(tasks)
	return tasks
}

// run starts tasks until ctx ends. Those that it has not started stay in the queue.
func (d *dispatcher) run(ctx context.Context) {
	for ctx.Err() == nil {
		for t := d.next(); t != nil; t = d.next() {
			if !d.start(ctx, t) {
				d.add(t)
				return
			}
		}
		d.wait(ctx)
	}
}

// wait returns when there may be a task to start, or ctx has ended.
func (d *dispatcher) wait(ctx context.Context) {
	var probeDue <-chan time.Time
	var breakerChanged <-chan struct{}
	d.mu.Lock()
	if d.load.stopped > 0 {
		probeDue, breakerChanged = time.After(time.Until(d.probeAt)), d.breakerChanged
	}
	d.mu.Unlock()
	select {
	case <-d.added:
	case <-probeDue:
	case <-breakerChanged:
	case <-ctx.Done():
	}
}

// handBack naks the tasks that have not been started, which costs them no attempt.
func (d *dispatcher) handBack() {
	// Ending a task can add another, if the endpoint has an order.
	for {
		tasks := d.takeStopped(func(topic) bool { return true })
		d.mu.Lock()
		tasks, d.queue, d.load.queuedBytes = append(tasks, d.queue...), nil, 0
		d.mu.Unlock()
		if len(tasks) == 0 {
			return
		}
		for _, t := range tasks {
			t.nak(0)
		}
	}
}

func isClosed(channel <-chan struct{}) bool {
	select {
	case <-channel:
		return true
	default:
		return false
	}
}
