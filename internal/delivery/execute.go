package delivery

import (
	"context"
	"errors"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/attempt"
	"github.com/ledgerhook/ledgerhook/internal/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/replay"
	"github.com/ledgerhook/ledgerhook/internal/retry"
	"github.com/ledgerhook/ledgerhook/internal/store"
)

// process sees a task through, in a slot of the admission. It keeps the slot until
// the recorder has room, so requests stop when they cannot be recorded.
func (s *sender) process(t *task) {
	defer s.admission.leave()
	entry, target, err := s.prepare(s.ctx, t)
	if err == nil && entry != nil && (t.retry == nil || !t.retry.Due.After(time.Now())) {
		s.attempt(t, target, entry)
		s.recorder.add(t)
		return
	}
	s.admission.unused()
	switch {
	case err != nil && s.stopping():
		t.nak(0)
	case err != nil:
		t.nak(time.Second)
	case entry != nil:
		t.hold(t.retry.Due)
	case t.record != nil:
		s.recorder.add(t)
	default:
		t.skip()
	}
}

// prepare returns the task's event, and where to send it. With neither an entry
// nor an error there is nothing to send, and the task has a record if that needs one.
func (s *sender) prepare(ctx context.Context, t *task) (entry *eventlog.Entry, target *resolved, err error) {
	if t.queued {
		entry, err = s.loadRetry(ctx, t)
	} else {
		entry, err = s.read(ctx, t)
	}
	if entry == nil {
		return nil, nil, err
	}
	if target, err = s.current(ctx); err != nil {
		return nil, nil, err
	}
	// An endpoint that was ordered until a moment ago may still have an event waiting.
	if !t.queued && (t.again || target.endpoint.Subscription().Ordered) {
		if err := s.resumeHead(ctx, t, entry, target); err != nil {
			return nil, nil, err
		}
	}
	if t.replay != "" {
		if state, err := s.replayState(ctx, t.replay); err != nil || state == replay.Cancelled {
			if t.retry != nil {
				t.record = t.retry.Cancel(s.id, target.endpoint.Owes)
			}
			return nil, nil, err
		}
	}
	return entry, target, nil
}

func (s *sender) read(ctx context.Context, t *task) (*eventlog.Entry, error) {
	entry, reason := s.entries.Read(&t.msg)
	if reason != nil {
		return nil, retry.Until(ctx, s.recording, func() error {
			return s.aside.Add(ctx, eventlog.NewSetAside(eventlog.Unreadable, &t.msg, reason))
		})
	}
	if t.replay == "" && s.live.wasAttempted(entry) {
		return nil, nil
	}
	return entry, nil
}

func (s *sender) loadRetry(ctx context.Context, t *task) (*eventlog.Entry, error) {
	var msg *store.Message
	err := retry.Until(ctx, s.loading, func() (err error) {
		if msg, err = s.events.Get(ctx, t.retry.Sequence); errors.Is(err, store.ErrNotFound) {
			return nil
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	if msg != nil {
		if entry, err := eventlog.Read(msg); err == nil && t.retry.PointsAt(entry) {
			if !entry.Trace.IsValid() {
				entry.Trace = eventlog.ParseTrace(t.retry.Trace, "")
			}
			return entry, nil
		}
	}
	t.record = t.retry.End(s.id, attempt.Expired, "the event is no longer in the log")
	s.metrics.expired(ctx)
	s.log.Warn("delivery expired: the event is no longer in the log", "sequence", t.retry.Sequence, "webhook_id", t.retry.WebhookID)
	return nil, nil
}
