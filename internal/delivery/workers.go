package delivery

import "sync/atomic"

// maxIdle bounds the goroutines that wait for a task.
const maxIdle = 128

// A workers runs each task at once, on a goroutine that has run one before if it
// can: a new one has to grow its stack several times on the way to a request.
type workers struct {
	jobs chan job
	idle atomic.Int32
}

type job struct {
	sender *sender
	task   *task
}

func newWorkers() *workers { return &workers{jobs: make(chan job)} }

func (c *workers) start(s *sender, t *task) {
	select {
	case c.jobs <- job{s, t}:
	default:
		go c.work(job{s, t})
	}
}

func (c *workers) work(next job) {
	for more := true; more; c.idle.Add(-1) {
		next.sender.process(next.task)
		if more = c.idle.Add(1) <= maxIdle; more {
			next, more = <-c.jobs
		}
	}
}

// dismiss ends the goroutines. No task may be started after it.
func (c *workers) dismiss() { close(c.jobs) }
