package relay

import (
	"github.com/ledgerhook/ledgerhook/internal/events/source"
	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
	"github.com/ledgerhook/ledgerhook/pkg/outbox"
)

// Config says which table is relayed.
type Config struct {
	Database source.Database `env:"OUTBOX_DATABASE_URL"`
	Table    string          `env:"OUTBOX_TABLE, default=ledgerhook_outbox"`
}

// Validate implements settings.Validator.
func (c *Config) Validate() error {
	if _, err := (outbox.Table{Name: c.Table}).Identifier(); err != nil {
		return settings.Invalid("OUTBOX_TABLE", "%v", err)
	}
	return nil
}

// Target names the database and the table, without any secret.
func (c *Config) Target() string { return c.Database.String() + ", table " + c.Table }
