package balance

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// The values of Task.Work.
const (
	workIndex   = "building the local index of transactions"
	workMigrate = "migrating the balances to format 2"
	workCheck   = "checking the records of transactions"
)

const (
	taskKey = "task"
	// taskLifetime is how long an announced Task is believed. Its replica may have been killed.
	taskLifetime = 30 * time.Second
)

// A Task is long work that a balance-monitor replica must finish before it can fold.
type Task struct {
	Work  string `json:"work"`
	Done  uint64 `json:"done"`
	Total uint64 `json:"total"`
}

// String gives the work and how much of it is done.
func (t Task) String() string {
	return fmt.Sprintf("%s: %d%%", t.Work, min(100*t.Done/max(t.Total, 1), 100))
}

// An announcement is the latest Task of any replica. Task is nil once it has ended.
type announcement struct {
	Task *Task     `json:"task"`
	Time time.Time `json:"time"`
}

// Announce shows a Task in every process's Progress, for the next 30 seconds. A nil task ends it.
func (s *Store) Announce(ctx context.Context, task *Task) error {
	return store.Contend(ctx, func() error {
		_, revision, err := s.tasks.Get(ctx, taskKey)
		if err == nil || errors.Is(err, store.ErrNotFound) {
			_, err = s.tasks.Put(ctx, taskKey, announcement{Task: task, Time: time.Now().UTC()}, revision)
		}
		return err
	})
}

// currentTask returns nil if there is none.
func (s *Store) currentTask(ctx context.Context, head Head) *Task {
	// The announcement only explains a delay, so the progress is worth returning without it.
	latest, _, err := s.tasks.Get(ctx, taskKey)
	switch {
	case head.Migration != nil:
		return &Task{Work: workMigrate, Done: head.Migration.Done, Total: head.Migration.Total}
	case err == nil && time.Since(latest.Time) < taskLifetime:
		return latest.Task
	default:
		return nil
	}
}
