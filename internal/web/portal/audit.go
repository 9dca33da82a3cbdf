package portal

import (
	"slices"

	"github.com/ledgerhook/ledgerhook/internal/ops/audit"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/process"
)

type auditPage struct {
	Range timeRange
	// Report is nil until an audit has been run.
	Report *audit.Report
}

// Undelivered counts the deliveries of the report that have neither arrived nor been filtered out.
func (a auditPage) Undelivered() (n uint64) {
	for i := range a.Report.Endpoints {
		account := &a.Report.Endpoints[i]
		n += account.Owed - account.Delivered - account.Filtered
	}
	return n
}

// IsEmpty reports whether no endpoint is owed anything in the report's range.
func (a auditPage) IsEmpty() bool {
	return !slices.ContainsFunc(a.Report.Endpoints, func(account audit.Account) bool { return account.Owed > 0 })
}

// showAudit renders the audit page. It runs an audit only once the form has been submitted, because an audit reads
// through the event log.
func (p *Portal) showAudit(v *visit) error {
	data := auditPage{Range: timeRange{Period: anyTime}}
	if v.hasRange("") {
		if err := data.Range.blame(v, p.runAudit(v, &data)); err != nil {
			return err
		}
	}
	return render(v, "audit", "Audit", data)
}

func (p *Portal) runAudit(v *visit, data *auditPage) (err error) {
	process.TakeTime(v.w)
	data.Range, err = v.pickedRange()
	if err != nil {
		return err
	}
	scope, err := v.filteredScope()
	if err != nil {
		return err
	}
	report, err := p.Ops.Audit(v.Context(), scope, "", operations.Span{Since: data.Range.Since(), Until: data.Range.Until()})
	if err == nil {
		data.Report = &report
	}
	return err
}
