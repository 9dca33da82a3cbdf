package feed

import (
	"cmp"
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/internal/platform/moment"
	"github.com/ledgerhook/ledgerhook/internal/platform/seqset"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/streams"
)

// expiryMargin is the most that a statement with no start leaves out at the start of the log, so that retention does not
// overtake it, or the reader who then looks for a difference.
const expiryMargin = time.Hour

// ParseRange reads the parameters from_seq, to_seq, since and until.
func ParseRange(get func(string) string) (q client.StatementQuery, err error) {
	if q.FromSeq, err = ParseSequence("from_seq", get("from_seq")); err != nil {
		return q, err
	}
	if q.ToSeq, err = ParseSequence("to_seq", get("to_seq")); err != nil {
		return q, err
	}
	if q.ToSeq == 0 && get("to_seq") != "" {
		return q, field.Invalid("to_seq", "must be at least 1; leave it out for the end of the log")
	}
	if q.FromSeq == 0 && get("from_seq") != "" {
		q.FromSeq = 1
	}
	now := time.Now()
	if q.Since, err = moment.Parse(get("since"), now); err != nil {
		return q, field.Invalid("since", "%w", err)
	}
	if q.Until, err = moment.Parse(get("until"), now); err != nil {
		return q, field.Invalid("until", "%w", err)
	}
	return q, nil
}

// ParseSequence reads the named parameter, and returns 0 if its text is empty.
func ParseSequence(name, text string) (uint64, error) {
	if text == "" {
		return 0, nil
	}
	n, err := strconv.ParseUint(text, 10, 63)
	if err != nil {
		return 0, field.Invalid(name, "%.40q is not a sequence", text)
	}
	return n, nil
}

// Statement sums up the events that an endpoint's feed has within a range. It returns a *GapError unless the log has
// the whole range.
func (s *Service) Statement(ctx context.Context, tenant, id string, q client.StatementQuery) (statement client.Statement, err error) {
	release, err := s.scans.take(ctx, tenant)
	if err != nil {
		return statement, err
	}
	defer release()
	v, err := s.open(ctx, tenant, id)
	if err != nil {
		return statement, err
	}
	r, err := s.resolve(ctx, v, q)
	if err != nil {
		return statement, err
	}
	owed, name := seqset.Range{From: max(r.From, v.start()), To: r.To}, "from_seq"
	if q.FromSeq == 0 && !q.Since.IsZero() {
		name = "since"
	}
	if err := v.checkWhole(name, owed); err != nil {
		return statement, err
	}
	ids := newIDSet(s.deps.TempDir, idsInMemory)
	defer ids.close()
	for at, err := range s.steps(ctx, v, owed) {
		if err == nil && at.taken {
			err = ids.add(at.entry.WebhookID)
		}
		if err != nil {
			return statement, err
		}
	}
	if err := s.recheck(ctx, v, owed); err != nil {
		return statement, err
	}
	if err := v.checkWhole(name, owed); err != nil {
		return statement, err
	}
	statement = client.Statement{FromSeq: r.From, ToSeq: r.To}
	statement.Count, statement.Digest, err = ids.sum()
	return statement, err
}

// resolve returns the sequences that a query covers. If there are none, From is above To.
func (s *Service) resolve(ctx context.Context, v *view, q client.StatementQuery) (r seqset.Range, err error) {
	switch {
	case q.FromSeq > max(v.last, 1):
		return r, beyondEnd("from_seq", q.FromSeq, v.last)
	case q.ToSeq > v.last:
		return r, beyondEnd("to_seq", q.ToSeq, v.last)
	case q.ToSeq != 0 && q.ToSeq < q.FromSeq:
		return r, field.Invalid("to_seq", "%d is before from_seq", q.ToSeq)
	case !q.Until.IsZero() && q.Until.Before(q.Since):
		return r, field.Invalid("until", "is before since")
	}
	r = seqset.Range{From: q.FromSeq, To: cmp.Or(q.ToSeq, v.last)}
	if !q.Until.IsZero() {
		next, err := s.log.FirstAfter(ctx, q.Until)
		if err != nil {
			return r, err
		}
		r.To = min(r.To, next-1)
	}
	switch {
	case !q.Since.IsZero():
		from, err := s.firstSince(ctx, v, q.Since)
		r.From = max(r.From, from)
		return r, err
	case q.FromSeq != 0:
		return r, nil
	case r.To < v.first && (q.ToSeq != 0 || !q.Until.IsZero()):
		r.From = max(min(v.start(), r.To), 1) // all that was asked for is gone, so it must not become an empty range
		return r, nil
	default:
		r.From, err = s.defaultStart(ctx, v, r.To)
		return r, err
	}
}

// firstSince returns the first sequence that was stored at a time or later. If that may be one that the log no longer has,
// it returns one of those.
func (s *Service) firstSince(ctx context.Context, v *view, since time.Time) (uint64, error) {
	from, err := s.log.FirstAfter(ctx, since.Add(-time.Nanosecond))
	if err != nil || from <= v.start() {
		return from, err
	}
	// Retention may have moved the log's start since the view was opened.
	now, err := s.log.Info(ctx)
	if err != nil {
		return 0, err
	}
	maxAge := v.info.Config.MaxAge
	if from <= now.State.FirstSeq && (maxAge == 0 || since.Before(v.info.TimeStamp.Add(-maxAge))) {
		return v.start(), nil
	}
	if v.missing.Contains(from - 1) {
		return from - 1, nil
	}
	return from, nil
}

// defaultStart returns where a statement up to a sequence starts if it is not told: where the endpoint began, or else at
// the oldest event that is not about to expire.
func (s *Service) defaultStart(ctx context.Context, v *view, to uint64) (uint64, error) {
	if v.start() >= v.first {
		return max(min(v.start(), to), 1), nil
	}
	maxAge := v.info.Config.MaxAge
	if maxAge == 0 {
		return v.first, nil
	}
	from, err := s.log.FirstAfter(ctx, v.info.TimeStamp.Add(min(expiryMargin, maxAge/10)-maxAge))
	return max(min(from, to), v.first), err
}

// checkWhole returns a *GapError for the named parameter if a part of the range is gone.
func (v *view) checkWhole(name string, r seqset.Range) error {
	if r.From > r.To {
		return nil
	}
	if hole, found := v.firstHole(r); found {
		return lostError(name, hole)
	}
	if r.From < v.first {
		return expiredError(name, r.From, v.first)
	}
	for _, i := range v.incidents.LostEnds(streams.Log) {
		if survived := i.Sequences[0].From - 1; r.From <= survived && survived < r.To {
			return &GapError{Field: name, Code: client.CodeEventsLost, ResumeAfter: survived, Reason: fmt.Sprintf(
				"storage has lost events that came between sequences %d and %d; ask for the ranges before and after that", survived, survived+1)}
		}
	}
	return nil
}
