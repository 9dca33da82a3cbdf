package delivery

import (
	"context"
	"log/slog"
	"runtime/debug"
	"time"

	"golang.org/x/time/rate"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/delivery/replay"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/lease"
)

// An executor makes one endpoint's attempts, within its limits, and passes their results to the recorder.
type executor struct {
	storage   *storage
	requester *requester
	workers   *workers
	targets   *targets
	admission *admission
	breaker   *breaker
	limiter   *rateLimiter
	recorder  *recorder
	log       *slog.Logger
	warnings  rate.Sometimes
	// budget is nil for the global webhook. overBudget is called when a task has to wait for it.
	budget     *budget
	overBudget func()
	// ctx is the sender's. Its end stops new requests, and does not interrupt those in flight.
	ctx context.Context //nolint:containedctx // tasks run on shared workers

	// lease and restart are set if the endpoint has an order. restart stops the sender.
	lease   *lease.Lease
	restart context.CancelCauseFunc
}

// start waits for the budget, a slot and the rate limit, and then executes the task on a worker. It reports false if ctx ended first.
func (e *executor) start(ctx context.Context, t *task) bool {
	if !e.waitForBudget(ctx, t) {
		return false
	}
	if !e.admission.enter(ctx, t) {
		e.budget.settle(t, false)
		return false
	}
	if !e.waitForRateLimit(ctx) {
		e.budget.settle(t, false)
		e.admission.leave()
		return false
	}
	e.workers.start(job{executor: e, task: t})
	return true
}

// waitForBudget comes before the admission, so that a task that waits here holds up no live event.
func (e *executor) waitForBudget(ctx context.Context, t *task) bool {
	return e.budget == nil || e.budget.reserve(ctx, t, e.isTenantsReplay(ctx, t), e.overBudget)
}

// isTenantsReplay reports whether the task belongs to a replay that its tenant has started and not cancelled.
// A replay that has been forgotten counts as one, because a tenant can have its replays forgotten by starting others.
func (e *executor) isTenantsReplay(ctx context.Context, t *task) bool {
	if t.replay == "" || e.budget == nil {
		return false
	}
	job, err := e.storage.replayJob(ctx, t.replay)
	if err != nil {
		return false // attempt meets the same error, and handles it
	}
	return job == nil || (job.ByTenant && job.State != replay.Cancelled)
}

// hasSpareSlots reports whether the endpoint is using at most half of its concurrency.
func (e *executor) hasSpareSlots() bool {
	return 2*(e.admission.inFlight()-1) <= cap(e.admission.slots)
}

func (e *executor) waitForRateLimit(ctx context.Context) bool {
	for due := false; !due; {
		target, err := e.targets.current(ctx)
		if err != nil || target.RateLimit == 0 {
			return ctx.Err() == nil // execute meets the same error, and handles it
		}
		err = backoff.Until(ctx, e.storage.faults.recording, func() (err error) {
			due, err = e.limiter.wait(ctx, target.RateLimit)
			return err
		})
		if err != nil {
			return false
		}
	}
	return true
}

// execute ends the task or passes it to the recorder. It keeps the task's slot until
// the recorder has room, so requests stop when they cannot be recorded.
func (e *executor) execute(t *task) {
	defer e.admission.leave()
	sent, err := e.attempt(t)
	e.budget.settle(t, sent)
	t.forgetEvent()
	t.memory.lower(resultBytes) // leave tells whoever waits for it
	if !sent {
		e.breaker.unused(t)
	}
	switch {
	case err != nil && e.restart != nil:
		e.restart(err) // the sequencer cannot know when the message will come again
		t.nak(0)
	case err != nil && e.ctx.Err() != nil:
		t.nak(0)
	case err != nil:
		t.nak(time.Second)
	case t.record != nil || t.parked:
		e.recorder.add(t)
	default:
		t.discard()
	}
}

