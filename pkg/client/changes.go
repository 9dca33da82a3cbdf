package client

import (
	"context"
	"encoding/json"
	"net/http"
	"net/url"
	"strconv"
	"time"
)

// A ChangeOutcome says whether a recorded change took effect.
type ChangeOutcome string

// The outcomes of a change.
const (
	ChangeDone ChangeOutcome = "done"
	// ChangeRefused means that nothing was changed.
	ChangeRefused ChangeOutcome = "refused"
	// ChangeUnknown means that the change may have taken effect, wholly or in part. It is still in progress, storage
	// failed during it, or the process ended.
	ChangeUnknown ChangeOutcome = "unknown"
)

// The types of Actor.
const (
	ActorMasterKey = "master_key"
	ActorKey       = "key"
	// ActorSession is a tenant's portal session, and ActorOperatorSession one that was begun with the master key.
	ActorSession         = "session"
	ActorOperatorSession = "operator_session"
	// ActorProcess is Ledgerhook itself, when it starts with new settings or restores a backup.
	ActorProcess = "process"
)

// An Actor is who made a change.
type Actor struct {
	Type string `json:"type" enum:"master_key,key,session,operator_session,process"`
	// KeyID is the tenant's key that was sent, or that asked for the portal session's link.
	KeyID string `json:"key_id,omitempty"`
	// Session tells portal sessions apart. It cannot be used to sign in.
	Session string `json:"session,omitempty"`
	// Address is the caller's IP address. For ActorProcess it is the name of the machine.
	Address string `json:"address,omitempty"`
}

// An Object is what a change was made to.
type Object struct {
	// Type is such as endpoint, hook, monitor, key or replay.
	Type string `json:"type"`
	ID   string `json:"id,omitempty"`
}

// ChangeValues are JSON values by name. A secret appears only as "(hidden)" or "(changed)".
type ChangeValues map[string]json.RawMessage

// A Change is one entry of the record of changes.
type Change struct {
	ID   string    `json:"id"`
	Time time.Time `json:"time"`
	// Tenant is empty for a change to the installation as a whole.
	Tenant string `json:"tenant,omitempty"`
	// Action is such as endpoint.update, secret.read or replay.start.
	Action  string        `json:"action"`
	Outcome ChangeOutcome `json:"outcome" enum:"done,refused,unknown"`
	Actor   Actor         `json:"actor"`
	Object  Object        `json:"object"`
	// Route is the pattern of the API's route or the portal's form that was used.
	Route string `json:"route,omitempty"`
	// Old and New have the settings that differ. A creation has no Old, and a deletion no New.
	Old ChangeValues `json:"old,omitempty"`
	New ChangeValues `json:"new,omitempty"`
	// Parameters and Result describe an action that changes no settings, such as a replay.
	Parameters ChangeValues `json:"parameters,omitempty"`
	Result     ChangeValues `json:"result,omitempty"`
}

// A ChangeQuery chooses a page of the record of changes. The zero value chooses the newest 50.
type ChangeQuery struct {
	Since, Until time.Time
	// Refused also lists the requests that were begun and then refused.
	Refused bool
	// Cursor is the Next of the previous page.
	Cursor string
	// Limit is at most 1,000.
	Limit int
}

// A ChangePage is a part of the record of changes, newest first.
type ChangePage struct {
	Data []Change `json:"data"`
	// Next is empty on the last page. Any other page may have fewer changes than the limit, or none.
	Next string `json:"next,omitempty" doc:"The cursor of the next page."`
}

// Changes lists who changed what. With the master key and no Config.Tenant, it covers every tenant.
func (c *Client) Changes(ctx context.Context, query ChangeQuery) (ChangePage, error) {
	params := url.Values{}
	if !query.Since.IsZero() {
		params.Set("since", query.Since.UTC().Format(time.RFC3339Nano))
	}
	if !query.Until.IsZero() {
		params.Set("until", query.Until.UTC().Format(time.RFC3339Nano))
	}
	if query.Refused {
		params.Set("refused", "true")
	}
	if query.Cursor != "" {
		params.Set("cursor", query.Cursor)
	}
	if query.Limit != 0 {
		params.Set("limit", strconv.Itoa(query.Limit))
	}
	return call[ChangePage](ctx, c, http.MethodGet, "/v1/changes?"+params.Encode(), nil)
}
