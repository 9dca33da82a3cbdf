// Package endpoint is the registry of endpoints, and the one definition of
// what each is owed.
//
// An endpoint keeps the history of its subscription. A change applies from a
// sequence of the log on, so an older backlog is still owed under the older terms.
package endpoint

import (
	"slices"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/ledgerhook/ledgerhook/internal/delivery/ordering"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/contentfilter"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/streams"
)

// A Kind says which service sends to an endpoint.
type Kind string

// The kinds of endpoint.
const (
	Global Kind = "global"
	Hook   Kind = "hook"
	// Webhook is a tenant's own endpoint.
	Webhook Kind = "endpoint"
)

// GlobalID is the id of the global webhook.
const GlobalID = "global"

// An Endpoint is a URL that is owed events, as the registry stores it.
type Endpoint struct {
	ID   string `json:"id"`
	Kind Kind   `json:"kind"`
	// Tenant is empty for the global webhook, which gets every tenant's events.
	Tenant  string    `json:"tenant,omitzero"`
	Created time.Time `json:"created"`
	// Reused is set if a deleted endpoint had the same id, which only an import can cause.
	Reused bool `json:"reused,omitzero"`
	// History is never empty, and is in order of From.
	History []Period `json:"history"`
	// Next is a change of subscription that has not been given its starting sequence yet: see
	// Registry.finishChange.
	Next *Subscription `json:"next,omitzero"`

	Health Health `json:"health,omitzero"`

	// OrderBy narrows Subscription.Ordered to events that share a value at these paths. A release
	// that does not know the field sends all events in order, which is slower and still right.
	OrderBy []string `json:"order_by,omitempty"`
	// Skips are the deliveries that an operator has given up on. Each is kept for as long as a sender may still
	// come across its delivery.
	Skips []Skip `json:"skips,omitempty"`
	// RetryRequestedAt is when an operator last asked the first release to retry the event that blocked this endpoint.
	RetryRequestedAt time.Time `json:"hurried,omitzero"`

	// Only the settings that belong to the endpoint's Kind are set.
	Global  *GlobalSettings  `json:"global,omitzero"`
	Hook    *HookSettings    `json:"hook,omitzero"`
	Webhook *WebhookSettings `json:"webhook,omitzero"`

	// AlertEmails are mailed about each change of Health. A hook has none.
	AlertEmails Emails `json:"alert_emails,omitempty"`

	// Auth has the TLS and OAuth2 settings.
	Auth Auth `json:"auth,omitzero"`

	// Later collects the JSON members that a later release has added, so that an update by this release keeps
	// them.
	Later jsontext.Value `json:",embed"`
}

// A Subscription says which events an endpoint wants.
type Subscription struct {
	Events Patterns `json:"events"`
	// Except lists types that are not wanted although Events matches them.
	Except []string `json:"except,omitempty"`
	// ExceptNotices is Except for the tenant system alone. Another tenant may publish a type of the same name.
	ExceptNotices []string `json:"except_notices,omitempty"`
	// Active says whether newly published events are owed. While it is false, none are.
	Active bool `json:"active"`
	// Ordered is read only from the latest subscription, and applies to every unfinished delivery: see
	// Endpoint.Order.
	Ordered bool `json:"ordered,omitzero"`
	// HookType is the hook type that is sent with the events owed under this subscription.
	HookType string `json:"hook_type,omitzero"`
	// Filter, unless it is nil, chooses by content among the events that are owed. It is no part of Owes, because
	// the audit reads no bodies. An event that it does not take ends in the state attempt.Filtered.
	Filter *contentfilter.Filter `json:"filter,omitzero"`
}

// A Period is a subscription that applies from the log sequence From until the next Period starts.
type Period struct {
	From uint64 `json:"from"`
	// After is when the message before From was stored: see Registry.realign.
	After        time.Time    `json:"after,omitzero"`
	Subscription Subscription `json:"subscription"`
}

// Equal reports whether both subscriptions have identical fields. Different patterns that match the same types are
// not equal.
func (s Subscription) Equal(other Subscription) bool {
	return s.Active == other.Active && s.Ordered == other.Ordered && s.HookType == other.HookType &&
		slices.Equal(s.Events, other.Events) && slices.Equal(s.Except, other.Except) &&
		slices.Equal(s.ExceptNotices, other.ExceptNotices) && s.Filter.Equal(other.Filter)
}

