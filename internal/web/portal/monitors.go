package portal

import (
	"cmp"
	"errors"
	"maps"
	"math/big"
	"slices"

	"github.com/ledgerhook/ledgerhook/internal/balances/amount"
	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/balances/monitor"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

type monitorRow struct {
	monitor.View
	Tenant string
	// Balance is nil until the log has given it a value.
	Balance *balanceFigures
}

// Threshold returns the amount that the monitor compares with. The comparison is made in minor units, so the balance's
// own precision says what the threshold means, even if the condition names another.
func (m *monitorRow) Threshold() string {
	if m.Balance == nil {
		return amount.Format(m.Condition.Threshold, m.Condition.Precision, "")
	}
	return amount.Format(m.Condition.Threshold, m.Balance.Precision, m.Balance.Currency)
}

type balanceFigures struct{ balance.View }

// Amount formats one of the balance's figures, which are in minor units.
func (b *balanceFigures) Amount(figure string) string {
	units, ok := new(big.Int).SetString(figure, 10)
	if !ok {
		return figure
	}
	return amount.Format(units, b.Precision, b.Currency)
}

// findBalance returns nil if the log has not given the balance a value.
func (p *Portal) findBalance(v *visit, tenant, id string) (*balanceFigures, error) {
	current, err := p.Balances.View(v.Context(), tenant, id)
	if errors.As(err, new(*balance.UnknownError)) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	return &balanceFigures{View: current}, nil
}

func (p *Portal) monitorRow(v *visit, m *monitor.Monitor) (*monitorRow, error) {
	view, err := p.Monitors.Get(v.Context(), m.Tenant, m.ID)
	if err != nil {
		return nil, err
	}
	current, err := p.findBalance(v, m.Tenant, view.BalanceID)
	return &monitorRow{View: view, Tenant: m.Tenant, Balance: current}, err
}

// findMonitor returns the monitor in the path, of whichever tenant it is.
func (p *Portal) findMonitor(v *visit) (*monitorRow, error) {
	all, err := p.Monitors.All(v.Context())
	if err != nil {
		return nil, err
	}
	m := all.Records[v.PathValue("id")]
	if m == nil {
		return nil, store.ErrNotFound
	}
	return p.monitorRow(v, m)
}

func (p *Portal) listMonitors(v *visit) error {
	all, err := p.Monitors.All(v.Context())
	if err != nil {
		return err
	}
	chosen := slices.DeleteFunc(slices.Collect(maps.Values(all.Records)), func(m *monitor.Monitor) bool {
		return v.value("tenant") != "" && m.Tenant != v.value("tenant")
	})
	// The newest come first, so that a monitor that was just added is on the first page.
	slices.SortFunc(chosen, func(a, b *monitor.Monitor) int {
		return cmp.Or(cmp.Compare(a.Tenant, b.Tenant), b.Created.Compare(a.Created), cmp.Compare(a.ID, b.ID))
	})
	var data list[*monitorRow]
	chosen, data.Pager = pageOf(v, chosen)
	for _, m := range chosen {
		row, err := p.monitorRow(v, m)
		if errors.Is(err, store.ErrNotFound) {
			continue // it was deleted a moment ago
		}
		if err != nil {
			return err
		}
		data.Rows = append(data.Rows, row)
	}
	return render(v, "monitors", "Monitors", data)
}

func (p *Portal) confirmMonitorDeletion(v *visit) error {
	m, err := p.findMonitor(v)
	if err != nil {
		return err
	}
	return render(v, "monitor-delete", "Delete the monitor", m)
}

func (p *Portal) deleteMonitor(v *visit) error {
	m, err := p.findMonitor(v)
	if err == nil {
		err = p.Monitors.Delete(v.Context(), m.Tenant, m.ID)
	}
	if err != nil {
		return err
	}
	return v.redirectToList("/monitors", m.Tenant, "monitor-deleted")
}
