// Package outbox adds events to a PostgreSQL table, in the same transaction as the changes that they describe.
// Ledgerhook's ledger-source service relays the table to the log.
//
// An event is delivered if its transaction commits, and never if it rolls back.
// Create the table with Schema, or with `ledgerhook outbox schema`.
package outbox

import (
	"context"
	"database/sql"
	"encoding/json"
	"fmt"
	"maps"
	"regexp"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/ledgerhook/ledgerhook/pkg/event"
)

// DefaultTable is the table that Ledgerhook relays unless LEDGERHOOK_OUTBOX_TABLE names another.
const DefaultTable = "ledgerhook_outbox"

// A Table is an outbox table, and the tenant whose events go into it. Its zero
// value is DefaultTable and event.DefaultTenant.
type Table struct {
	// Name may have a schema in front, as in "billing.events". Like an unquoted name
	// in SQL it is folded to lower case, unless it is written in double quotes.
	Name   string
	Tenant string
}

// SQLTx is a transaction of database/sql, such as *sql.Tx.
type SQLTx interface {
	ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
}

// PgxTx is a transaction of pgx, such as pgx.Tx.
type PgxTx interface {
	Exec(ctx context.Context, query string, args ...any) (pgconn.CommandTag, error)
}

// Add inserts the event within a transaction of database/sql. An event that
// Ledgerhook would refuse gives an *event.FieldError, and nothing is inserted.
//
// Events are relayed in the order of their insertion. To keep one account's events in
// the order of their commits, add each after locking or updating the account's row.
func (t Table) Add(ctx context.Context, tx SQLTx, e event.Event) error {
	return t.insert(e, func(query string, args []any) error {
		_, err := tx.ExecContext(ctx, query, args...)
		return err
	})
}

// AddPgx is Add for a transaction of pgx.
func (t Table) AddPgx(ctx context.Context, tx PgxTx, e event.Event) error {
	return t.insert(e, func(query string, args []any) error {
		_, err := tx.Exec(ctx, query, args...)
		return err
	})
}

func (t Table) insert(e event.Event, exec func(query string, args []any) error) error {
	name, err := t.Identifier()
	if err != nil {
		return err
	}
	if t.Tenant == event.SystemTenant {
		return &event.FieldError{Field: "tenant", Err: fmt.Errorf("%q is reserved for Ledgerhook's own events", t.Tenant)}
	}
	if t.Tenant != "" {
		if err := event.ValidateTenant(t.Tenant); err != nil {
			return err
		}
	}
	if err := e.Validate(); err != nil {
		return err
	}
	attributes, err := otherAttributes(e)
	if err != nil {
		return err
	}
	data := "null"
	if len(e.Data) > 0 {
		data = string(e.Data)
	}
	// The JSON values are passed as text, so that no driver decodes and serializes them again.
	query := "INSERT INTO " + name + ` (type, data, tenant, event_id, subject, source, attributes)
		VALUES ($1, $2::text::json, NULLIF($3, ''), $4, NULLIF($5, ''), $6, $7::text::json)`
	if err := exec(query, []any{e.Type, data, t.Tenant, e.ID, e.Subject, e.Source, attributes}); err != nil {
		return fmt.Errorf("add an event to %s: %w", name, err)
	}
	return nil
}

// otherAttributes returns the attributes that have no column, as a JSON object.
func otherAttributes(e event.Event) (string, error) {
	attributes := map[string]json.RawMessage{}
	maps.Copy(attributes, e.Extensions)
	texts := map[string]string{"dataschema": e.DataSchema, "datacontenttype": e.DataContentType}
	if !e.Time.IsZero() {
		texts["time"] = e.Time.Format(time.RFC3339Nano)
	}
	for name, text := range texts {
		if text != "" {
			attributes[name], _ = json.Marshal(text) // a string always encodes
		}
	}
	object, err := json.Marshal(attributes)
	if err != nil {
		return "", fmt.Errorf("encode the attributes: %w", err)
	}
	return string(object), nil
}

const namePart = `(?:[A-Za-z_][A-Za-z0-9_]{0,62}|"[^"\x00]{1,63}")`

var (
	tableName = regexp.MustCompile(`^(?:` + namePart + `\.)?` + namePart + `$`)
	onePart   = regexp.MustCompile(namePart)
)

// Identifier returns the table's name as it is safe to write in SQL, or an error if it is not a name.
func (t Table) Identifier() (string, error) {
	switch {
	case t.Name == "":
		return DefaultTable, nil
	case !tableName.MatchString(t.Name):
		return "", fmt.Errorf("%.140q is not a table's name such as %s or billing.events", t.Name, DefaultTable)
	}
	return onePart.ReplaceAllStringFunc(t.Name, func(part string) string {
		if part[0] == '"' {
			return part
		}
		return `"` + strings.ToLower(part) + `"`
	}), nil
}

// Schema returns the SQL that creates the table.
func (t Table) Schema() (string, error) {
	name, err := t.Identifier()
	if err != nil {
		return "", err
	}
	return `CREATE TABLE IF NOT EXISTS ` + name + ` (
    id         bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    type       text NOT NULL,  -- such as payout.new
    data       json NOT NULL,  -- not jsonb, which would reorder the keys
    tenant     text,           -- NULL is the tenant "default"
    event_id   text,           -- NULL gives the event an id of its own
    subject    text,
    source     text,           -- NULL is "ledgerhook"
    attributes json,           -- further CloudEvents attributes, such as time and traceparent
    created_at timestamptz NOT NULL DEFAULT clock_timestamp(),
    error      text            -- why Ledgerhook left the row; set it to NULL once the row is fixed
);
`, nil
}
