package client

import (
	"context"
	"net/http"
	"net/url"
	"time"
)

// A RecoverRequest chooses the events that Recover looks at, by the time at which they were stored.
type RecoverRequest struct {
	// Since and Until are each an age such as "2h", a date, or a time in RFC 3339. A date means its first moment in
	// UTC. An end that is left out is open.
	Since string `json:"since,omitzero" doc:"When the event was stored: 2h, 2026-12-01, or RFC 3339. By default, the start of the log."`
	Until string `json:"until,omitzero" doc:"By default, now. A date means its first moment in UTC, so that day is left out."`
	// DryRun counts the events, and sends nothing.
	DryRun bool `json:"dry_run,omitzero" doc:"Count, and send nothing."`
}

// A Recovery says what Recover has queued, or would queue in a dry run. The requests are made after it has returned.
// No event is in more than one of Failed, Waiting, Unaccounted, Backlog and Delivered.
type Recovery struct {
	Endpoint string `json:"endpoint_id"`
	DryRun   bool   `json:"dry_run"`
	// Since and Until are the range that was used. Since is zero for the start of the log. Until is the time of the
	// request if that gave none, or a later one.
	Since time.Time `json:"since,omitzero"`
	Until time.Time `json:"until"`

	// Queued is the sum of Failed, Waiting and Unaccounted.
	Queued uint64 `json:"queued" doc:"The sum of failed, waiting and unaccounted."`
	// Failed counts the deliveries that had run out of attempts or were skipped. Each gets one more attempt.
	Failed uint64 `json:"failed" doc:"Had run out of attempts or were skipped, and get one more attempt."`
	// Waiting counts the deliveries that were waiting for a retry, which is now due.
	Waiting uint64 `json:"waiting" doc:"Were waiting for a retry, which is now due."`
	// Unaccounted counts the deliveries that had neither a final record nor an attempt to come.
	Unaccounted uint64 `json:"unaccounted" doc:"Had neither a final record nor an attempt to come."`

	// Backlog counts the undelivered events that were in line to be sent already, and so are not queued again.
	Backlog uint64 `json:"backlog" doc:"Undelivered, but in line to be sent already."`
	// Delivered counts the events in the range that had been delivered, and are not sent again.
	Delivered uint64 `json:"delivered" doc:"Delivered earlier, and not sent again."`

	// Left says what may not arrive at once, and why, the most serious first.
	Left []Leftover `json:"left" doc:"What may not arrive at once, and why."`
}

// Undelivered counts the events in the range that are queued or in the backlog.
func (r Recovery) Undelivered() uint64 { return r.Queued + r.Backlog }

// A Leftover is one reason for which some events may not arrive at once. An event can be counted under several.
type Leftover struct {
	Reason LeftReason `json:"reason" enum:"paused,disabled,receiver_down,held_up,limit,lost,expired,outside_range,index_behind,backlog"`
	// Count is 0 if the number is not known.
	Count uint64 `json:"count" doc:"0 if the number is not known."`
	// Message says the same in whole sentences, with what to do. It names no command, so any interface can show it.
	Message string `json:"message"`
}

// A LeftReason is the kind of a Leftover.
type LeftReason string

// The reasons of a Leftover.
const (
	// LeftPaused and LeftDisabled mean that the events are queued, and that nothing is sent until the endpoint is resumed.
	LeftPaused   LeftReason = "paused"
	LeftDisabled LeftReason = "disabled"
	// LeftReceiverDown means that the endpoint's latest attempt failed a moment ago, so the receiver may still be down.
	LeftReceiverDown LeftReason = "receiver_down"
	// LeftHeldUp means that the endpoint has an order, and an earlier event that was not chosen waits for a retry.
	LeftHeldUp LeftReason = "held_up"
	// LeftLimit means that there was more than one call can queue.
	LeftLimit LeftReason = "limit"
	// LeftLost and LeftExpired count undelivered events that the log no longer has, through damage or retention.
	LeftLost    LeftReason = "lost"
	LeftExpired LeftReason = "expired"
	// LeftOutsideRange counts the failed and waiting deliveries that Since or Until has left out.
	LeftOutsideRange LeftReason = "outside_range"
	// LeftIndexBehind means that those cannot be counted yet. It does not affect what is sent.
	LeftIndexBehind LeftReason = "index_behind"
	// LeftBacklog counts Recovery.Backlog. It is the only reason that needs no attention.
	LeftBacklog LeftReason = "backlog"
)

// Recover sends everything that an endpoint is owed and has not received, whether failed, waiting for a retry or
// unaccounted for. It sends each event once, and keeps the endpoint's order. A repeated call queues nothing twice.
func (c *Client) Recover(ctx context.Context, endpointID string, request RecoverRequest) (Recovery, error) {
	return call[Recovery](ctx, c, http.MethodPost, "/v1/endpoints/"+url.PathEscape(endpointID)+"/recover", request)
}
