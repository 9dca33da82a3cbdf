package delivery

import (
	"context"
	"sync"
)

// A dispatcher is a queue of tasks that may start as far as their order goes. It starts
// them one after another, as the limits allow. It is safe for concurrent use.
type dispatcher struct {
	// start waits until the task may start, and starts it. It reports false, and leaves the task alone, if ctx ended first.
	start func(context.Context, *task) bool

	mu    sync.Mutex
	queue []*task
	added chan struct{}
	// taken is signalled whenever the queue has become shorter.
	taken chan struct{}
}

func newDispatcher(start func(context.Context, *task) bool) *dispatcher {
	return &dispatcher{start: start, added: make(chan struct{}, 1), taken: make(chan struct{}, 1)}
}

// add never blocks. The consumers' windows bound what can be added.
func (d *dispatcher) add(t *task) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.queue = append(d.queue, t)
	signal(d.added)
}

func (d *dispatcher) size() int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return len(d.queue)
}

// next removes the first task, and returns nil if there is none.
func (d *dispatcher) next() *task {
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.queue) == 0 {
		return nil
	}
	t := d.queue[0]
	d.queue[0], d.queue = nil, d.queue[1:]
	signal(d.taken)
	return t
}

// run starts tasks until ctx ends. Those that it has not started stay in the queue.
func (d *dispatcher) run(ctx context.Context) {
	for {
		for t := d.next(); t != nil; t = d.next() {
			if !d.start(ctx, t) {
				d.add(t)
				return
			}
		}
		select {
		case <-d.added:
		case <-ctx.Done():
			return
		}
	}
}

// handBack naks the tasks that have not been started, which costs them no attempt.
func (d *dispatcher) handBack() {
	for t := d.next(); t != nil; t = d.next() {
		t.nak(0)
	}
}
