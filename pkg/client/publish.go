package client

import (
	"context"
	"net/http"

	"github.com/ledgerhook/ledgerhook/pkg/event"
)

// A Receipt is the log's acknowledgement of one event.
type Receipt struct {
	// ID is the ID of the event that was published.
	ID string `json:"id"`
	// Sequence is the event's place in the log.
	Sequence uint64 `json:"sequence"`
	// Duplicate reports that the log had the event already, at Sequence, and kept that copy.
	Duplicate bool `json:"duplicate"`
}

// Publish adds an event to the tenant's log, and returns once it is stored. After an error, the event may or may not
// have been stored. Publish it again with the same Source and ID: within the log's duplicate window it is kept once.
func (c *Client) Publish(ctx context.Context, e event.Event) (Receipt, error) {
	return call[Receipt](ctx, c, http.MethodPost, "/v1/events", e)
}

// PublishBatch is Publish for several events, which are stored in their order. It returns a Receipt for each. If any
// event is invalid, none is stored. After any other error, publish the whole batch again.
func (c *Client) PublishBatch(ctx context.Context, events []event.Event) ([]Receipt, error) {
	if len(events) == 0 {
		return nil, nil
	}
	return call[[]Receipt](ctx, c, http.MethodPost, "/v1/events", events)
}
