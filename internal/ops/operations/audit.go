package operations

import (
	"context"
	"fmt"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/ops/audit"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// A Span is a range of the log, by sequence, by the time of storing, or by both.
type Span = client.Span

// resolve converts span to a range of sequences that the log has already reached. If whole is set, it refuses a
// span that starts among the events that retention has removed.
func (s *Service) resolve(ctx context.Context, span Span, whole bool) (r audit.Span, err error) {
	since, until, err := parseTimes(span.Since, span.Until)
	if err != nil {
		return r, err
	}
	logInfo, err := s.log.Info(ctx)
	if err != nil {
		return r, err
	}
	first, last := max(logInfo.State.FirstSeq, 1), logInfo.State.LastSeq
	exists := fmt.Sprintf("the log has sequences %d to %d", first, last)
	if logInfo.State.Msgs == 0 {
		exists = "the log is empty"
	}
	switch {
	case span.From > last:
		return r, field.Invalid("from_seq", "%d is past the end: %s", span.From, exists)
	case span.To > last:
		return r, field.Invalid("to_seq", "%d is past the end: %s", span.To, exists)
	case span.To != 0 && span.To < span.From:
		return r, field.Invalid("to_seq", "%d is before from_seq: %s", span.To, exists)
	case whole && span.From != 0 && span.From < first:
		return r, field.Invalid("from_seq", "retention has removed %d: %s", span.From, exists)
	case whole && span.To != 0 && span.To < first:
		return r, field.Invalid("to_seq", "retention has removed %d: %s", span.To, exists)
	case whole && first > 1 && !since.IsZero() && since.Before(logInfo.TimeStamp.Add(-logInfo.Config.MaxAge)):
		return r, field.Invalid("since", "retention has removed what is older than %s: %s", logInfo.Config.MaxAge, exists)
	}
	r = audit.Span{Range: audit.Range{From: max(span.From, 1), To: last}, Since: since, Until: until}
	if span.To != 0 {
		r.To = span.To
	}
	if logInfo.State.Msgs > 0 && since.After(logInfo.State.FirstTime) {
		from, err := s.log.FirstAfter(ctx, since.Add(-time.Nanosecond))
		r.From = max(r.From, from)
		if err != nil {
			return r, err
		}
	}
	if !until.IsZero() {
		after, err := s.log.FirstAfter(ctx, until)
		r.To = min(r.To, after-1)
		return r, err
	}
	return r, nil
}

// Audit accounts for every delivery in the span: of one endpoint, or of all that the scope sees.
func (s *Service) Audit(ctx context.Context, scope Scope, id string, span Span) (audit.Report, error) {
	if id != "" {
		if _, err := s.wholeEndpoint(ctx, scope, id); err != nil {
			return audit.Report{}, err
		}
	}
	r, err := s.resolve(ctx, span, false)
	if err != nil {
		return audit.Report{}, err
	}
	end, err := s.walks.begin(scope)
	if err != nil {
		return audit.Report{}, err
	}
	defer end()
	return s.auditor.Run(ctx, r, func(e *endpoint.Endpoint) bool { return scope.seesAllOf(e) && (id == "" || id == e.ID) })
}

// AuditContinuously audits what is new once in each interval, and sends again what is unaccounted for, until ctx ends.
func (s *Service) AuditContinuously(ctx context.Context, interval time.Duration) {
	s.auditor.Watch(ctx, interval)
}
