package portal

import (
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/ops/audit"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/process"
)

type list[T any] struct {
	Rows  []T
	Pager pager
}

func (p *Portal) listSetAside(v *visit) error {
	found, err := p.Ops.SetAside(v.Context(), operations.Query{Cursor: v.value("cursor")})
	if err != nil {
		return err
	}
	return render(v, "set-aside", "Set aside", list[eventlog.SetAside]{Rows: found.Data, Pager: newPager(v, found.Next)})
}

// showAudit renders the audit page. It runs an audit only once the form has been submitted, because an audit reads
// through the event log.
func (p *Portal) showAudit(v *visit) error {
	if !v.Form.Has("since") {
		return render[*audit.Report](v, "audit", "Audit", nil)
	}
	process.TakeTime(v.w)
	var report audit.Report
	scope, err := v.filteredScope()
	if err == nil {
		report, err = p.Ops.Audit(v.Context(), scope, "", operations.Span{Since: v.value("since"), Until: v.value("until")})
	}
	if err == nil {
		return render(v, "audit", "Audit", &report)
	}
	if err := v.blame(err); err != nil {
		return err
	}
	return render[*audit.Report](v, "audit", "Audit", nil)
}
