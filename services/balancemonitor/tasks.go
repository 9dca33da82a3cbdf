package balancemonitor

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
)

const (
	// quietFor is how long a task may run before it is shown, and also the time between two announcements of it.
	quietFor = time.Second
	logEvery = 10 * time.Second
)

// A taskReporter shows long work in the log, in /readyz and, through NATS, in every process's balance status. Only
// err may be called concurrently with another method.
type taskReporter struct {
	log      *slog.Logger
	balances *balance.Store
	// shown is nil unless a task is being shown.
	shown                    atomic.Pointer[balance.Task]
	began, announced, logged time.Time
}

// run calls work with a function that takes its progress.
func (r *taskReporter) run(ctx context.Context, work func(report func(balance.Task)) error) error {
	r.began = time.Now()
	err := work(func(task balance.Task) {
		if time.Since(r.began) >= quietFor && time.Since(r.announced) >= quietFor {
			r.show(ctx, task)
		}
	})
	task := r.shown.Swap(nil)
	if task == nil {
		return err
	}
	if err == nil {
		r.log.Info("finished "+task.Work, "after", time.Since(r.began).Round(time.Second).String())
	}
	_ = r.balances.Announce(ctx, nil) // if this fails, the announcement expires
	return err
}

// show keeps the service unready until the current or the next call of run has returned.
func (r *taskReporter) show(ctx context.Context, task balance.Task) {
	r.shown.Store(&task)
	if time.Since(r.logged) >= logEvery {
		r.logged = time.Now()
		r.log.Info(task.String(), "done", task.Done, "total", task.Total)
	}
	r.announced = time.Now()
	_ = r.balances.Announce(ctx, &task) // the work itself reports a failure of NATS
}

// err returns an error while a task is being shown.
func (r *taskReporter) err() error {
	if task := r.shown.Load(); task != nil {
		return errors.New(task.String())
	}
	return nil
}
