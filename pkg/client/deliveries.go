package client

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"strconv"
	"time"
)

// A Page is a part of a list. If Next is set there may be more items, even when Data is empty.
type Page[T any] struct {
	Data []T    `json:"data"`
	Next string `json:"next,omitzero" doc:"The cursor of the next page."`
	// Incomplete is set if the list may have more than the server can show yet.
	Incomplete *Incomplete `json:"incomplete,omitzero" doc:"Set if older items may exist that the server's index does not have yet."`
}

// Incomplete says that the server is still building its index, the newest events first, and how far it has come.
type Incomplete struct {
	// Since is the time from which the index has everything.
	Since time.Time `json:"since" doc:"The time from which the index has everything."`
	// MessagesLeft counts the older messages of the log and the attempt log that it has yet to read.
	MessagesLeft uint64 `json:"messages_left" doc:"The older messages that it has yet to read."`
	// Message says the same in a sentence.
	Message string `json:"message"`
}

// A Delivery is one event owed to one endpoint.
type Delivery struct {
	Endpoint string `json:"endpoint_id"`
	Sequence uint64 `json:"sequence"`
	Tenant   string `json:"tenant"`
	Type     string `json:"type"`
	// The ids are empty once retention has removed the event.
	EventID     string    `json:"event_id,omitzero"`
	WebhookID   string    `json:"webhook_id,omitzero"`
	Transaction string    `json:"transaction_id,omitzero"`
	Stored      time.Time `json:"stored_at"`
	Outcome     string    `json:"outcome" enum:"waiting,delivered,failed,expired,cancelled,filtered"`
	Attempts    int       `json:"attempt_count"`
	// Last and Status are the time and the HTTP status of the latest attempt. Next is when the next one is due.
	Last   time.Time `json:"last_attempt_at,omitzero"`
	Status int       `json:"last_status,omitzero"`
	Next   time.Time `json:"next_attempt_at,omitzero"`
}

// A DeliveryDetail is a delivery with its attempts.
type DeliveryDetail struct {
	Delivery
	History []Attempt `json:"attempts"`
	// Body is the event serialized in the endpoint's current format. It is empty in a trace.
	Body string `json:"body,omitzero"`
}

// A DeliveryQuery filters a list of deliveries or attempts. An empty field does not filter.
type DeliveryQuery struct {
	// Endpoint is the id of an endpoint or a hook, or "global".
	Endpoint string
	// Type is event types and families such as "payout.*", separated by commas.
	Type string
	// Outcome is one of the values of Delivery.Outcome, such as "failed".
	Outcome string
	// Since and Until are each an age such as "2h", a date, or a time in RFC 3339. For a delivery, they apply to its
	// latest change.
	Since, Until string
	// ID is an event's id or webhook-id, or the transaction_id, id or reference in its data. Attempts does not take it.
	ID string
	// Cursor is the Next of the previous page.
	Cursor string
	// Limit is the most items in a page: 50 by default, and at most 1,000.
	Limit int
}

func (q DeliveryQuery) encode() string {
	values := url.Values{
		"endpoint": {q.Endpoint}, "type": {q.Type}, "outcome": {q.Outcome}, "since": {q.Since}, "until": {q.Until}, "id": {q.ID}, "cursor": {q.Cursor},
	}
	maps.DeleteFunc(values, func(_ string, value []string) bool { return value[0] == "" })
	if q.Limit != 0 {
		values.Set("limit", strconv.Itoa(q.Limit))
	}
	return values.Encode()
}

// A RetryRequest chooses failed deliveries. An empty field chooses all.
type RetryRequest struct {
	Endpoint string `json:"endpoint_id,omitzero"`
	Type     string `json:"type,omitzero"`
	// Since and Until apply to the last attempt, and are written as in a DeliveryQuery.
	Since string `json:"since,omitzero" doc:"Of the last attempt: 2h, 2026-12-01, or RFC 3339."`
	Until string `json:"until,omitzero"`
	// DryRun counts the deliveries, and sends nothing.
	DryRun bool `json:"dry_run,omitzero" doc:"Count, and send nothing."`
}

// Queued is the response to a request for more attempts, which are made after it has returned.
type Queued struct {
	Count uint64 `json:"queued"`
	// Expired is how many deliveries could not be queued, because retention has removed their events.
	Expired uint64 `json:"expired,omitzero"`
}

func deliveryPath(endpointID string, sequence uint64) string {
	return fmt.Sprintf("/v1/endpoints/%s/deliveries/%d", url.PathEscape(endpointID), sequence)
}

// Deliveries lists deliveries, the newest event first.
func (c *Client) Deliveries(ctx context.Context, query DeliveryQuery) (Page[Delivery], error) {
	return call[Page[Delivery]](ctx, c, http.MethodGet, "/v1/deliveries?"+query.encode(), nil)
}

// Attempts lists attempts, the latest first.
func (c *Client) Attempts(ctx context.Context, query DeliveryQuery) (Page[Attempt], error) {
	if query.ID != "" {
		return Page[Attempt]{}, errors.New("attempts cannot be listed by ID; find the delivery with Deliveries, and read its attempts with Delivery")
	}
	return call[Page[Attempt]](ctx, c, http.MethodGet, "/v1/attempts?"+query.encode(), nil)
}

// Delivery returns one delivery, with its body and attempts.
func (c *Client) Delivery(ctx context.Context, endpointID string, sequence uint64) (DeliveryDetail, error) {
	return call[DeliveryDetail](ctx, c, http.MethodGet, deliveryPath(endpointID, sequence), nil)
}

// RetryDelivery sends one delivery again.
func (c *Client) RetryDelivery(ctx context.Context, endpointID string, sequence uint64) (Queued, error) {
	return call[Queued](ctx, c, http.MethodPost, deliveryPath(endpointID, sequence)+"/retry", nil)
}

// SkipDelivery gives up on a waiting delivery, which is then failed and no longer holds up others.
func (c *Client) SkipDelivery(ctx context.Context, endpointID string, sequence uint64) (DeliveryDetail, error) {
	return call[DeliveryDetail](ctx, c, http.MethodPost, deliveryPath(endpointID, sequence)+"/skip", nil)
}

// RetryNow sends an endpoint's waiting retries without waiting for them to be due.
func (c *Client) RetryNow(ctx context.Context, endpointID string) (Queued, error) {
	return call[Queued](ctx, c, http.MethodPost, "/v1/endpoints/"+url.PathEscape(endpointID)+"/retry-now", nil)
}

// RetryFailed gives each of the chosen failed deliveries one more attempt.
func (c *Client) RetryFailed(ctx context.Context, request RetryRequest) (Queued, error) {
	return call[Queued](ctx, c, http.MethodPost, "/v1/deliveries/retry", request)
}
