package client

import (
	"context"
	"encoding/json"
	"net/http"
	"time"
)

// A FilterTrial asks which recent events a content filter would take.
type FilterTrial struct {
	Filter json.RawMessage `json:"filter"`
	// Events narrows the trial to these types and families.
	Events []string `json:"events,omitempty"`
	// Limit is how many of the latest events to try: 50 by default, and at most 1,000.
	Limit int `json:"limit,omitempty"`
}

// A FilterResult is the outcome of a FilterTrial.
type FilterResult struct {
	Matched int `json:"matched"`
	// Events has each event that was tried, the newest first. It ends early once their data exceeds 4 MiB.
	Events []TriedEvent `json:"events"`
}

// A TriedEvent says whether a filter takes one event.
type TriedEvent struct {
	Sequence    uint64    `json:"sequence"`
	Tenant      string    `json:"tenant"`
	Type        string    `json:"type"`
	ID          string    `json:"id"`
	Transaction string    `json:"transaction_id,omitempty"`
	Stored      time.Time `json:"stored_at"`
	Matches     bool      `json:"matches"`
}

// TryFilter applies a filter to the tenant's latest events. It changes nothing and sends nothing. With the master key
// and no tenant, it tries the events of all tenants.
func (c *Client) TryFilter(ctx context.Context, trial FilterTrial) (FilterResult, error) {
	return call[FilterResult](ctx, c, http.MethodPost, "/v1/filters/try", trial)
}
