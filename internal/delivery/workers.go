package delivery

import "sync/atomic"

// maxIdleWorkers bounds the goroutines that wait for a task.
const maxIdleWorkers = 128

// workers runs each task at once. It uses a goroutine that has run one before if it
// can, because a new one has to grow its stack several times on the way to a request.
type workers struct {
	jobs chan job
	idle atomic.Int32
}

type job struct {
	executor *executor
	task     *task
}

func newWorkers() *workers { return &workers{jobs: make(chan job)} }

func (w *workers) start(next job) {
	select {
	case w.jobs <- next:
	default:
		go w.work(next)
	}
}

func (w *workers) work(next job) {
	for more := true; more; w.idle.Add(-1) {
		next.executor.execute(next.task)
		more = w.idle.Add(1) <= maxIdleWorkers
		if more {
			next, more = <-w.jobs
		}
	}
}

// close ends the goroutines. No task may be started after it.
func (w *workers) close() { close(w.jobs) }
