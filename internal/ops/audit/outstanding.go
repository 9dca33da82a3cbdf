package audit

import (
	"context"
	"time"

	"github.com/RoaringBitmap/roaring/v2/roaring64"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/delivery/replay"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/streams"
)

// Outstanding is an audit of one endpoint that sorts the undelivered events by what it takes to send them. No sequence
// is in two of its sets.
type Outstanding struct {
	// Failed and Unaccounted have no attempt to come: see Auditor.NewRetries.
	Failed, Unaccounted *roaring64.Bitmap
	// Waiting wait for a retry of their own, and Replayed only for a replay's.
	Waiting, Replayed *roaring64.Bitmap
	// Backlog are sent as soon as the endpoint's limits, order and circuit breaker allow.
	Backlog *roaring64.Bitmap
	// Expired and Lost count the undelivered events that the log no longer has.
	Delivered, Expired, Lost uint64

	// OtherWaiting have a retry of their own that is not due, but are not in Waiting. They are outside the span, or a
	// replay has delivered them. They still hold up later events if the endpoint has an order.
	OtherWaiting *roaring64.Bitmap
	// Orphaned have a retry of their own although retention has removed their events. It ends them without a request.
	Orphaned *roaring64.Bitmap
	// InOrder counts the endpoint's stored retries that are attempt.Retry.InOrder, whatever their events.
	InOrder uint64

	endpoint *endpoint.Endpoint
	walk     *walk
	// eventFilter and recordFilter choose the subjects that concern the endpoint.
	eventFilter, recordFilter string
}

// retrySets has the sequences of one kind of stored retry. Those in due are sent without a wait.
type retrySets struct{ due, later roaring64.Bitmap }

// A survey collects the evidence for an Outstanding.
type survey struct {
	*book
	jobs                  map[string]*replay.Job
	own, manual, replayed retrySets
	inOrder               uint64
	// replaying has, for each running replay, the events that have not had its first attempt.
	replaying map[string]*roaring64.Bitmap
}

// Outstanding audits one endpoint. It reads the streams in the same order as fill, for the same reason.
func (a *Auditor) Outstanding(ctx context.Context, e *endpoint.Endpoint, span Span) (*Outstanding, error) {
	remembered, err := a.remembered(ctx)
	if err != nil {
		return nil, err
	}
	incidents, err := a.damage.All(ctx)
	if err != nil {
		return nil, err
	}
	o := &Outstanding{endpoint: e, eventFilter: everything, recordFilter: narrowest(streams.AttemptSubject(e.ID, "*"), incidents)}
	if e.Tenant != "" {
		o.eventFilter = narrowest(streams.EventSubject(e.Tenant, ">"), incidents)
	}
	s := &survey{book: &book{Endpoint: e}, replaying: map[string]*roaring64.Bitmap{}}
	o.walk, err = a.surveyLog(ctx, s, o.eventFilter, span)
	if err != nil {
		return nil, err
	}
	if err := a.surveyDeliveries(ctx, s, o.recordFilter, o.walk); err != nil {
		return nil, err
	}
	o.walk.unreadable, err = a.unreadable(ctx, span)
	if err != nil {
		return nil, err
	}
	s.owed.AndNot(o.walk.unreadable)
	logInfo, err := a.log.Info(ctx)
	if err != nil {
		return nil, err
	}
	if err := a.addGone(ctx, s.book, o.walk, logInfo, remembered[e.ID]); err != nil {
		return nil, err
	}
	s.sortInto(o, max(logInfo.State.FirstSeq, 1))
	return o, nil
}

// surveyLog finds the events that the endpoint is owed, and those of them that its running replays send.
func (a *Auditor) surveyLog(ctx context.Context, s *survey, filter string, span Span) (*walk, error) {
	jobs, err := a.replays.Since(ctx, time.Now())
	if err != nil {
		return nil, err
	}
	s.jobs = jobs.Records
	selections := map[string]*roaring64.Bitmap{}
	for id, job := range s.jobs {
		if job.Endpoint == s.ID && job.State == replay.Running {
			s.replaying[id] = roaring64.New()
			selections[id], err = job.Selection()
			if err != nil {
				return nil, err
			}
		}
	}
	return a.walk(ctx, filter, span, func(sequence uint64, tenant, eventType string) {
		if !s.Owes(sequence, tenant, eventType) {
			return
		}
		s.owed.Add(sequence)
		for id, selection := range selections {
			job := s.jobs[id]
			isSelected := job.From <= sequence && sequence <= job.To && (selection == nil || selection.Contains(sequence))
			if isSelected && job.Wants(s.Endpoint, sequence, tenant, eventType) {
				s.replaying[id].Add(sequence)
			}
		}
	})
}

