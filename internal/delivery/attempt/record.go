// Package attempt keeps the record of every request made for a delivery.
//
// A delivery is acked to its consumer only after its record is stored, so the records, and not the consumers, say
// what was delivered.
package attempt

import (
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// A State is where a delivery stands.
type State string

// The states of a delivery.
const (
	Waiting   State = "waiting"
	Delivered State = "delivered"
	Failed    State = "failed"
	// Expired means that retention removed the event before it was delivered.
	Expired State = "expired"
	// Cancelled ends a retry whose replay was cancelled.
	Cancelled State = "cancelled"
)

// States lists all the states. The index stores a state as its position in this list, so the order must not
// change.
func States() []State { return []State{Waiting, Delivered, Failed, Expired, Cancelled, Filtered} }

// A Cause is why an attempt was made, if not in the ordinary course of a delivery.
type Cause string

// The causes.
const (
	// Manual is one more attempt that someone has asked for.
	Manual Cause = "manual"
	Replay Cause = "replay"
	// Ack marks a delivery that a pull endpoint has acked, for which no request was made.
	Ack Cause = "ack"
	// Check marks a call of a blocking hook, and Test a test event. Neither belongs to an event in the log.
	Check Cause = "check"
	Test  Cause = "test"
)

const (
	// AnswerLength is how many characters of a response body a Record keeps. Each takes at most four bytes to store.
	AnswerLength = 1000
	// HeadersSize is how many bytes of a response's headers a Record keeps, as JSON.
	HeadersSize = 2048
	// SuccessHeadersSize applies instead to an ordinary success, of which only request ids are kept.
	SuccessHeadersSize = 256
)

// A Record is one attempt, and the state in which it left its delivery. If Number is 0, no request was made: the
// delivery expired or was skipped, or its replay was cancelled.
type Record struct {
	Endpoint string `json:"-"` // stored in the message's subject
	Sequence uint64 `json:"seq"`
	// Stored is when the event was stored, in Unix nanoseconds. Sequence alone does not identify the event,
	// because a restored log reuses sequences.
	Stored    int64  `json:"at,omitzero"`
	WebhookID string `json:"id"`
	Tenant    string `json:"tenant"`
	Type      string `json:"type"`
	Cause     Cause  `json:"cause,omitzero"`
	Replay    string `json:"replay,omitzero"`
	// Unowed is set if the endpoint was never owed the event, and only a replay sent it.
	Unowed bool `json:"unowed,omitzero"`
	// OnlyMissing is set if the replay was of events that had no other attempt to come.
	OnlyMissing bool `json:"only_missing,omitzero"`
	// Transaction is the transaction_id of a check.
	Transaction string `json:"txn,omitzero"`
	// Number counts the delivery's attempts from 1. A request that a crash kept
	// from being recorded is made again under the same number.
	Number int       `json:"n"`
	Time   time.Time `json:"time"`
	Micros int64     `json:"us"`
	// Status is the HTTP status, or 0 if there was no response.
	Status int    `json:"status,omitzero"`
	Error  string `json:"error,omitzero"`
	Answer string `json:"answer,omitzero"`
	// Headers are some of the response's, without secrets.
	Headers client.ResponseHeaders `json:"headers,omitempty"`
	State   State                  `json:"state"`
	// Next is when the next attempt is due, in the state Waiting.
	Next time.Time `json:"next,omitzero"`
	// Holding is set only by the first release, for a retry that it stored under a key: see Retries.Adopt.
	Holding bool `json:"holding,omitzero"`
}

// Event names the event's message.
func (r *Record) Event() store.Ref { return store.Ref{Sequence: r.Sequence, Stored: r.Stored} }

// IsSkip reports whether the record says that an operator gave up on the delivery.
func (r *Record) IsSkip() bool { return r.State == Failed && r.Number == 0 }

// Delivery returns the delivery that the record is about.
func (r *Record) Delivery() Delivery {
	return Delivery{Event: r.Event(), Series: SeriesOf(r.Cause, r.Replay)}
}

// A Series is one pass of events to an endpoint, with its retries: the live events, one replay, or the manual
// retries. An endpoint's order is kept within each series, but not between series. Retry.InOrder is the exception.
type Series string

// LiveSeries and ManualSeries are the two that are not replays. A replay's series is its id.
const (
	LiveSeries   Series = ""
	ManualSeries Series = "manual"
)

// SeriesOf returns the series of an attempt.
func SeriesOf(cause Cause, replay string) Series {
	if cause == Manual {
		return ManualSeries
	}
	return Series(replay)
}

// A Delivery is one event within one series of an endpoint.
type Delivery struct {
	Event  store.Ref
	Series Series
}

// Duration is how long the request took.
func (r *Record) Duration() time.Duration { return time.Duration(r.Micros) * time.Microsecond }

// View is the record as the API shows it.
func (r *Record) View() client.Attempt {
	view := client.Attempt{
		Endpoint: r.Endpoint, Sequence: r.Sequence, WebhookID: r.WebhookID, Tenant: r.Tenant, Type: r.Type, Cause: string(r.Cause),
		Number: r.Number, Time: r.Time, Duration: client.Seconds(r.Duration().Seconds()),
		Status: r.Status, Error: r.Error, Answer: r.Answer, Success: r.State == Delivered, Outcome: string(r.State),
	}
	if !r.Next.IsZero() {
		view.Next = new(r.Next)
	}
	if len(r.Headers) > 0 {
		view.ResponseHeaders = new(r.Headers)
	}
	return view
}
