package endpoint

import (
	"context"
	"slices"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// A State is how an endpoint is doing.
type State string

// The states of an endpoint. While it is Paused or Disabled, its events are held: they stay owed and are not sent.
const (
	Active   State = "active"
	Failing  State = "failing"
	Paused   State = "paused"
	Disabled State = "disabled"
)

// Recovered is announced when an endpoint that was failing or disabled accepts an event again.
const Recovered State = "recovered"

// maxNotices bounds the changes that wait to be published.
const maxNotices = 100

// Health is what the senders have concluded about an endpoint.
type Health struct {
	// State is Failing, Disabled or empty.
	State  State  `json:"state,omitzero"`
	Reason string `json:"reason,omitzero"`
	// Since is when the failures began or, if that is later, when the endpoint was last resumed or given a new
	// URL. Attempts made before Since do not count towards the endpoint's health.
	Since time.Time `json:"since,omitzero"`
	// Troubled is set when a failure is announced, and stays set until the recovery is announced.
	Troubled bool `json:"troubled,omitzero"`

	// Changes counts all the notices that were ever created. Notices lists those that have not been published yet.
	Changes int      `json:"changes,omitzero"`
	Notices []Notice `json:"notices,omitempty"`
}

// A Notice is one change of state. It is stored together with the change, so that it is published once, whichever
// replica made the change.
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

// Held reports whether sending is suspended in this state. Events that are owed stay owed.
func (s State) Held() bool { return s == Paused || s == Disabled }

// Held reports whether the endpoint is paused or disabled.
func (e *Endpoint) Held() bool { return e.State().Held() }

// Resume makes a paused or disabled endpoint active again, and forgets its failures so far.
func (e *Endpoint) Resume() {
	if e.Held() {
		if e.Webhook != nil {
			e.Webhook.Paused = false
		}
		e.Health.State, e.Health.Reason, e.Health.Since = "", "", time.Now().UTC()
	}
}

// DisableAll disables every endpoint and hook that is not disabled yet, and counts them. It works while the registry
// is stopped because of damage. The global webhook is left alone, since its settings are not stored.
func (r *Registry) DisableAll(ctx context.Context, reason string) (count int, err error) {
	bucket := r.endpoints.EvenIfStopped()
	all, err := store.NewMirror(bucket).Since(ctx, time.Now())
	if err != nil {
		return 0, err
	}
	for id, listed := range all.Records {
		if listed.Kind == Global || listed.Health.State == Disabled {
			continue
		}
		e, revision, err := bucket.Get(ctx, id)
		if err != nil {
			return count, err
		}
		e.Health.State, e.Health.Reason, e.Health.Since = Disabled, reason, time.Now().UTC()
		if _, err := bucket.Put(ctx, id, e, revision); err != nil {
			return count, err
		}
		count++
	}
	return count, nil
}

// Conclude stores a change to Failing, Disabled or Recovered, together with its Notice. basis is the Health from
// which the caller drew its conclusion. If the stored Health has changed since then, Conclude does nothing.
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
		h.Notices = append(h.Notices[max(len(h.Notices)-maxNotices, 0):], Notice{Number: h.Changes, State: state, Reason: reason, Time: time.Now().UTC()})
		return true
	})
}

// Announced removes the notices whose Number is at most through, once they have been published.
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
