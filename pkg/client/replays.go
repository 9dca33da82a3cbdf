package client

import (
	"context"
	"net/http"
	"net/url"
	"time"
)

// A Span is a range of the log, by sequences or by the times at which its events were stored. An end that is left
// out is open.
type Span struct {
	From uint64 `json:"from_seq,omitzero"`
	To   uint64 `json:"to_seq,omitzero"`
	// Since and Until are each an age such as "2h", a date, or a time in RFC 3339.
	Since string `json:"since,omitzero" doc:"2h, 2026-12-01, or RFC 3339."`
	Until string `json:"until,omitzero"`
}

// A ReplayRequest asks for a range of the log to be sent again.
type ReplayRequest struct {
	Endpoint string `json:"endpoint_id"`
	// Span must have a start for the replay to include events that the endpoint was never owed.
	Span
	// Events narrows the replay to these types and families.
	Events []string `json:"events,omitzero"`
	// OnlyMissing leaves out what has been delivered or still has an attempt to come.
	OnlyMissing bool `json:"only_missing,omitzero"`
	// Rate is in requests a second. 0 leaves only the endpoint's own limit.
	Rate float64 `json:"rate,omitzero" doc:"Requests a second."`
	// DryRun counts the events, and sends nothing.
	DryRun bool `json:"dry_run,omitzero" doc:"Count, and send nothing."`
}

// A ReplayState is where a replay stands.
type ReplayState string

// The states of a replay. It is done once each event has had its first attempt.
const (
	ReplayRunning   ReplayState = "running"
	ReplayDone      ReplayState = "done"
	ReplayCancelled ReplayState = "cancelled"
)

// A Replay is a job that sends a range of the log again, and how far it has come. A dry run has no ID and no State.
type Replay struct {
	ID          string      `json:"id,omitzero"`
	Endpoint    string      `json:"endpoint_id"`
	From        uint64      `json:"from_seq"`
	To          uint64      `json:"to_seq"`
	Events      []string    `json:"events"`
	OnlyMissing bool        `json:"only_missing"`
	Rate        float64     `json:"rate,omitzero"`
	State       ReplayState `json:"state,omitzero" enum:"running,done,cancelled"`
	Total       uint64      `json:"total"`
	// Sent counts the events that have had their first attempt. Those that are neither Delivered nor Failed are
	// being retried.
	Sent      uint64 `json:"sent"`
	Delivered uint64 `json:"delivered"`
	Failed    uint64 `json:"failed"`
	// Filtered counts the events of the Total that the endpoint's content filter has left out. They are not Sent.
	Filtered uint64    `json:"filtered,omitzero"`
	Created  time.Time `json:"created_at,omitzero"`
	Ended    time.Time `json:"ended_at,omitzero"`
	// CountsBehind is set while the server's index is catching up, so that the counts may be too low.
	CountsBehind bool `json:"counts_behind,omitzero"`
}

func replayPath(id string) string { return "/v1/replays/" + url.PathEscape(id) }

// StartReplay starts a replay, and returns without waiting for it. Its requests have the events' original webhook-ids.
func (c *Client) StartReplay(ctx context.Context, request ReplayRequest) (Replay, error) {
	return call[Replay](ctx, c, http.MethodPost, "/v1/replays", request)
}

// Replays lists one endpoint's replays, or those of every endpoint if endpointID is empty.
func (c *Client) Replays(ctx context.Context, endpointID string) ([]Replay, error) {
	page, err := call[Page[Replay]](ctx, c, http.MethodGet, "/v1/replays?"+DeliveryQuery{Endpoint: endpointID}.encode(), nil)
	return page.Data, err
}

// Replay returns a replay's progress.
func (c *Client) Replay(ctx context.Context, id string) (Replay, error) {
	return call[Replay](ctx, c, http.MethodGet, replayPath(id), nil)
}

// CancelReplay ends a replay and its retries.
func (c *Client) CancelReplay(ctx context.Context, id string) (Replay, error) {
	return call[Replay](ctx, c, http.MethodPost, replayPath(id)+"/cancel", nil)
}
