package monitor

import (
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

// The type and the source of an alert.
const (
	AlertType = "balance.monitor"
	Source    = "ledgerhook/balance-monitor"
)

// An Index finds the monitors of a balance.
type Index map[watched][]*Monitor

type watched struct{ tenant, balance string }

// NewIndex indexes monitors under every balance in their history.
func NewIndex(monitors map[string]*Monitor) Index {
	index := Index{}
	for _, m := range monitors {
		for _, terms := range m.History {
			if key := (watched{tenant: m.Tenant, balance: terms.BalanceID}); !slices.Contains(index[key], m) {
				index[key] = append(index[key], m)
			}
		}
	}
	for _, list := range index {
		slices.SortFunc(list, byAge)
	}
	return index
}

type alertData struct {
	MonitorID   string          `json:"monitor_id"`
	BalanceID   string          `json:"balance_id"`
	Description string          `json:"description"`
	MetaData    json.RawMessage `json:"meta_data"`
	Condition   Condition       `json:"condition"`
	Created     time.Time       `json:"created_at"` // Blnk's alert has it
	Triggered   time.Time       `json:"triggered_at"`
	Current     currentBalance  `json:"current_balance"`
}

type currentBalance struct {
	balance.Figures
	balance.Unit
}

// Evaluate returns the alerts that a change raises, and notes in the balance
// which monitors have fired. The same cause always gives the same alerts.
func (index Index) Evaluate(cause *eventlog.Entry, change balance.Change) ([]balance.Alert, error) {
	var alerts []balance.Alert
	var fired map[string]int
	for _, m := range index[watched{tenant: cause.Tenant, balance: change.ID}] {
		terms := m.at(cause.Sequence, cause.Stored)
		if terms == nil || terms.BalanceID != change.ID || !terms.Condition.Holds(change.Balance.Values) {
			continue
		}
		if fired == nil {
			fired = map[string]int{}
		}
		fired[m.ID] = terms.Version
		if terms.Trigger == Edge && change.Balance.Fired[m.ID] == terms.Version {
			continue
		}
		when := cause.Stored.UTC()
		data := alertData{
			MonitorID: m.ID, BalanceID: change.ID, Description: m.Description, MetaData: m.MetaData, Condition: terms.Condition,
			Created: m.Created, Triggered: when, Current: currentBalance{Figures: change.Balance.Values.Figures(), Unit: change.Balance.Unit},
		}
		if len(data.MetaData) == 0 {
			data.MetaData = []byte("{}") // receivers read fields from it
		}
		e, err := event.New(Source, m.ID+":"+cause.WebhookID, AlertType, data)
		if err != nil {
			return nil, fmt.Errorf("build the alert of monitor %s: %w", m.ID, err)
		}
		e.Time = when
		if parent := eventlog.Traceparent(cause.Trace); parent != "" {
			e.Extensions = map[string]json.RawMessage{"traceparent": []byte(`"` + parent + `"`)}
		}
		alerts = append(alerts, balance.Alert{Tenant: cause.Tenant, Event: e})
	}
	change.Balance.Fired = fired
	return alerts, nil
}
