package delivery

import (
	"context"
	"fmt"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
)

// This file is how a sequencer keeps a stuck key from holding up the others. A task that stays blocked would fill
// its consumer's window, so it is parked: it is stored as a retry in attempt.BlockedQueue, and acked.

const (
	// MaxUnfinished is how many live deliveries of an ordered endpoint may be blocked or waiting
	// for a retry. Beyond that no new event is pulled, whatever its key.
	MaxUnfinished = 50_000

	tidyInterval = 250 * time.Millisecond
	// A first attempt is parked when it has been blocked for parkAfter, or for parkSoonAfter if half of the window is blocked.
	parkAfter, parkSoonAfter = 5 * time.Second, 500 * time.Millisecond
	// overdueAfter is how long after its time a retry may take to arrive, before it is looked for in the stream.
	overdueAfter = 3 * time.Second
)

// run does the sequencer's periodic work until ctx ends.
func (s *sequencer) run(ctx context.Context) {
	for nextSearch := time.Now(); backoff.Sleep(ctx, tidyInterval); {
		s.recount()
		s.releaseSkipped(ctx)
		s.park(s.takeLongBlocked())
		if err := s.fence.removeLateBlocked(ctx); err != nil {
			s.log.Debug("cannot check the blocked retries", "error", err)
		}
		if began := time.Now(); began.After(nextSearch) {
			if err := s.forgetVanished(ctx); err != nil {
				s.log.Debug("cannot look for overdue retries", "error", err)
			}
			nextSearch = began.Add(max(overdueAfter, 50*time.Since(began)))
		}
	}
}

// mayPark reports whether the delivery's next task is blocked by another delivery, and whether parking it would help.
func (s *sequencer) mayPark(d *scheduled) bool {
	if d.Running() || len(d.Value.tasks) == 0 || len(d.Value.parked) > 0 || d.Value.series == attempt.ManualSeries {
		return false
	}
	// With one key there is nothing to make room for. A replay's first attempts stay on its consumer, which says when the job is done.
	return d.Value.tasks[0].queued || (d.Value.series == attempt.LiveSeries && !s.order.Total)
}

func (s *sequencer) takeLongBlocked() (tasks []*task) {
	s.mu.Lock()
	defer s.mu.Unlock()
	after := parkAfter
	if 2*len(s.blocked) >= s.order.Window(MaxUnfinished) {
		after = parkSoonAfter
	}
	for d := range s.blocked {
		if s.mayPark(d) && time.Since(d.Value.tasks[0].received) >= after {
			tasks = append(tasks, s.takeTask(d))
		}
	}
	return tasks
}

// park has the recorder store each task as a retry and then ack it, which calls ended. It is called without s.mu.
func (s *sequencer) park(tasks []*task) {
	for _, t := range tasks {
		t.dropBody(s.storage.entries) // findKeys has read it
		t.next = new(*t.retry)
		t.next.Queue, t.next.Due = attempt.BlockedQueue, time.Now().UTC()
		s.recorder.add(t)
	}
}

func (s *sequencer) taskOfParked(r *attempt.Retry) *task {
	s.parkedTasks.begin()
	return &task{retry: r, queued: true, parked: true, replay: r.Replay, dispatcher: s.parked, set: s.parkedTasks}
}

// waitForRoom returns once the live series, or else all replays together, are below MaxUnfinished and within the endpoint's share of memory.
func (s *sequencer) waitForRoom(ctx context.Context, live bool) error {
	for s.isFull(live) {
		if live && time.Since(s.warnedFull) > time.Minute {
			s.warnedFull = time.Now()
			s.log.Warn("so many events wait for earlier ones that no new event is sent, whatever its key; fix the receiver, or skip the event that is stuck",
				"waiting", s.size(attempt.LiveSeries))
		}
		if !backoff.Sleep(ctx, tidyInterval) {
			return ctx.Err()
		}
	}
	return nil
}

