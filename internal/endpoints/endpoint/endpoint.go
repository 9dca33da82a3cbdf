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
	// Next is a change that has not been given its sequence yet.
	Next *Subscription `json:"next,omitzero"`

	Health Health `json:"health,omitzero"`

	// OrderBy narrows Subscription.Ordered to events that share a value at these paths. A release
	// that does not know the field sends all events in order, which is slower and still right.
	OrderBy []string `json:"order_by,omitempty"`
	// Skips are the deliveries that were given up on request, for as long as a sender may still meet them.
	Skips []Skip `json:"skips,omitempty"`
	// RetryRequestedAt is when an operator last asked the first release to retry the event that blocked this endpoint.
	RetryRequestedAt time.Time `json:"hurried,omitzero"`

	// The settings of its kind.
	Global  *GlobalSettings  `json:"global,omitzero"`
	Hook    *HookSettings    `json:"hook,omitzero"`
	Webhook *WebhookSettings `json:"webhook,omitzero"`

	// Later has the members that a later release has added, so that a change here keeps them.
	Later jsontext.Value `json:",embed"`
}

// A Subscription says which events an endpoint wants.
type Subscription struct {
	Events Patterns `json:"events"`
	// Except lists types that are not wanted although Events matches them.
	Except []string `json:"except,omitempty"`
	// Active is false while nothing that is published is owed.
	Active bool `json:"active"`
	// Ordered is read only from the latest subscription, and applies to all that is unfinished: see Endpoint.Order.
	Ordered bool `json:"ordered,omitzero"`
	// HookType is what a hook is told that it is, for the events of this subscription.
	HookType string `json:"hook_type,omitzero"`
}

// A Period is a subscription that applies from a sequence up to the next Period's.
type Period struct {
	From uint64 `json:"from"`
	// After is when the message before From was stored: see Registry.realign.
	After        time.Time    `json:"after,omitzero"`
	Subscription Subscription `json:"subscription"`
}

// Equal reports whether both ask for the same in the same words.
func (s Subscription) Equal(other Subscription) bool {
	return s.Active == other.Active && s.Ordered == other.Ordered && s.HookType == other.HookType &&
		slices.Equal(s.Events, other.Events) && slices.Equal(s.Except, other.Except)
}

// Wants reports whether the subscription chooses events of the type.
func (s Subscription) Wants(eventType string) bool {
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

// AdoptedDueBefore is the argument for attempt.Retries.Adopt. The first release sent such a retry at once after a resume or a request.
func (e *Endpoint) AdoptedDueBefore() time.Time {
	if e.RetryRequestedAt.After(e.Health.Since) {
		return e.RetryRequestedAt
	}
	return e.Health.Since
}

// Subscribe changes the terms, within Registry.Update.
func (e *Endpoint) Subscribe(s Subscription) {
	if !s.Equal(e.Subscription()) {
		e.Next = &s
	}
}

// Owes reports whether the event at a sequence is owed to the endpoint.
func (e *Endpoint) Owes(sequence uint64, tenant, eventType string) bool {
	s := e.At(sequence)
	return (e.Tenant == "" || e.Tenant == tenant) && s.Active && s.Wants(eventType)
}

// At returns the terms for a sequence. Before the history began they are inactive.
func (e *Endpoint) At(sequence uint64) Subscription {
	for _, period := range slices.Backward(e.History) {
		if sequence >= period.From {
			return period.Subscription
		}
	}
	return Subscription{}
}

// ReplayFilters returns subjects that match everything it was ever owed, and all that the subscription wants.
func (e *Endpoint) ReplayFilters(s Subscription) []string { return e.filters(0, s.Events.orAll()...) }

// filters returns subjects that take in the patterns, and everything owed after the floor.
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
			// This also takes in subjects that lack a type, to set them aside.
			return []string{streams.AllEvents}
		}
		subjects = append(subjects, streams.EventSubject(tenant, subjectOf(pattern)))
	}
	return subjects
}
