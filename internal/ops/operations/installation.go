package operations

import "time"

// MaxLongLimit is the most items that a page of tenants or balances may have. Each page reads all of them, so pages are large.
const MaxLongLimit = 10_000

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
