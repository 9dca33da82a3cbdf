package streams

import "github.com/nats-io/nats.go/jetstream"

// Changes is the name of the stream that records who changed what.
const Changes = "LEDGERHOOK_CHANGES"

const changePrefix = "ledgerhook.changes."

// ChangeSubject returns the subject of a tenant's changes that an audience may read. A wildcard in either makes a
// filter.
func ChangeSubject(tenant, audience string) string {
	return changePrefix + "of." + tenant + "." + audience
}

// ChangeOutcomeSubject returns the subject of the message that says whether a change took effect.
func ChangeOutcomeSubject(id string) string { return changePrefix + "outcome." + id }

// NewChanges returns the configuration of a new Changes stream beside an event log that has the given one.
func NewChanges(log jetstream.StreamConfig) jetstream.StreamConfig {
	definition := load[jetstream.StreamConfig]("stream/changes.json")
	return Settings{Replicas: log.Replicas, Retention: log.MaxAge}.configure(definition, definition)
}