// Wants reports whether the subscription chooses a tenant's events of the type.
func (s Subscription) Wants(tenant, eventType string) bool {
	if tenant == event.SystemTenant && slices.Contains(s.ExceptNotices, eventType) {
		return false
	}
	return s.Events.Match(eventType) && !slices.Contains(s.Except, eventType)
}

// Subscription returns the terms that apply to new events.
func (e *Endpoint) Subscription() Subscription {
	if e.Next != nil {
		return *e.Next
	}
	return e.History[len(e.History)-1].Subscription
}

// Order says which of the endpoint's events must be sent one after another.
func (e *Endpoint) Order() ordering.Order {
	if !e.Subscription().Ordered {
		return ordering.Order{}
	}
	return ordering.Order{Total: len(e.OrderBy) == 0, Paths: e.OrderBy}
}

// AdoptedDueBefore returns the dueIfBefore argument for attempt.Retries.Adopt: the time of the last resume or
// retry request. The first release sent a retry at once if it had been saved before that time.
func (e *Endpoint) AdoptedDueBefore() time.Time {
	if e.RetryRequestedAt.After(e.Health.Since) {
		return e.RetryRequestedAt
	}
	return e.Health.Since
}

// Subscribe makes s the endpoint's subscription for new events. Call it from the change function of
// Registry.Update.
func (e *Endpoint) Subscribe(s Subscription) {
	if !s.Equal(e.Subscription()) {
		e.Next = &s
	}
}

// Owes reports whether the event at a sequence is owed to the endpoint.
func (e *Endpoint) Owes(sequence uint64, tenant, eventType string) bool {
	s := e.At(sequence)
	return (e.Tenant == "" || e.Tenant == tenant) && s.Active && s.Wants(tenant, eventType)
}

// At returns the subscription that applies to a log sequence. For a sequence before the first Period, it returns
// an inactive subscription.
func (e *Endpoint) At(sequence uint64) Subscription {
	for _, period := range slices.Backward(e.History) {
		if sequence >= period.From {
			return period.Subscription
		}
	}
	return Subscription{}
}

// MayResend reports whether an event that is sent again on request passes the endpoint's content filters: the one
// in s, or the one that applied when the event became owed.
func (e *Endpoint) MayResend(entry *eventlog.Entry, s Subscription) bool {
	return s.Filter.Takes(&entry.Event) ||
		(e.Owes(entry.Sequence, entry.Tenant, entry.Event.Type) && e.At(entry.Sequence).Filter.Takes(&entry.Event))
}

// NeedsFormat returns the storage format that a release must know to send to the endpoint correctly. One that knows
// only the first would ignore a content filter, credentials or the mode, and could show a private key as a shared secret.
func (e *Endpoint) NeedsFormat() int {
	hasFilter := func(p Period) bool { return p.Subscription.Filter != nil }
	isFiltered := slices.ContainsFunc(e.History, hasFilter) || (e.Next != nil && e.Next.Filter != nil)
	if isFiltered || e.Pulls() || e.Auth.TLS != nil || e.Auth.OAuth2 != nil || (e.Webhook != nil && e.Webhook.Signing == Ed25519) {
		return 2
	}
	return 1
}

// ReplayFilters returns consumer filters that match every event the endpoint was ever owed, and every event that s
// wants.
func (e *Endpoint) ReplayFilters(s Subscription) []string { return e.filters(0, s.Events.orAll()...) }

// filters returns consumer filters that match the given patterns, and every event that the endpoint is owed above
// floor.
func (e *Endpoint) filters(floor uint64, patterns ...string) []string {
	wanted := slices.Clone(Patterns(patterns))
	add := func(s Subscription) {
		if s.Active {
			wanted = append(wanted, s.Events.orAll()...)
		}
	}
	for i, period := range e.History {
		if i == len(e.History)-1 || e.History[i+1].From > floor+1 {
			add(period.Subscription)
		}
	}
	add(e.Subscription())

	tenant := e.Tenant
	if tenant == "" {
		tenant = "*"
	}
	if len(wanted) == 0 {
		return []string{streams.EventSubject(tenant, nothing)}
	}
	var subjects []string
	for _, pattern := range wanted.reduce() {
		if pattern == everything && e.Tenant == "" {
			// AllEvents also matches subjects that lack a type, so that those messages can be set aside.
			return []string{streams.AllEvents}
		}
		subjects = append(subjects, streams.EventSubject(tenant, subjectOf(pattern)))
	}
	return subjects
}
