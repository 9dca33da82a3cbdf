package client

import (
	"context"
	"encoding/json"
	"math/big"
	"net/http"
	"net/url"
	"time"
)

// A MonitorSpec creates or replaces a monitor.
type MonitorSpec struct {
	BalanceID   string        `json:"balance_id"`
	Condition   ConditionSpec `json:"condition"`
	Description string        `json:"description,omitzero"`
	// MetaData is a JSON object, which each alert repeats.
	MetaData json.RawMessage `json:"meta_data,omitempty"`
	// CallBackURL is kept for Blnk's sake, and is not called.
	CallBackURL string `json:"call_back_url,omitzero"`
	// Trigger is "edge", to alert when the condition becomes true, or "level", to alert on each change while it is
	// true. If it is empty, a new monitor has "edge", and a replaced one keeps its own.
	Trigger string `json:"trigger,omitzero"`
}

// A ConditionSpec compares one figure of a balance with a threshold.
type ConditionSpec struct {
	// Field is a figure such as "balance" or "inflight_debit_balance".
	Field string `json:"field"`
	// Operator is one of < <= > >= = !=.
	Operator string `json:"operator"`
	// Value is the threshold in major units, as an exact decimal such as "100.50". It is required.
	Value json.Number `json:"value,omitzero"`
	// Precision is the number of minor units in a major one, such as 100. It is required.
	Precision *big.Int `json:"precision"`
}

// A Condition is a ConditionSpec as a monitor has it.
type Condition struct {
	ConditionSpec
	// PreciseValue is the threshold in minor units: Value × Precision, exactly.
	PreciseValue *big.Int `json:"precise_value"`
}

// A Monitor publishes balance.monitor when a balance meets its condition.
type Monitor struct {
	ID          string          `json:"monitor_id"`
	BalanceID   string          `json:"balance_id"`
	Description string          `json:"description,omitzero"`
	MetaData    json.RawMessage `json:"meta_data,omitzero"`
	CallBackURL string          `json:"call_back_url,omitzero"`
	CreatedAt   time.Time       `json:"created_at"`
	Condition   Condition       `json:"condition"`
	Trigger     string          `json:"trigger"`
	// State is "armed", "triggered", or a sentence that starts with "waiting" while the balance is not known.
	State string `json:"state"`
	// Warnings say why its alerts may not be true of the ledger.
	Warnings []string `json:"warnings,omitempty"`
}

const monitorsPath = "/balance-monitors"

func monitorPath(id string) string { return monitorsPath + "/" + url.PathEscape(id) }

// CreateMonitor creates a monitor, which applies to what is published from now on. Like the other calls for monitors,
// it needs the master key.
func (c *Client) CreateMonitor(ctx context.Context, spec MonitorSpec) (Monitor, error) {
	return call[Monitor](ctx, c, http.MethodPost, monitorsPath, spec)
}

// Monitors lists the tenant's monitors.
func (c *Client) Monitors(ctx context.Context) ([]Monitor, error) {
	return call[[]Monitor](ctx, c, http.MethodGet, monitorsPath, nil)
}

// MonitorsOfBalance lists the monitors of one balance.
func (c *Client) MonitorsOfBalance(ctx context.Context, balanceID string) ([]Monitor, error) {
	return call[[]Monitor](ctx, c, http.MethodGet, monitorsPath+"/balances/"+url.PathEscape(balanceID), nil)
}

// Monitor returns one monitor.
func (c *Client) Monitor(ctx context.Context, id string) (Monitor, error) {
	return call[Monitor](ctx, c, http.MethodGet, monitorPath(id), nil)
}

// ReplaceMonitor gives a monitor new settings. A new balance, condition or trigger arms it again.
func (c *Client) ReplaceMonitor(ctx context.Context, id string, spec MonitorSpec) error {
	return c.Do(ctx, http.MethodPut, monitorPath(id), spec, nil)
}

// DeleteMonitor removes a monitor.
func (c *Client) DeleteMonitor(ctx context.Context, id string) error {
	return c.Do(ctx, http.MethodDelete, monitorPath(id), nil, nil)
}
