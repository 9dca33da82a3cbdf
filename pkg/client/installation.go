package client

import (
	"context"
	"net/http"
)

// A Tenant is a name that has events in the log, or something stored. Tenants are never created or deleted as such.
type Tenant struct {
	Name string `json:"name"`
	// Events counts those in the log. It is nil if the log has too many different subjects to count them.
	Events    *uint64 `json:"events,omitzero" doc:"The events in the log. Absent if the log has too many subjects to count them."`
	Endpoints int     `json:"endpoints"`
	Hooks     int     `json:"hooks"`
	Monitors  int     `json:"monitors"`
	Keys      int     `json:"keys"`
}

// Tenants lists the tenants by name. It needs the master key. If their Events are nil, the list lacks the tenants
// that have nothing but events.
func (c *Client) Tenants(ctx context.Context, query PageQuery) (TenantPage, error) {
	return call[TenantPage](ctx, c, http.MethodGet, "/v1/tenants?"+query.encode(), nil)
}

// A TenantPage is a part of the list of tenants.
type TenantPage struct {
	Data []Tenant `json:"data"`
	// Next is empty on the last page.
	Next string `json:"next,omitzero" doc:"The cursor of the next page."`
	// Warnings say what the list lacks.
	Warnings []string `json:"warnings,omitempty" doc:"What the list lacks."`
}