func (a *Auditor) surveyDeliveries(ctx context.Context, s *survey, filter string, w *walk) error {
	if err := a.readFloors(ctx, map[string]*book{s.ID: s.book}); err != nil {
		return err
	}
	attempts, err := a.attempts.Info(ctx)
	if err != nil {
		return err
	}
	for r, err := range a.retries.All(ctx, s.ID) {
		if err != nil {
			return err
		}
		if !w.outdated(r.Sequence, r.Stored) {
			s.addRetry(r)
		}
	}
	return a.records(ctx, filter, w, func(r *attempt.Record, at uint64) {
		if r.Endpoint != s.ID || r.State == attempt.Cancelled || !s.Owes(r.Sequence, r.Tenant, r.Type) {
			return
		}
		if r.Sequence < w.first || w.missing.Contains(r.Sequence) {
			s.owed.Add(r.Sequence) // the record is all that is left of its event
		}
		s.addRecord(r, at > attempts.State.LastSeq)
	})
}

// setsOf returns nil for a delivery whose retries are only going to be dropped.
func (s *survey) setsOf(d attempt.Delivery) *retrySets {
	job := s.jobs[string(d.Series)]
	switch {
	case d.Series == attempt.ManualSeries:
		return &s.manual
	case d.Series == attempt.LiveSeries && s.SkipOf(d.Event) != nil, job != nil && job.State == replay.Cancelled:
		return nil
	case d.Series == attempt.LiveSeries:
		return &s.own
	default:
		return &s.replayed
	}
}

func (s *survey) addRetry(r *attempt.Retry) {
	if r.InOrder {
		s.inOrder++
	}
	switch sets := s.setsOf(r.Delivery()); {
	case sets == nil:
	case r.Queue == attempt.NowQueue || r.Queue == attempt.BlockedQueue || r.Number == 1:
		sets.due.Add(r.Sequence)
	default:
		sets.later.Add(r.Sequence)
	}
}

// addRecord is like book.enter, except that a recent record replaces only the retry of its own series.
func (s *survey) addRecord(r *attempt.Record, isRecent bool) {
	s.enter(r, false)
	if toCome := s.replaying[r.Replay]; toCome != nil {
		toCome.Remove(r.Sequence)
	}
	if !isRecent {
		return
	}
	sets := s.setsOf(r.Delivery())
	if sets == nil {
		return
	}
	sets.due.Remove(r.Sequence)
	if r.State == attempt.Waiting {
		sets.later.Add(r.Sequence)
	} else {
		sets.later.Remove(r.Sequence)
	}
}

// sortInto fills in the sets and counts. first is the log's first sequence.
func (s *survey) sortInto(o *Outstanding, first uint64) {
	due := roaring64.FastOr(&s.own.due, &s.manual.due, &s.replayed.due)
	s.queued.Or(roaring64.FastOr(due, &s.own.later, &s.replayed.later))
	c := s.close(first, o.walk.missing)
	removed := Range{To: first - 1}.Within(c.failed)
	c.failed.AndNot(removed)
	o.Delivered, o.Expired, o.Lost = c.delivered.GetCardinality(), c.expired.GetCardinality()+removed.GetCardinality(), c.lost.GetCardinality()

	o.Waiting = roaring64.AndNot(roaring64.And(c.waiting, &s.own.later), due)
	o.Orphaned = Range{To: first - 1}.Within(&s.own.later)
	o.OtherWaiting, o.InOrder = roaring64.AndNot(&s.own.later, roaring64.Or(o.Waiting, o.Orphaned)), s.inOrder
	// A replay's retry is left alone if the event's own first attempt is still to come.
	hasLeftConsumer := roaring64.Or(Range{To: s.floor}.Within(c.waiting), &s.failed)
	o.Replayed = roaring64.FastAnd(c.waiting, &s.replayed.later, hasLeftConsumer)
	o.Replayed.AndNot(roaring64.Or(due, o.Waiting))
	o.Backlog = roaring64.AndNot(c.waiting, roaring64.Or(o.Waiting, o.Replayed))
	for _, toCome := range s.replaying {
		o.Backlog.Or(roaring64.And(toCome, roaring64.Or(c.failed, c.unaccounted)))
	}
	o.Failed, o.Unaccounted = roaring64.AndNot(c.failed, o.Backlog), roaring64.AndNot(c.unaccounted, o.Backlog)
}
