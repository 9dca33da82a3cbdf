package endpoint

import (
	"context"
	"slices"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// A State is how an endpoint is doing.
type State string

// The states of an endpoint. In the last two its events are held.
const (
	Active   State = "active"
	Failing  State = "failing"
	Paused   State = "paused"
	Disabled State = "disabled"
)

// Recovered is announced when an endpoint that was failing or disabled takes an event again.
const Recovered State = "recovered"

// maxNotices bounds the changes that wait to be published.
const maxNotices = 100

// Health is what the senders have concluded about an endpoint.
type Health struct {
	// State is Failing, Disabled or empty.
	State  State  `json:"state,omitzero"`
	Reason string `json:"reason,omitzero"`
	// Since is when the failures began or, if it is later, when the endpoint was
	// last resumed or given a new URL. No attempt before it counts.
	Since time.Time `json:"since,omitzero"`
	// Troubled stays set from a failure that was announced until the recovery is.
	Troubled bool `json:"troubled,omitzero"`

	// Changes counts the notices ever made. Notices are those not yet published.
	Changes int      `json:"changes,omitzero"`
	Notices []Notice `json:"notices,omitempty"`
}

// A Notice is one change of state. It is stored with the change, so that it is
// published once whichever replica made it.
type Notice struct {
	Number int       `json:"n"`
	State  State     `json:"state"`
	Reason string    `json:"reason,omitzero"`
	Time   time.Time `json:"time"`
}

// State returns how the endpoint is doing.
func (e *Endpoint) State() State {
	switch {
	case e.Health.State == Disabled:
		return Disabled
	case e.Webhook != nil && e.Webhook.Paused:
		return Paused
	case e.Health.State == Failing:
		return Failing
	default:
		return Active
	}
}

// Held reports whether nothing is to be sent for now. What is owed stays owed.
func (s State) Held() bool { return s == Paused || s == Disabled }

// Held is that of its state.
func (e *Endpoint) Held() bool { return e.State().Held() }

// Resume ends a pause or a disabling, and forgets the failures so far.
func (e *Endpoint) Resume() {
	if e.Held() {
		e.Webhook.Paused = false
		e.Health.State, e.Health.Reason, e.Health.Since = "", "", time.Now().UTC()
	}
}

// Conclude stores a change to Failing, Disabled or Recovered with its notice,
// unless the endpoint's health is no longer that on which it was concluded.
func (r *Registry) Conclude(ctx context.Context, id string, basis Health, state State, reason string, since time.Time) error {
	return r.changeHealth(ctx, id, func(h *Health) bool {
		if h.Changes != basis.Changes || !h.Since.Equal(basis.Since) {
			return false
		}
		h.State, h.Reason, h.Since, h.Troubled = state, reason, since, true
		if state == Recovered {
			h.State, h.Troubled = "", false
		}
		h.Changes++
		h.Notices = append(h.Notices[max(len(h.Notices)-maxNotices, 0):], Notice{h.Changes, state, reason, time.Now().UTC()})
		return true
	})
}

// Announced removes the notices up to a number.
func (r *Registry) Announced(ctx context.Context, id string, through int) error {
	return r.changeHealth(ctx, id, func(h *Health) bool {
		before := len(h.Notices)
		h.Notices = slices.DeleteFunc(h.Notices, func(n Notice) bool { return n.Number <= through })
		return len(h.Notices) < before
	})
}

func (r *Registry) changeHealth(ctx context.Context, id string, change func(*Health) bool) error {
	return store.Contend(ctx, func() error {
		e, revision, err := r.get(ctx, id)
		if err == nil && change(&e.Health) {
			_, err = r.endpoints.Put(ctx, id, *e, revision)
		}
		return err
	})
}
