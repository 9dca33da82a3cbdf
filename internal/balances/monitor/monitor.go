// Package monitor stores balance monitors, and decides when one fires.
//
// A monitor applies to the events published after it was created, and a change
// to it applies to those published after the change, however far behind the
// balances are.
package monitor

import (
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/internal/platform/rawjson"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

// The triggers of a monitor.
const (
	// Edge fires when the condition becomes true, and again only after it was false.
	Edge = "edge"
	// Level fires on every change while the condition is true.
	Level = "level"
)

const (
	maxText     = 2048
	maxMetaData = 8 << 10
)

// A Monitor is a balance monitor in its stored form.
type Monitor struct {
	ID          string          `json:"id"`
	Tenant      string          `json:"tenant"`
	Created     time.Time       `json:"created"`
	Description string          `json:"description,omitzero"`
	MetaData    json.RawMessage `json:"meta_data,omitzero"`
	CallBackURL string          `json:"call_back_url,omitzero"`
	// History is in order of From, and has only terms that may still be needed.
	History []Terms `json:"history"`

	// Later collects the JSON members that a later release has added, so that an update by this release keeps
	// them.
	Later jsontext.Value `json:",embed"`
}

// Terms are what a monitor watches for, from a sequence of the log on.
type Terms struct {
	From uint64 `json:"from"`
	// After is when the message before From was stored. It locates the start of the Terms in a log that was
	// restored from a backup, which reuses sequences.
	After time.Time `json:"after,omitzero"`
	// Version grows with each change of the Terms. A new Version arms the monitor again.
	Version   int       `json:"version"`
	BalanceID string    `json:"balance_id"`
	Condition Condition `json:"condition"`
	Trigger   string    `json:"trigger"`
}

func (m *Monitor) terms() *Terms { return &m.History[len(m.History)-1] }

// at returns the terms for an event, or nil if it is before them all.
func (m *Monitor) at(sequence uint64, stored time.Time) *Terms {
	for i, terms := range slices.Backward(m.History) {
		if sequence >= terms.From || (!terms.After.IsZero() && stored.After(terms.After)) {
			return &m.History[i]
		}
	}
	return nil
}

// A Spec is a monitor as a caller gives it.
type Spec struct {
	BalanceID   string          `json:"balance_id"`
	Condition   ConditionSpec   `json:"condition"`
	Description string          `json:"description,omitzero"`
	MetaData    json.RawMessage `json:"meta_data,omitzero"`
	CallBackURL string          `json:"call_back_url,omitzero" doc:"Kept, and not called."`
	Trigger     string          `json:"trigger,omitzero" enum:"edge,level" doc:"Left out, it is edge on creation and unchanged on an update."`
}

// Check returns an error that names every invalid field of the spec.
func (s *Spec) Check() error {
	_, err := s.applyTo(&Monitor{})
	return err
}

// applyTo sets the monitor's own fields, and returns the terms that the spec asks for.
func (s *Spec) applyTo(m *Monitor) (Terms, error) {
	condition, conditionErr := s.Condition.parse()
	err := field.Join(
		field.InvalidIf(s.BalanceID == "", "balance_id", "is required"),
		field.In("balance_id", balance.CheckID(s.BalanceID)),
		field.InvalidIf(s.Trigger != "" && s.Trigger != Edge && s.Trigger != Level, "trigger", "%.40q is neither edge nor level", s.Trigger),
		field.InvalidIf(len(s.Description) > maxText, "description", "is longer than %d bytes", maxText),
		field.InvalidIf(len(s.CallBackURL) > maxText, "call_back_url", "is longer than %d bytes", maxText),
		checkMetaData(s.MetaData),
		conditionErr,
	)
	if err != nil {
		return Terms{}, err
	}
	m.Description, m.CallBackURL, m.MetaData = s.Description, s.CallBackURL, nil
	if !rawjson.IsAbsent(s.MetaData) {
		m.MetaData = s.MetaData
	}
	return Terms{BalanceID: s.BalanceID, Condition: condition, Trigger: s.Trigger}, nil
}

func checkMetaData(data json.RawMessage) error {
	if rawjson.IsAbsent(data) {
		return nil
	}
	// An alert nests meta_data one level down in its data, so it is validated at that depth.
	within := event.Event{ID: "id", Source: Source, Type: AlertType, Data: slices.Concat([]byte("["), data, []byte("]"))}
	return field.InvalidIf(!rawjson.IsObject(data) || len(data) > maxMetaData || within.Validate() != nil,
		"meta_data", "must be an object of up to 8 KiB and %d levels", event.MaxDepth-1)
}

// A View is a monitor as the API shows it.
type View struct {
	ID          string          `json:"monitor_id"`
	BalanceID   string          `json:"balance_id"`
	Description string          `json:"description,omitzero"`
	MetaData    json.RawMessage `json:"meta_data,omitzero"`
	CallBackURL string          `json:"call_back_url,omitzero"`
	Created     time.Time       `json:"created_at"`
	Condition   Condition       `json:"condition"`
	Trigger     string          `json:"trigger" enum:"edge,level"`
	State       string          `json:"state" doc:"armed, triggered, or a sentence that starts with waiting."`
	Warnings    []string        `json:"warnings,omitempty" doc:"Why its alerts may not be true of the ledger."`
}

func (m *Monitor) view(b *balance.Balance, head balance.Head, followed bool) View {
	terms, state := m.terms(), "armed"
	if !head.Knows(b) {
		state = head.Waiting(b)
	} else if b.Fired[m.ID] == terms.Version {
		state = "triggered"
	}
	return View{
		ID: m.ID, BalanceID: terms.BalanceID, Description: m.Description, MetaData: m.MetaData, CallBackURL: m.CallBackURL,
		Created: m.Created, Condition: terms.Condition, Trigger: terms.Trigger, State: state, Warnings: terms.warnings(b, followed),
	}
}

// DerivedWarning is the warning about a monitor whose balance is added up from transactions.
const DerivedWarning = "this balance is derived from transaction events. If those arrive out of order, as Blnk's webhooks do, it passes through " +
	"states that the ledger never had, and alerts can be false or missing. Keep the monitor in Blnk, or set LEDGERHOOK_BLNK_DATABASE_URL; " +
	"another ledger can publish balance.updated"

// warnings returns the reasons why alerts under these Terms may be wrong. b may be nil. followed says whether the
// tenant's balances come from Blnk's database.
func (t *Terms) warnings(b *balance.Balance, followed bool) (warnings []string) {
	if !followed && (b == nil || b.Version == nil) {
		warnings = append(warnings, DerivedWarning)
	}
	if b != nil && b.Unit.Precision != nil && b.Unit.Precision.Cmp(t.Condition.Precision) != 0 && t.Condition.Threshold.Sign() != 0 {
		warnings = append(warnings, fmt.Sprintf("the condition has the precision %s and the balance's transactions have %s; the threshold is %s minor units",
			t.Condition.Precision, b.Unit.Precision, t.Condition.Threshold))
	}
	return warnings
}
