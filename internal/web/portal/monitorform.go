package portal

import (
	"encoding/json"
	"net/url"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/balances/monitor"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/internal/platform/rawjson"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

type monitorForm struct {
	// Existing is nil on the form that adds a monitor.
	Existing *monitorRow
	// Balance is the balance that the form names, or nil if it is not known.
	Balance *balanceFigures
	// Currency is what the threshold is in. It is empty unless the form's precision is the balance's.
	Currency string
}

// namedBalance returns the balance that a form names, or nil if the names are invalid or the balance is not known.
func (p *Portal) namedBalance(v *visit, tenant, id string) (*balanceFigures, error) {
	isValid := id != "" && balance.CheckID(id) == nil && event.ValidateTenant(tenant) == nil
	if !isValid {
		return nil, nil
	}
	return p.findBalance(v, tenant, id)
}

func (p *Portal) showMonitorForm(v *visit, tenant string, existing *monitorRow) error {
	current, err := p.namedBalance(v, tenant, v.value("balance_id"))
	if err != nil {
		return err
	}
	form := monitorForm{Existing: existing, Balance: current}
	precision := v.value("condition.precision")
	if current != nil && current.Precision != nil && (precision == "" || precision == current.Precision.String()) {
		form.Currency = current.Currency
	}
	if existing == nil {
		return render(v, "monitor-form", "Add a monitor", form)
	}
	return render(v, "monitor-form", "Edit the monitor", form)
}

func (p *Portal) newMonitorForm(v *visit) error {
	tenant := v.tenantOrDefault()
	v.Form = url.Values{"tenant": {tenant}}
	return p.showMonitorForm(v, tenant, nil)
}

func (p *Portal) editMonitorForm(v *visit) error {
	m, err := p.findMonitor(v)
	if err != nil {
		return err
	}
	v.Form = editable(monitorValues(&m.View))
	return p.showMonitorForm(v, m.Tenant, m)
}

func (p *Portal) createMonitor(v *visit) error {
	tenant := v.value("tenant")
	spec, err := p.monitorSpecOf(v, tenant, input(v.Form))
	err = field.Join(event.ValidateTenant(tenant), err)
	if err == nil {
		_, err = p.Monitors.Create(v.Context(), tenant, spec)
	}
	if err == nil {
		return v.redirectToList("/monitors", tenant, "monitor-added")
	}
	if err := v.blame(err); err != nil {
		return err
	}
	return p.showMonitorForm(v, tenant, nil)
}

func (p *Portal) updateMonitor(v *visit) error {
	m, err := p.findMonitor(v)
	if err != nil {
		return err
	}
	spec, err := p.monitorSpecOf(v, m.Tenant, input(v.Form).over(monitorValues(&m.View)))
	if err == nil {
		spec.CallBackURL = m.CallBackURL // it is never called, so the form has no control for it
		err = p.Monitors.Update(v.Context(), m.Tenant, m.ID, spec)
	}
	if err == nil {
		return v.redirectToList("/monitors", m.Tenant, "saved")
	}
	if err := v.blame(err); err != nil {
		return err
	}
	return p.showMonitorForm(v, m.Tenant, m)
}

// monitorValues returns a monitor as the controls of its form.
func monitorValues(m *monitor.View) url.Values {
	return url.Values{
		"balance_id": {m.BalanceID}, "description": {m.Description}, "trigger": {m.Trigger}, "meta_data": {string(m.MetaData)},
		"condition.field": {m.Condition.Field}, "condition.operator": {m.Condition.Operator},
		"condition.value": {string(m.Condition.Value)}, "condition.precision": {m.Condition.Precision.String()},
	}
}

// monitorSpecOf reads and validates a monitor's form. The numbers stay text, so that they are exact at any size. An empty
// precision means the balance's own.
func (p *Portal) monitorSpecOf(v *visit, tenant string, form input) (*monitor.Spec, error) {
	precision := form.value("condition.precision")
	current, err := p.namedBalance(v, tenant, form.value("balance_id"))
	if err != nil {
		return nil, err
	}
	if precision == "" && current != nil && current.Precision != nil {
		precision = current.Precision.String()
	}
	spec := &monitor.Spec{
		BalanceID: form.value("balance_id"), Description: url.Values(form).Get("description"), Trigger: form.value("trigger"),
		Condition: monitor.ConditionSpec{
			Field: form.value("condition.field"), Operator: form.value("condition.operator"),
			Value: rawjson.AppendString(nil, form.value("condition.value")), Precision: rawjson.AppendString(nil, precision),
		},
	}
	metaData := []byte(form.value("meta_data"))
	isJSON := len(metaData) == 0 || json.Valid(metaData)
	if isJSON {
		spec.MetaData = metaData
	}
	return spec, field.Join(field.InvalidIf(!isJSON, "meta_data", `must be a JSON object, such as {"team": "treasury"}`), spec.Check())
}
