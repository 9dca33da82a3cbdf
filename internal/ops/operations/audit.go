package operations

import (
	"context"
	"fmt"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/ops/audit"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
)

// A Span is a range of the log, by sequence, by the time of storing, or by both.
type Span struct {
	From  uint64 `json:"from_seq,omitzero"`
	To    uint64 `json:"to_seq,omitzero"`
	Since string `json:"since,omitzero" doc:"2h, 2026-12-01, or RFC 3339."`
	Until string `json:"until,omitzero"`
}

// resolve turns a span into sequences that the log has reached. With whole, it
// refuses one that starts in what retention has removed.
func (d *Service) resolve(ctx context.Context, s Span, whole bool) (r audit.Span, err error) {
	since, until, err := parseTimes(s.Since, s.Until)
	if err != nil {
		return r, err
	}
	log, err := d.log.Info(ctx)
	if err != nil {
		return r, err
	}
	first, last := max(log.State.FirstSeq, 1), log.State.LastSeq
	exists := fmt.Sprintf("the log has sequences %d to %d", first, last)
	if log.State.Msgs == 0 {
		exists = "the log is empty"
	}
	switch {
	case s.From > last:
		return r, field.Invalid("from_seq", "%d is past the end: %s", s.From, exists)
	case s.To > last:
		return r, field.Invalid("to_seq", "%d is past the end: %s", s.To, exists)
	case s.To != 0 && s.To < s.From:
		return r, field.Invalid("to_seq", "%d is before from_seq: %s", s.To, exists)
	case whole && s.From != 0 && s.From < first:
		return r, field.Invalid("from_seq", "retention has removed %d: %s", s.From, exists)
	case whole && s.To != 0 && s.To < first:
		return r, field.Invalid("to_seq", "retention has removed %d: %s", s.To, exists)
	case whole && first > 1 && !since.IsZero() && since.Before(log.TimeStamp.Add(-log.Config.MaxAge)):
		return r, field.Invalid("since", "retention has removed what is older than %s: %s", log.Config.MaxAge, exists)
	}
	r = audit.Span{Range: audit.Range{From: max(s.From, 1), To: last}, Since: since, Until: until}
	if s.To != 0 {
		r.To = s.To
	}
	if log.State.Msgs > 0 && since.After(log.State.FirstTime) {
		from, err := d.log.FirstAfter(ctx, since.Add(-time.Nanosecond))
		if r.From = max(r.From, from); err != nil {
			return r, err
		}
	}
	if !until.IsZero() {
		after, err := d.log.FirstAfter(ctx, until)
		r.To = min(r.To, after-1)
		return r, err
	}
	return r, nil
}

// Audit accounts for every delivery in the span: of one endpoint, or of all that the scope sees.
func (d *Service) Audit(ctx context.Context, scope Scope, id string, span Span) (audit.Report, error) {
	if id != "" {
		if _, err := d.wholeEndpoint(ctx, scope, id); err != nil {
			return audit.Report{}, err
		}
	}
	r, err := d.resolve(ctx, span, false)
	if err != nil {
		return audit.Report{}, err
	}
	end, err := d.walks.begin(scope)
	if err != nil {
		return audit.Report{}, err
	}
	defer end()
	return d.auditor.Run(ctx, r, func(e *endpoint.Endpoint) bool { return scope.seesAllOf(e) && (id == "" || id == e.ID) })
}
