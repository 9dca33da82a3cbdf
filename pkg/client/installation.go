package client

import (
	"context"
	"net/http"
	"time"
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

// A Setting is one LEDGERHOOK_ variable as a process has read it.
type Setting struct {
	Name string `json:"name"`
	// Value is empty if the setting is not set and has no fixed default. A secret is "(hidden)", and a URL has only its
	// scheme, host and port.
	Value string `json:"value" doc:"A secret is hidden, and a URL has only its scheme, host and port."`
	// From is the variable or the file that the value came from, or "default".
	From string `json:"from" doc:"The variable or the file that the value came from, or default."`
}

// ProcessSettings are the settings that one process read when it started. Other processes of the installation may have others.
type ProcessSettings struct {
	Host      string    `json:"host"`
	Version   string    `json:"version"`
	StartedAt time.Time `json:"started_at,omitzero"`
	// Services are those that the process runs. Only their settings are listed.
	Services []string  `json:"services,omitempty"`
	Settings []Setting `json:"settings"`
	// Warnings are about values that are probably mistakes.
	Warnings []string `json:"warnings,omitempty"`
}

// Settings returns the settings of the process that responds. It needs the master key.
func (c *Client) Settings(ctx context.Context) (ProcessSettings, error) {
	return call[ProcessSettings](ctx, c, http.MethodGet, "/v1/settings", nil)
}