// attempt makes the task's request, unless there is none to make. It leaves any record in the task.
func (e *executor) attempt(t *task) (sent bool, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			e.warnings.Do(func() {
				e.log.Error("a bug keeps one event from being sent; please report it", "sequence", t.event().Sequence, "error", cause, "stack", string(debug.Stack()))
			})
			err = errInternal
		}
	}()
	entry, err := e.load(t)
	if entry == nil {
		return false, err
	}
	var job *replay.Job
	if t.replay != "" {
		if job, err = e.storage.replayJob(e.ctx, t.replay); err != nil {
			return false, err
		}
	}
	target, err := e.targets.current(e.ctx)
	if err != nil {
		return false, err
	}
	if e.lease != nil {
		if err := e.lease.Check(); err != nil {
			return false, err
		}
	}
	if endsWithoutRequest(t, target, entry, job) {
		return false, nil
	}
	e.send(t, target, entry)
	t.record.OnlyMissing = job != nil && job.OnlyMissing
	return true, nil
}

// load returns the task's event. It returns neither an entry nor an error if there is nothing to send.
func (e *executor) load(t *task) (*eventlog.Entry, error) {
	if t.retry == nil {
		entry, reason := t.read(e.storage.entries)
		if reason == nil {
			return entry, nil
		}
		return nil, backoff.Until(e.ctx, e.storage.faults.recording, func() error {
			return e.storage.aside.Add(e.ctx, eventlog.NewSetAside(eventlog.Unreadable, &t.msg, reason))
		})
	}
	entry, size, err := e.storage.loadEvent(e.ctx, t.retry.Event())
	t.size = size
	e.admission.shrink(t, requestBytes(size))
	switch {
	case err != nil:
		return nil, err
	case entry == nil:
		t.record = t.retry.End(e.targets.id, attempt.Expired, "the event is no longer in the log")
		e.requester.metrics.expired(e.ctx)
		e.log.Warn("delivery expired: the event is no longer in the log", "sequence", t.retry.Sequence, "webhook_id", t.retry.WebhookID)
	case !entry.Trace.IsValid():
		entry.Trace = eventlog.ParseTrace(t.retry.Trace, "")
	}
	return entry, nil
}

// send makes one request and leaves its result in the task. Stopping does not interrupt
// the request, because the receiver might have acted on it and would be sent the event again.
func (e *executor) send(t *task, target *resolved, entry *eventlog.Entry) {
	p := plan{number: 1, replay: t.replay}
	if t.replay != "" {
		p.cause = attempt.Replay
	}
	if t.retry != nil {
		p.number, p.free, p.cause = t.retry.Number, t.retry.Free, t.retry.Cause
	}
	// A manual retry is a single attempt, with no further effect.
	if p.cause != attempt.Manual {
		p.schedule, p.mayDisable = target.Schedule, target.endpoint.Kind == endpoint.Webhook
	}
	result := e.requester.send(context.Background(), target, entry, p)
	t.record, t.disables = result.Record, result.verdict.disables
	if result.Record.State == attempt.Waiting {
		t.next = attempt.FirstAttempt(entry, t.replay)
		t.next.Number, t.next.Free, t.next.Due, t.next.Queue = p.number+1, p.free, result.Record.Next, result.verdict.queue
		t.next.Trace = eventlog.Traceparent(result.span)
		if t.disables {
			t.next.Free++
		}
	}
	e.report(t, result.verdict.unavailable)
}

// report tells the circuit breaker and the log of an attempt. The attempt log has every
// attempt, so the process's log gets only a sample of the failures, and every change of state.
func (e *executor) report(t *task, unavailable bool) {
	record := t.record
	var change turn
	if unavailable {
		change = e.breaker.fail(t, record.Status)
	} else {
		change = e.breaker.succeed(t)
	}
	switch change {
	case wentDown:
		e.log.Warn("endpoint is down; probing it", "status", record.Status, "error", record.Error)
	case cameUp:
		e.log.Info("endpoint is up again")
	case cameUpInPart:
		e.log.Info("endpoint is up again; the kinds of event that it was refusing are each probed first")
	case refusesTopic:
		e.log.Warn("endpoint refuses one tenant's events of one type; probing with those, and sending the others",
			"tenant", record.Tenant, "type", record.Type, "status", record.Status, "error", record.Error)
	}
	if record.State == attempt.Delivered {
		return
	}
	details := []any{
		"sequence", record.Sequence, "webhook_id", record.WebhookID, "attempt", record.Number,
		"status", record.Status, "error", record.Error,
	}
	if record.State == attempt.Failed {
		e.log.Warn("delivery failed: no attempts are left", details...)
		return
	}
	e.warnings.Do(func() { e.log.Warn("attempt failed; will retry (logged at most once a minute)", details...) })
}
