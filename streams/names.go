// Package streams defines everything that Ledgerhook keeps in JetStream: the
// subjects, streams, buckets and consumers, and the code that applies them.
//
// The settings are the JSON files beside this one, which the nats CLI accepts
// too. Nothing here removes a stored message unless the caller forces it.
package streams

import (
	"strconv"
	"strings"
	"time"
)

// Format is the highest version of what this release stores. Streams and consumers have in their metadata, and records
// in their "v" field, the lowest version that their reader must know.
const Format = 2

// The names of the streams.
const (
	Log      = "LEDGER"
	Attempts = "LEDGERHOOK_ATTEMPTS"
	Retries  = "LEDGERHOOK_RETRIES"
	Aside    = "LEDGERHOOK_ASIDE"
	Balances = "LEDGERHOOK_BALANCES"
)

// The names of the key-value buckets.
const (
	Endpoints  = "LEDGERHOOK_ENDPOINTS"
	Positions  = "LEDGERHOOK_POSITIONS"
	Monitors   = "LEDGERHOOK_MONITORS"
	Keys       = "LEDGERHOOK_KEYS"
	EventTypes = "LEDGERHOOK_EVENT_TYPES"
	State      = "LEDGERHOOK_STATE"
	Replays    = "LEDGERHOOK_REPLAYS"
	Sessions   = "LEDGERHOOK_SESSIONS"
	Copies     = "LEDGERHOOK_COPIES"
)

const (
	eventPrefix   = "ledger."
	attemptPrefix = "ledgerhook.attempts."
	retryPrefix   = "ledgerhook.retries."
	asidePrefix   = "ledgerhook.aside."
	balancePrefix = "ledgerhook.balances."
	checkPrefix   = "ledgerhook.check."
	testPrefix    = "ledgerhook.test."
)

// Filters that match every EventSubject and every RetrySubject.
const (
	AllEvents  = eventPrefix + ">"
	AllRetries = retryPrefix + ">"
)

// EventSubject is where an event of the tenant and type is published. It does
// not check its arguments, so that a wildcard in either makes a filter.
func EventSubject(tenant, eventType string) string {
	return eventPrefix + tenant + "." + eventType
}

// SplitEventSubject reverses EventSubject. A part that the subject lacks is empty.
func SplitEventSubject(subject string) (tenant, eventType string) {
	tenant, eventType, _ = strings.Cut(strings.TrimPrefix(subject, eventPrefix), ".")
	return tenant, eventType
}

// AttemptSubject returns the subject of the endpoint's attempts that left a delivery in the given state.
func AttemptSubject(endpoint, state string) string {
	return attemptPrefix + endpoint + "." + state
}

// RetrySubject returns the subject of the endpoint's retries whose delay is about wait.
func RetrySubject(endpoint string, wait time.Duration) string {
	return retryPrefix + endpoint + "." + milliseconds(wait)
}

// RetriesOf matches each of the endpoint's RetrySubjects.
func RetriesOf(endpoint string) string { return retryPrefix + endpoint + ".*" }

// SplitRetrySubject reverses RetrySubject.
func SplitRetrySubject(subject string) (endpoint string, wait time.Duration, ok bool) {
	endpoint, token, _ := strings.Cut(strings.TrimPrefix(subject, retryPrefix), ".")
	wait, err := time.ParseDuration(token)
	return endpoint, wait, err == nil
}

// AsideSubject returns the subject of the record that says why a reader could not use the message at a sequence of
// the log.
func AsideSubject(reader string, sequence uint64) string {
	return asidePrefix + reader + "." + strconv.FormatUint(sequence, 10)
}

// AsideOf matches each AsideSubject of a reader.
func AsideOf(reader string) string { return asidePrefix + reader + ".*" }

// BalanceSubject returns the subject under which one key of the balances' state is stored.
func BalanceSubject(key string) string { return balancePrefix + key }

// CheckSubject takes requests to check a tenant's transaction. No stream stores them.
func CheckSubject(tenant string) string { return checkPrefix + tenant }

// TestSubject takes requests to send an endpoint a test event. No stream stores them.
func TestSubject(endpoint string) string { return testPrefix + endpoint }

// milliseconds formats wait as whole milliseconds. time.Duration's own format may contain a dot, which would split
// a subject's token.
func milliseconds(wait time.Duration) string {
	return strconv.FormatInt(wait.Milliseconds(), 10) + "ms"
}
