package api

import (
	"cmp"
	"strings"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/delivery/outbound"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/tenantendpoint"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/vault"
	"github.com/ledgerhook/ledgerhook/internal/events/intake"
	"github.com/ledgerhook/ledgerhook/internal/events/source"
	"github.com/ledgerhook/ledgerhook/internal/ops/alerts"
	"github.com/ledgerhook/ledgerhook/internal/ops/capacity"
	"github.com/ledgerhook/ledgerhook/internal/ops/changes"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/resources"
	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
	"github.com/ledgerhook/ledgerhook/internal/web/portal"
)

const (
	minConnections = 8
	// maxRate is as good as no limit.
	maxRate = 1_000_000
)

// Config is the service's settings.
type Config struct {
	Addr      settings.Address `env:"HTTP_ADDR, default=127.0.0.1:8080"`
	PublicURL outbound.URL     `env:"PUBLIC_URL"`
	Key       settings.Secret  `env:"API_KEY"`
	// KeyLost is not a setting. If it is not nil, it says why Key is not the one that the callers have, and only
	// tenants' keys are accepted.
	KeyLost error
	// Describe and Listening are not settings, and may be nil. Describe returns the settings of the whole process.
	// Listening is called once with the address on which the API has started.
	Describe  func() operations.ProcessSettings
	Listening func(address string)

	// IndexDir is the folder of the index. By default the index is in the data folder or, if there is none, in a
	// temporary file.
	IndexDir string `env:"INDEX_DIR"`

	// AuditInterval is the pause between two rounds of the continuous audit.
	AuditInterval settings.Duration `env:"AUDIT_INTERVAL, default=10s"`

	// Schedule is the senders' setting. The API only warns if the log does not keep events for that long.
	Schedule endpoint.Schedule `env:"RETRY_SCHEDULE, default=standard"`

	// MaxConnections bounds the API's open connections. By default it follows from the process's files and memory.
	MaxConnections settings.Count `env:"MAX_CONNECTIONS"`
	// TenantRate is how many requests a second each tenant's keys and portal sessions may make of one process.
	// TenantWriteRate is how many of those may store something.
	TenantRate      settings.Count `env:"TENANT_REQUEST_RATE, default=50"`
	TenantWriteRate settings.Count `env:"TENANT_CHANGE_RATE, default=5"`

	// PublishRate and PublishBytes are how many events, and bytes of them, each tenant's key may publish a second
	// through one process.
	PublishRate  settings.Count `env:"KEY_PUBLISH_RATE, default=500"`
	PublishBytes settings.Size  `env:"KEY_PUBLISH_BYTES, default=2MiB"`

	// ChangesMaxBytes is the size at which the record of changes is full, and changes are refused.
	ChangesMaxBytes settings.Size `env:"CHANGES_MAX_BYTES, default=1GiB"`
	// TrustedProxies may say in X-Forwarded-For whose request they pass on.
	TrustedProxies changes.Proxies `env:"TRUSTED_PROXIES"`

	Vault     vault.Config
	Endpoints tenantendpoint.Config
	Mail      alerts.Config
	Capacity  capacity.Config
	Portal    portal.Config

	// BlnkSecret turns /ingest/blnk on, for the one tenant BlnkTenant.
	BlnkSecret settings.Secret `env:"BLNK_SECRET"`
	BlnkTenant string          `env:"BLNK_TENANT, default=default"`
	// BlnkDatabase only tells the API that Blnk's database is configured; the API never connects to it. It need
	// not be set where ledger-source runs in another process.
	BlnkDatabase source.Database `env:"BLNK_DATABASE_URL"`
	// SigningSecret is optional. It is used only to warn if it equals Key or BlnkSecret.
	SigningSecret settings.Secret `env:"SIGNING_SECRET"`
}

// Validate implements settings.Validator.
func (c *Config) Validate() error {
	if c.Key == "" {
		return settings.Invalid("API_KEY", "is required: it is the master key of the API")
	}
	if u := c.PublicURL.Get(); u != nil && (u.User != nil || u.RawQuery != "" || u.Fragment != "" || strings.Contains(u.Path, "//")) {
		return settings.Invalid("PUBLIC_URL", "must be a scheme, a host and at most a path")
	}
	if time.Duration(c.AuditInterval) < 100*time.Millisecond {
		return settings.Invalid("AUDIT_INTERVAL", "is less than 100ms")
	}
	if most := resources.Files() / 2; c.MaxConnections != 0 && (c.MaxConnections < minConnections || int(c.MaxConnections) > most) {
		return settings.Invalid("MAX_CONNECTIONS", "must be from %d to %d, which is half of the files that the process may open (ulimit -n)", minConnections, most)
	}
	if c.TenantRate > maxRate {
		return settings.Invalid("TENANT_REQUEST_RATE", "is more than %d", maxRate)
	}
	if c.TenantWriteRate > maxRate {
		return settings.Invalid("TENANT_CHANGE_RATE", "is more than %d", maxRate)
	}
	if c.PublishRate > maxRate {
		return settings.Invalid("KEY_PUBLISH_RATE", "is more than %d", maxRate)
	}
	if c.PublishBytes < 1<<10 {
		return settings.Invalid("KEY_PUBLISH_BYTES", "is less than 1KiB")
	}
	if c.ChangesMaxBytes < 1<<20 {
		return settings.Invalid("CHANGES_MAX_BYTES", "is less than 1MiB")
	}
	if err := intake.CheckTenant(c.BlnkTenant); err != nil {
		return settings.Invalid("BLNK_TENANT", "%v", err)
	}
	return cmp.Or(c.Mail.Validate(), c.Vault.Validate(), c.Capacity.Validate(), c.Portal.Check(c.PublicURL.Get(), c.Endpoints.DefaultFormat))
}