// recount brings the deliveries' claim on the memory up to date.
func (s *sequencer) recount() {
	s.mu.Lock()
	defer s.mu.Unlock()
	var bytes int64
	for _, scheduler := range s.series {
		bytes += int64(scheduler.Size()) * deliveryBytes
	}
	s.tracked.share.add(bytes - s.tracked.amount)
	s.tracked.amount = bytes
}

func (s *sequencer) isFull(live bool) bool {
	s.recount()
	s.mu.Lock()
	defer s.mu.Unlock()
	limit := s.maxUnfinished
	if s.tracked.share.room() < 0 {
		limit = minBatch
	}
	if !live {
		replayed := 0
		for series, scheduler := range s.series {
			if series != attempt.LiveSeries && series != attempt.ManualSeries {
				replayed += scheduler.Size()
			}
		}
		return replayed >= limit
	}
	// The deliveries beyond the horizon cannot finish unless more is pulled.
	return s.scheduler(attempt.LiveSeries).Size() >= limit && len(s.beyondHorizon) == 0
}

func (s *sequencer) size(series attempt.Series) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.scheduler(series).Size()
}

// releaseSkipped ends the blocking by skipped deliveries. Their tasks go ahead of their turn, since they make no request.
func (s *sequencer) releaseSkipped(ctx context.Context) {
	if s.size(attempt.LiveSeries) == 0 {
		return
	}
	target, err := s.targets.current(ctx)
	if err != nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, skip := range target.endpoint.Skips {
		d := s.scheduler(attempt.LiveSeries).Get(skip.Sequence)
		switch {
		case d == nil || d.Value.event != skip.Event() || d.Value.away > 0 || d.Value.recovering || s.isBeyondHorizon(d):
		case len(d.Value.tasks) > 0 || len(d.Value.parked) > 0:
			t := s.takeTask(d)
			t.dispatcher.add(t)
		default:
			s.startIfAllowed(s.scheduler(attempt.LiveSeries).Finish(d)) // its retry is dropped whenever it comes
		}
	}
}

// forgetVanished finishes the deliveries whose retries are overdue and are no longer in the stream. That happens
// if another replica was making the attempt when the order was turned on, and to the first attempts of a cancelled replay.
func (s *sequencer) forgetVanished(ctx context.Context) error {
	type suspect struct {
		series   attempt.Series
		sequence uint64
	}
	isOverdue := func(d *scheduled) bool {
		return !s.isBeyondHorizon(d) && len(d.Value.tasks) == 0 && len(d.Value.parked) == 0 && d.Value.away == 0 && time.Since(d.Value.due) > overdueAfter
	}
	suspects := map[suspect]time.Time{}
	s.mu.Lock()
	for series, scheduler := range s.series {
		for d := range scheduler.All {
			if isOverdue(d) {
				suspects[suspect{series: series, sequence: d.Sequence}] = d.Value.due
			}
		}
		if scheduler.Size() == 0 {
			delete(s.series, series)
		}
	}
	s.mu.Unlock()
	if len(suspects) == 0 {
		return nil
	}
	_, err := s.storage.retries.Any(ctx, s.id, func(r *attempt.Retry) bool {
		delete(suspects, suspect{series: r.OrderedWith(), sequence: r.Sequence})
		s.noteDue(r)
		return len(suspects) == 0
	})
	if err != nil {
		return fmt.Errorf("read the waiting retries: %w", err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for gone, due := range suspects {
		scheduler := s.scheduler(gone.series)
		if d := scheduler.Get(gone.sequence); d != nil && isOverdue(d) && d.Value.due.Equal(due) {
			s.startIfAllowed(scheduler.Finish(d))
		}
	}
	return nil
}

// noteDue keeps a retry that is not due yet from being looked for again before its time.
func (s *sequencer) noteDue(r *attempt.Retry) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if d := s.scheduler(r.OrderedWith()).Get(r.Sequence); d != nil && r.Due.After(d.Value.due) {
		d.Value.due = r.Due
	}
}
