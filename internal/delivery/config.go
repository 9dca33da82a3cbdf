package delivery

import (
	"fmt"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/delivery/outbound"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
)

// Config holds the settings that every sending service has.
type Config struct {
	Schedule endpoint.Schedule `env:"RETRY_SCHEDULE, default=standard"`
	Timeout  settings.Duration `env:"TIMEOUT, default=30s"`
	// Concurrency bounds one endpoint's requests in flight from one process.
	Concurrency settings.Count `env:"CONCURRENCY, default=64"`
	// MaxInFlight bounds those of all endpoints, beyond the first of each.
	MaxInFlight settings.Count `env:"MAX_IN_FLIGHT, default=2048"`
	// TenantBudget is how many bytes of records a day one tenant can cause by replays and long schedules: see budget.
	TenantBudget settings.Size `env:"TENANT_BUDGET, default=256MiB"`
	// An endpoint with only failures for this long is failing, and then disabled.
	FailingAfter settings.Duration `env:"FAILING_AFTER, default=1m"`
	DisableAfter settings.Duration `env:"DISABLE_AFTER, default=5d"`
	Outbound     outbound.Config
}

// Validate implements settings.Validator.
func (c *Config) Validate() error {
	if c.Concurrency > 1024 {
		return settings.Invalid("CONCURRENCY", "%d is more than 1024", c.Concurrency)
	}
	if c.TenantBudget < leastBudget || c.TenantBudget > mostBudget {
		return settings.Invalid("TENANT_BUDGET", "%d bytes is not between 2MiB and 1TiB", c.TenantBudget)
	}
	return nil
}

// Warnings implements settings.Warner.
func (c *Config) Warnings() (warnings []string) {
	if timeout := time.Duration(c.Timeout); timeout < time.Second {
		warnings = append(warnings, fmt.Sprintf("LEDGERHOOK_TIMEOUT is %s, so most requests over a network will be cut off and count as failed; "+
			"the default is 30s", settings.InWords(timeout)))
	}
	if total := c.Schedule.Total(); total < time.Minute {
		warnings = append(warnings, fmt.Sprintf("the waits of LEDGERHOOK_RETRY_SCHEDULE add up to %s, so a receiver's restart can outlast all retries; "+
			"list every wait, as in 5s,5m,2h, since the last one is not repeated", settings.InWords(total)))
	}
	if limit := time.Duration(c.DisableAfter); limit < time.Hour {
		warnings = append(warnings, fmt.Sprintf("LEDGERHOOK_DISABLE_AFTER is %s, so a short outage stops a tenant's webhooks until someone enables "+
			"the endpoint again%s", settings.InWords(limit), settings.MonthsHint(limit)))
	}
	return warnings
}

// Endpoints are what a service gives the engine.
type Endpoints struct {
	Kind endpoint.Kind
	// Resolve is called whenever an endpoint has changed.
	Resolve func(*endpoint.Endpoint) (*Target, error)

	// These replace MaxUnfinished and maxStopped in tests.
	maxUnfinished, maxStopped int
}
