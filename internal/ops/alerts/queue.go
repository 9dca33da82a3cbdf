package alerts

import (
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// maxChanges is how many changes one mail lists. Older ones are only counted.
const maxChanges = 10

// A queue is the mail that waits for one endpoint: at most one alert for each of its addresses.
type queue struct {
	Endpoint string `json:"endpoint"`
	// Through is the last notice that has been added, so that reading it again after a crash adds nothing.
	Through store.Ref `json:"through"`
	Alerts  []*alert  `json:"alerts,omitempty"`
}

// An alert is what one address has not been told yet about one endpoint.
type alert struct {
	To string `json:"to"`
	// Changes is never empty, and is in order of time. Omitted counts those that came before it.
	Changes []change `json:"changes"`
	Omitted int      `json:"omitted,omitzero"`
	// Since is the time of the first change.
	Since time.Time `json:"since"`
	// Refusal is the mail server's latest reason for refusing this mail, which it has done from RefusedSince on.
	Refusal      string    `json:"refusal,omitzero"`
	RefusedSince time.Time `json:"refused_since,omitzero"`

	// These are not stored, so that a restart with new settings tries every mail at once.
	failures int
	retryAt  time.Time
}

func (a *alert) latest() change { return a.Changes[len(a.Changes)-1] }

// add gives each address the change, as a new alert or as the latest state of one that is waiting.
func (q *queue) add(c change, addresses endpoint.Emails) {
	q.keepOnly(addresses)
	for _, to := range addresses {
		i := slices.IndexFunc(q.Alerts, func(a *alert) bool { return endpoint.Emails{to}.Has(a.To) })
		if i < 0 {
			q.Alerts = append(q.Alerts, &alert{To: to, Since: c.Time, Changes: []change{c}})
			continue
		}
		a := q.Alerts[i]
		a.Changes = append(a.Changes, c)
		if len(a.Changes) > maxChanges {
			a.Changes = a.Changes[1:]
			a.Omitted++
		}
	}
}

// keepOnly removes the alerts for any other address, and reports whether there was one.
func (q *queue) keepOnly(addresses endpoint.Emails) bool {
	before := len(q.Alerts)
	q.Alerts = slices.DeleteFunc(q.Alerts, func(a *alert) bool { return !addresses.Has(a.To) })
	return len(q.Alerts) < before
}

func (q *queue) remove(done *alert) {
	q.Alerts = slices.DeleteFunc(q.Alerts, func(a *alert) bool { return a == done })
}

// A head is the mailer's checkpoint in the log, and what it reports about itself.
type head struct {
	// Off is set by a process that starts without a mail server. The next one that has a server starts afresh.
	Off     bool       `json:"off,omitzero"`
	Through store.Ref  `json:"through"`
	Status  MailStatus `json:"status"`
}

// The keys in the section "mail" of the state. Each queue and each allowance has a key below its word.
const headKey, queuesKey, allowancesKey = "head", "queue", "allowance"

func section[T any](js jetstream.JetStream) *store.Bucket[T] {
	return store.NewSection[T](js, streams.State, "mail")
}
