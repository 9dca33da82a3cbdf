package audit

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/RoaringBitmap/roaring/v2/roaring64"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/delivery/replay"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/platform/damage"
	"github.com/ledgerhook/ledgerhook/internal/platform/seqset"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

const resendBatch = 500

// toCome says which attempts an endpoint has still to make: the first attempts above floor, and a number of retries.
type toCome struct{ floor, retries uint64 }

// readToCome has an entry for each endpoint that is being sent to and has open deliveries. Like fill, it reads the
// consumers and then the retries, and it comes before the records are read.
func (a *Auditor) readToCome(ctx context.Context) (map[string]*toCome, error) {
	found := map[string]*toCome{}
	if a.tally == nil {
		return found, nil
	}
	all, err := a.registry.Since(ctx, time.Now())
	if err != nil {
		return nil, err
	}
	for id, p := range a.tally.Endpoints {
		if e := all.Records[id]; e != nil && e.IsSentTo() && !p.Open.IsZero() {
			found[id] = &toCome{}
			if found[id].floor, err = a.registry.Floor(ctx, e); err != nil {
				return nil, err
			}
		}
	}
	if len(found) == 0 {
		return found, nil
	}
	queues, err := a.retries.Queues(ctx)
	for id, c := range found {
		for _, n := range queues[id] {
			c.retries += n
		}
	}
	if err == nil && a.log.IsClustered() {
		err = a.freeStranded(ctx, found, queues)
	}
	return found, err
}

func (s *step) inLog() Range {
	return Range{From: s.logInfo.State.FirstSeq, To: s.logInfo.State.LastSeq}
}

// settle compares counts, which is cheap. Each open delivery that has left its consumer must have a retry. Only an
// endpoint with too few retries is audited in full, and then only over the range of those deliveries.
func (s *step) settle(ctx context.Context, expected map[string]*toCome) (resent uint64, err error) {
	if len(expected) == 0 {
		return 0, nil
	}
	incidents, err := s.damage.All(ctx)
	if err != nil {
		return 0, err
	}
	missing := incidents.Missing(streams.Log)
	for id, c := range expected {
		p := s.tally.Endpoints[id]
		if p == nil || s.endpoints[id].Pulls() {
			continue
		}
		passed := Range{From: s.inLog().From, To: c.floor}.Within(&p.Open.Bitmap)
		passed.AndNot(missing)
		passed.AndNot(&p.Unsent.Bitmap)
		if passed.GetCardinality() > c.retries {
			n, failure := s.settleEndpoint(ctx, s.endpoints[id], passed, c.retries, s.recordsCompleteSince(incidents))
			resent, err = resent+n, errors.Join(err, failure)
		}
	}
	return resent, err
}

// recordsCompleteSince returns the time after which the attempt log has lost nothing. An older event that has no
// record may well have been delivered, and sending all of those again is for the operator to decide.
func (s *step) recordsCompleteSince(incidents damage.Incidents) time.Time {
	since := s.attemptsInfo.Created
	// An operator may have given the log a longer retention than the attempt log.
	if maxAge := s.attemptsInfo.Config.MaxAge; maxAge > 0 && s.attemptsInfo.TimeStamp.Sub(since) > maxAge {
		since = s.attemptsInfo.TimeStamp.Add(-maxAge)
	}
	for _, i := range incidents {
		if i.Stream == streams.Attempts && i.IsLoss() && i.Found.After(since) {
			since = i.Found
		}
	}
	return since
}

func (s *step) settleEndpoint(ctx context.Context, e *endpoint.Endpoint, passed *roaring64.Bitmap, retries uint64, completeSince time.Time) (uint64, error) {
	p, span := s.tally.Endpoints[e.ID], Span{Range: Range{From: passed.Minimum(), To: passed.Maximum()}}
	unreadable, err := s.unreadable(ctx, span)
	if err != nil {
		return 0, err
	}
	p.Open.AndNot(unreadable)
	passed.AndNot(unreadable)
	// A running replay may be sending these very events.
	running, err := s.replays.List(ctx, func(j *replay.Job) bool { return j.Endpoint == e.ID && j.State == replay.Running })
	if err != nil || len(running) > 0 || passed.GetCardinality() <= retries {
		return 0, err
	}

	b := &book{Endpoint: e, tried: map[uint64]int{}}
	w, err := s.fill(ctx, span, map[string]*book{e.ID: b})
	if err != nil {
		return 0, err
	}
	c := b.close(w.first, w.missing)
	p.Open.AndNot(roaring64.AndNot(passed, roaring64.FastOr(c.waiting, c.unaccounted, c.lost, c.expired)))
	c.unaccounted.And(passed)

	resent, unsentBefore := roaring64.New(), p.Unsent.GetCardinality()
	for sequences := range slices.Chunk(c.unaccounted.ToArray(), resendBatch) {
		if err = s.resend(ctx, b, sequences, completeSince, resent); err != nil {
			break
		}
	}
	if !resent.IsEmpty() {
		s.logger.Warn("deliveries had neither a final record nor an attempt to come, and are sent again",
			"endpoint", e.ID, "count", resent.GetCardinality(), "sequences", seqset.RangesOf(resent).Short())
	}
	if unsent := p.Unsent.GetCardinality() - unsentBefore; unsent > 0 {
		s.logger.Error("deliveries are unaccounted for, and their records may have been lost; 'ledgerhook replay --only-missing' sends them again",
			"endpoint", e.ID, "count", unsent)
	}
	return resent.GetCardinality(), err
}

// resend stores a retry for each of the deliveries, and adds them to resent. The retry continues the delivery's own
// schedule. Its Due depends only on the event, so that the retries of two processes are stored as one.
func (s *step) resend(ctx context.Context, b *book, sequences []uint64, completeSince time.Time, resent *roaring64.Bitmap) error {
	p := s.tally.Endpoints[b.ID]
	var retries []*attempt.Retry
	var untried *store.Message
	for _, sequence := range sequences {
		msg, err := s.log.Get(ctx, sequence)
		if errors.Is(err, store.ErrNotFound) {
			continue
		}
		if err != nil {
			return err
		}
		entry, reason := eventlog.Read(msg)
		if reason != nil || msg.Time.Before(completeSince) {
			p.Unsent.Add(sequence)
			continue
		}
		r := attempt.FirstAttempt(entry, "")
		r.Number, r.Due, r.Queue = b.tried[sequence]+1, entry.Stored.UTC(), attempt.NowQueue
		retries = append(retries, r)
		if r.Number == 1 {
			untried = msg
		}
	}
	if len(retries) == 0 {
		return nil
	}
	if err := s.retries.Add(ctx, b.ID, retries); err != nil {
		return err
	}
	for _, r := range retries {
		resent.Add(r.Sequence)
	}
	// A consumer passes over an event that its own server has lost, and that server must be named.
	if untried != nil && s.log.IsClustered() {
		if err := s.log.FindLacking(ctx, untried); err != nil {
			s.logger.Warn("not every NATS server could be asked whether it has lost an event", "sequence", untried.Sequence, "error", err)
		}
	}
	return nil
}
