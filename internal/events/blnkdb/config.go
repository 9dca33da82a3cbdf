package blnkdb

import (
	"context"
	"errors"
	"fmt"
	"regexp"

	"github.com/ledgerhook/ledgerhook/internal/events/intake"
	"github.com/ledgerhook/ledgerhook/internal/events/source"
	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
)

// Config says which Blnk is followed.
type Config struct {
	Database source.Database `env:"BLNK_DATABASE_URL"`
	Tenant   string          `env:"BLNK_TENANT, default=default"`
	// Slot names both the replication slot and the publication. It is safe to write in SQL.
	Slot string `env:"BLNK_SLOT, default=ledgerhook"`
}

// Validate implements settings.Validator.
func (c *Config) Validate() error {
	if err := intake.CheckTenant(c.Tenant); err != nil {
		return settings.Invalid("BLNK_TENANT", "%v", err)
	}
	if !regexp.MustCompile(`^[a-z][a-z0-9_]{0,62}$`).MatchString(c.Slot) {
		return settings.Invalid("BLNK_SLOT", "%.80q is not a name of up to 63 lower-case letters, digits and underscores that starts with a letter", c.Slot)
	}
	return nil
}

// Target names the database and the tenant, without any secret.
func (c *Config) Target() string { return c.Database.String() + ", tenant " + c.Tenant }

// Removal is what RemoveSlot has done.
type Removal struct {
	// Existed is false if there was no slot. FreedBytes is the WAL that the slot held.
	Existed    bool
	FreedBytes int64
	// PublicationLeft says what to run, if the role may not drop the publication. It holds no WAL.
	PublicationLeft error
}

// RemoveSlot drops the replication slot and the publication. It refuses a slot that is being read.
func RemoveSlot(ctx context.Context, config *Config) (Removal, error) {
	conn, err := config.Database.Connect(ctx)
	if err != nil {
		return Removal{}, err
	}
	db := &database{conn: conn}
	defer db.close()
	s, err := db.slot(ctx, config.Slot)
	switch {
	case err != nil:
		return Removal{}, err
	case s.reader != 0:
		return Removal{}, errors.Join(fmt.Errorf("the replication slot %s is being read", config.Slot), source.ErrRunning)
	case s.exists:
		if err := db.dropSlot(ctx, config.Slot); err != nil {
			return Removal{}, err
		}
	}
	removal := Removal{Existed: s.exists, FreedBytes: s.heldBytes}
	if err := db.exec(ctx, "DROP PUBLICATION IF EXISTS "+config.Slot); err != nil {
		removal.PublicationLeft = fmt.Errorf("the publication holds no WAL, and was left (%w); to remove it, run as its owner: DROP PUBLICATION %s", err, config.Slot)
	}
	return removal, nil
}
