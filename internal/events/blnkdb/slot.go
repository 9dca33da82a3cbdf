package blnkdb

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/ledgerhook/ledgerhook/internal/events/source"
)

// minVersion is the first PostgreSQL that says when it has given a slot up.
const minVersion = 130000

// checkServer makes sure that the server can decode its WAL for us.
func (db *database) checkServer(ctx context.Context) error {
	var version int
	var standby bool
	var walLevel string
	err := db.queryRow(ctx, "read the server's settings",
		"SELECT current_setting('server_version_num')::int, pg_is_in_recovery(), current_setting('wal_level')", nil, &version, &standby, &walLevel)
	switch {
	case err != nil:
		return err
	case version < minVersion:
		return fmt.Errorf("PostgreSQL is version %d, and following it needs 13 or later", version/10000)
	case standby:
		return errors.New("the server is a standby; set LEDGERHOOK_BLNK_DATABASE_URL to the primary")
	case walLevel != "logical":
		return fmt.Errorf("wal_level is %s, and must be logical; run: ALTER SYSTEM SET wal_level = logical; and then restart PostgreSQL", walLevel)
	default:
		return nil
	}
}

// ensurePublication creates the publication if there is none, and returns a text
// that changes whenever what it publishes of Blnk's tables may have.
func (db *database) ensurePublication(ctx context.Context, name string) (version string, err error) {
	if version, err = db.publication(ctx, name); !errors.Is(err, pgx.ErrNoRows) {
		return version, err
	}
	// PostgreSQL would refuse Blnk's own updates of a published table whose rows it cannot identify.
	var unidentified string
	err = db.queryRow(ctx, "read the tables' keys", `SELECT coalesce(min(oid::regclass::text), '') FROM pg_class c
		WHERE oid IN ($1::regclass, $2::regclass) AND relreplident <> 'f' AND NOT EXISTS (SELECT FROM pg_index
			WHERE indrelid = c.oid AND ((relreplident = 'd' AND indisprimary) OR (relreplident = 'i' AND indisreplident)))`,
		[]any{transactionsTable, balancesTable}, &unidentified)
	if err != nil {
		return "", err
	}
	if unidentified != "" {
		return "", fmt.Errorf("%s has no primary key, so publishing it would make Blnk's updates fail; run: ALTER TABLE %[1]s REPLICA IDENTITY FULL", unidentified)
	}
	if err := db.exec(ctx, createPublication(name)); err != nil {
		return "", fmt.Errorf("create the publication: %w; run as the owner of Blnk's tables: %s", err, createPublication(name))
	}
	return db.publication(ctx, name)
}

func createPublication(name string) string {
	return "CREATE PUBLICATION " + name + " FOR TABLE " + bothTables + " WITH (publish = 'insert, update', publish_via_partition_root = true)"
}

// publication is ensurePublication for one that should exist. Otherwise its error wraps pgx.ErrNoRows.
func (db *database) publication(ctx context.Context, name string) (version string, err error) {
	var complete bool
	// A row filter or a list of columns, which PostgreSQL has from version 15 on, would hide changes too.
	err = db.queryRow(ctx, "read the publication "+name, `SELECT concat_ws(' ', p.oid, p.xmin::text, string_agg(r.oid::text, ' ' ORDER BY r.oid)),
			p.pubinsert AND p.pubupdate AND count(to_jsonb(r)->>'prqual') + count(to_jsonb(r)->>'prattrs') = 0
			AND (SELECT count(*) FROM pg_publication_tables t WHERE t.pubname = $1 AND t.schemaname || '.' || t.tablename IN ($2::text, $3::text)) = 2
		FROM pg_publication p LEFT JOIN pg_publication_rel r ON r.prpubid = p.oid AND r.prrelid IN ($2::text::regclass, $3::text::regclass)
		WHERE p.pubname = $1 GROUP BY p.oid, p.xmin::text, p.pubinsert, p.pubupdate`,
		[]any{name, transactionsTable, balancesTable}, &version, &complete)
	if err == nil && !complete {
		err = fmt.Errorf("the publication %s leaves out some inserts or updates of %s; run as the owner of Blnk's tables: DROP PUBLICATION %[1]s; %[3]s",
			name, bothTables, createPublication(name))
	}
	return version, err
}

// A slot is the replication slot as the server describes it.
type slot struct {
	exists bool
	// usable is false if the server has given the slot up, or if it is of another kind than ours.
	usable    bool
	confirmed lsn
	// heldBytes is the WAL that the server keeps for it.
	heldBytes int64
	// reader is the process that is reading it, or 0. readerName is that one's application_name.
	reader     int
	readerName string
}

// slot returns an error if the name is taken in another database, since one server has one slot of a name.
func (db *database) slot(ctx context.Context, name string) (s slot, err error) {
	var owner string
	var ours bool
	err = db.queryRow(ctx, "read the replication slot", `SELECT coalesce(database::text, ''), database IS NOT DISTINCT FROM current_database(),
			coalesce(plugin = 'pgoutput' AND wal_status <> 'lost' AND to_jsonb(s)->>'invalidation_reason' IS NULL AND confirmed_flush_lsn IS NOT NULL, false),
			coalesce(confirmed_flush_lsn, '0/0')::text, coalesce(pg_current_wal_lsn() - restart_lsn, 0)::bigint, coalesce(active_pid, 0),
			coalesce((SELECT application_name FROM pg_stat_activity WHERE pid = active_pid), '')
		FROM pg_replication_slots s WHERE slot_name = $1`, []any{name}, &owner, &ours, &s.usable, &s.confirmed, &s.heldBytes, &s.reader, &s.readerName)
	switch {
	case errors.Is(err, pgx.ErrNoRows):
		return slot{}, nil
	case err != nil:
		return slot{}, err
	case !ours:
		return slot{}, fmt.Errorf("the server's replication slot %s is not this database's but that of %q; set LEDGERHOOK_BLNK_SLOT to another name", name, owner)
	}
	s.exists = true
	return s, nil
}

func (db *database) dropSlot(ctx context.Context, name string) error {
	if err := db.exec(ctx, "SELECT pg_drop_replication_slot('"+name+"')"); err != nil && !source.HasCode(err, source.UndefinedObject) {
		return db.explain(fmt.Errorf("drop the replication slot %s: %w", name, err))
	}
	return nil
}

// explain adds what to run to an error that came of using replication.
func (db *database) explain(err error) error {
	switch {
	case source.HasCode(err, source.NoPrivilege):
		return fmt.Errorf("%w; run: ALTER ROLE %s REPLICATION; or on Amazon RDS: GRANT rds_replication TO %[2]s", err, source.Role(db.conn))
	case source.HasCode(err, source.TooManySlots):
		return fmt.Errorf("%w; run: ALTER SYSTEM SET max_replication_slots = 20; and then restart PostgreSQL", err)
	default:
		return err
	}
}
