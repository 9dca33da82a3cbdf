package portal

import (
	"cmp"
	"errors"
	"maps"
	"slices"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/balances/monitor"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/ops/audit"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/process"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

type list[T any] struct {
	Rows  []T
	Pager pager
}

type monitorRow struct {
	monitor.View
	Tenant string
	// Balance is nil until the log has given it a value.
	Balance *balance.View
}

func (p *Portal) listMonitors(v *visit) error {
	ctx := v.Context()
	all, err := p.Monitors.All(ctx)
	if err != nil {
		return err
	}
	chosen := slices.DeleteFunc(slices.Collect(maps.Values(all.Records)), func(m *monitor.Monitor) bool {
		return v.value("tenant") != "" && m.Tenant != v.value("tenant")
	})
	slices.SortFunc(chosen, func(a, b *monitor.Monitor) int {
		return cmp.Or(cmp.Compare(a.Tenant, b.Tenant), a.Created.Compare(b.Created), cmp.Compare(a.ID, b.ID))
	})
	var data list[monitorRow]
	chosen, data.Pager = pageOf(v, chosen)
	for _, m := range chosen {
		row := monitorRow{Tenant: m.Tenant}
		row.View, err = p.Monitors.Get(ctx, m.Tenant, m.ID)
		if errors.Is(err, store.ErrNotFound) {
			continue
		} else if err != nil {
			return err
		}
		if current, err := p.Balances.View(ctx, m.Tenant, row.BalanceID); err == nil {
			row.Balance = &current
		} else if !errors.As(err, new(*balance.UnknownError)) {
			return err
		}
		data.Rows = append(data.Rows, row)
	}
	return render(v, "monitors", "Monitors", data)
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
