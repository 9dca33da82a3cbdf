package delivery

import (
	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/delivery/replay"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
)

// endsWithoutRequest reports whether the task is to end with no request. If the attempt log is to say
// why, endsWithoutRequest leaves that record in the task. job is nil unless the task belongs to a replay.
func endsWithoutRequest(t *task, target *resolved, entry *eventlog.Entry, job *replay.Job) bool {
	stored := target.endpoint
	skip := stored.SkipOf(t.event())
	switch {
	case t.series() == attempt.LiveSeries && stored.WasAcked(t.event()):
		// The retry is from before the endpoint was a pull endpoint, and the ack has its own record.
	case skip != nil && t.series() == attempt.LiveSeries:
		t.record = attempt.FirstAttempt(entry, "").Skip(stored.ID, skip.Time)
	case t.series() == attempt.LiveSeries && stored.PredatesReuse(entry.Sequence):
		// A request that outlived a deleted endpoint with this id has stored this retry.
	case job != nil && job.State == replay.Cancelled:
		if t.queued {
			t.record = t.retry.Cancel(stored.ID, stored.Owes)
		}
	case t.queued && (t.retry.Number == 1 || t.series() == attempt.ManualSeries) && isFiltered(stored, entry, t.series(), job):
		// A screen has judged every other task, or its earlier attempt.
		t.record = filteredRecord(stored, t.retry, job)
	default:
		return false
	}
	return true
}
