package client

import (
	"context"
	"encoding/json"
	"net/http"
	"net/url"
	"strconv"
	"time"
)

// The Codes of the 410 responses that say that a feed or a statement would have a gap. Error.ResumeAfter then says where
// the log goes on.
const (
	// CodeEventsExpired means that retention has removed a part of the log.
	CodeEventsExpired = "events_expired"
	// CodeEventsLost means that storage has lost a part of the log.
	CodeEventsLost = "events_lost"
	// CodeLogRewound means that the log was restored or has lost its end, and gives old sequences to new events.
	CodeLogRewound = "log_rewound"
)

// A FeedQuery chooses a page of an endpoint's feed.
type FeedQuery struct {
	// After is the Next of the previous page. If it is nil, a pull endpoint's feed starts after its last ack, and
	// any other at its oldest event.
	After *uint64
	// Limit is the most events, up to 1,000. The default is 100.
	Limit int
	// Wait is how long to wait if there is no event, up to a minute.
	Wait time.Duration
	// Signed adds each event's Request. It is only for a pull endpoint.
	Signed bool
}

// A FeedPage has events that an endpoint is owed and that its filter takes, oldest first.
type FeedPage struct {
	Data []FeedEvent `json:"data"`
	// Next is how far the log has been read. Pass it as the next After, and ack it once Data has been handled.
	Next uint64 `json:"next"`
	// More is set if the page ended at a limit. Data can be empty even then.
	More bool `json:"more,omitempty"`
	// ExpiredThrough is set on a read without After, if retention has removed the log up to this sequence before
	// it was acked. The endpoint may have been owed events there.
	ExpiredThrough uint64 `json:"expired_through,omitempty"`
}

// A FeedEvent is one event of a feed.
type FeedEvent struct {
	// ID is the event's webhook-id.
	ID        string    `json:"id"`
	Sequence  uint64    `json:"sequence"`
	Type      string    `json:"type"`
	Timestamp time.Time `json:"timestamp"`
	// Data has the bytes that were published.
	Data    json.RawMessage `json:"data"`
	Request *SignedRequest  `json:"request,omitempty"`
}

// A SignedRequest is an event in its endpoint's format, signed at the time of the read.
type SignedRequest struct {
	Headers map[string]string `json:"headers"`
	Body    []byte            `json:"body"`
}

// An Ack says that a pull endpoint has handled everything up to a sequence.
type Ack struct {
	Sequence uint64 `json:"sequence"`
}

// A StatementQuery is a range of the log, with both ends included. A zero field does not limit it. The times are
// those at which events were stored.
type StatementQuery struct {
	FromSeq, ToSeq uint64
	Since, Until   time.Time
}

// A Statement sums up the events of an endpoint's feed within a range.
type Statement struct {
	FromSeq uint64 `json:"from_seq"`
	ToSeq   uint64 `json:"to_seq"`
	// Count is the number of distinct webhook-ids.
	Count uint64 `json:"count"`
	// Digest is the hex SHA-256 of those ids, sorted by byte, each followed by a newline.
	Digest string `json:"digest"`
}

// Feed returns a page of an endpoint's events. It never passes over one in silence: see CodeEventsExpired, and
// FeedPage.ExpiredThrough, which a reader without a cursor must check.
func (c *Client) Feed(ctx context.Context, id string, q FeedQuery) (FeedPage, error) {
	params := url.Values{}
	if q.After != nil {
		params.Set("after", strconv.FormatUint(*q.After, 10))
	}
	if q.Limit != 0 {
		params.Set("limit", strconv.Itoa(q.Limit))
	}
	if q.Wait != 0 {
		params.Set("wait", strconv.FormatFloat(q.Wait.Seconds(), 'f', -1, 64))
	}
	if q.Signed {
		params.Set("signed", "true")
	}
	return call[FeedPage](ctx, c, http.MethodGet, c.endpointPath(id, "events")+"?"+params.Encode(), nil)
}

// Ack records a pull endpoint's events up to the sequence as delivered. It returns how far the endpoint has now acked,
// which never goes back.
func (c *Client) Ack(ctx context.Context, id string, sequence uint64) (uint64, error) {
	ack, err := call[Ack](ctx, c, http.MethodPost, c.endpointPath(id, "ack"), Ack{Sequence: sequence})
	return ack.Sequence, err
}

// Statement returns the count and the digest of an endpoint's events within a range.
func (c *Client) Statement(ctx context.Context, id string, q StatementQuery) (Statement, error) {
	params := url.Values{}
	for name, sequence := range map[string]uint64{"from_seq": q.FromSeq, "to_seq": q.ToSeq} {
		if sequence != 0 {
			params.Set(name, strconv.FormatUint(sequence, 10))
		}
	}
	for name, t := range map[string]time.Time{"since": q.Since, "until": q.Until} {
		if !t.IsZero() {
			params.Set(name, t.UTC().Format(time.RFC3339Nano))
		}
	}
	return call[Statement](ctx, c, http.MethodGet, c.endpointPath(id, "statement")+"?"+params.Encode(), nil)
}
