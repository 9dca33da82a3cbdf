package relay

import (
	"context"
	"fmt"
	"strings"
	"time"
	"unicode"

	"github.com/jackc/pgx/v5"

	"github.com/ledgerhook/ledgerhook/internal/events/source"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

// createdMicros is a row's created_at as a mark has it. A time that is out of range must not stop the relay.
const createdMicros = `(CASE WHEN created_at BETWEEN '1970-01-01Z' AND '9999-01-01Z' THEN extract(epoch FROM created_at) * 1000000 ELSE 0 END)::bigint`

// preferIndex makes the rest of a transaction find rows by the primary key. An outbox's statistics
// are mostly those of an empty table, so the planner would scan and sort a backlog for each batch.
// JIT is turned off because a table without that key would otherwise seem costly enough for it.
const preferIndex = `set_config('enable_seqscan', 'off', true), set_config('enable_sort', 'off', true), set_config('jit', 'off', true)`

// A table is the outbox table, and the SQL that is run on it.
type table struct {
	conn *pgx.Conn
	// name is safe to write in SQL.
	name string
}

// check tries each statement on no rows, so that a fault shows at the start.
func (t *table) check(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, source.QueryTimeout)
	defer cancel()
	err := t.locked(ctx, func() error {
		if _, _, err := t.read(ctx, 0); err != nil {
			return err
		}
		if err := t.refuse(ctx, nil, nil); err != nil {
			return err
		}
		_, err := t.remove(ctx, nil)
		return err
	})
	switch {
	case source.HasCode(err, source.UndefinedTable):
		return fmt.Errorf("there is no table %s; create it with the SQL that `ledgerhook outbox schema` prints, or set LEDGERHOOK_OUTBOX_TABLE", t.name)
	case source.HasCode(err, source.UndefinedColumn):
		return fmt.Errorf("%w; the table needs the columns that `ledgerhook outbox schema` prints", err)
	case source.HasCode(err, source.NoPrivilege):
		return fmt.Errorf("%w; run: GRANT SELECT, UPDATE, DELETE ON %s TO %s; the role also needs USAGE on the table's schema", err, t.name, source.Role(t.conn))
	default:
		return err
	}
}

// locked runs a transaction that no other relay of the table runs at the same time,
// not even one that has just lost its lease.
func (t *table) locked(ctx context.Context, work func() error) error {
	return pgx.BeginTxFunc(ctx, t.conn, pgx.TxOptions{IsoLevel: pgx.ReadCommitted}, func(tx pgx.Tx) error {
		// A deletion that a crash of PostgreSQL undid would be an event sent twice. The
		// timeout frees the lock of a relay that hangs. A database in SQL_ASCII can hold any
		// bytes, and would fail the whole read if it had to send one such row as UTF-8.
		const lockSpace = 0x4c48
		_, err := tx.Exec(ctx, `SELECT `+preferIndex+`, set_config('idle_in_transaction_session_timeout', '30s', true),
			set_config('synchronous_commit', replace(current_setting('synchronous_commit'), 'off', 'local'), true),
			set_config('client_encoding', CASE current_setting('server_encoding') WHEN 'SQL_ASCII' THEN 'SQL_ASCII' ELSE 'UTF8' END, true),
			pg_advisory_xact_lock($1::int, $2::regclass::oid::int)`, lockSpace, t.name)
		if err != nil {
			return fmt.Errorf("lock %s: %w", t.name, err)
		}
		return work()
	})
}

// read returns up to limit of the oldest rows, within source.MaxBatchBytes. It
// reports whether it had to leave some out for their size.
func (t *table) read(ctx context.Context, limit int) (rows []row, cut bool, err error) {
	text := func(column string) string { return fmt.Sprintf("coalesce(left(%s::text, %d), '')", column, maxText) }
	result, _ := t.conn.Query(ctx, fmt.Sprintf(`SELECT id, %s, %s, %s, %s, %s, %s, %s, coalesce(octet_length(data::text), 0),
		CASE WHEN octet_length(data::text) <= %d THEN data::text END FROM %s WHERE error IS NULL ORDER BY id LIMIT $1`,
		createdMicros, text("type"), text("tenant"), text("event_id"), text("subject"), text("source"), text("attributes"), event.MaxSize, t.name), limit)
	defer result.Close()
	for size := 0; result.Next(); {
		if size >= source.MaxBatchBytes {
			cut = true
			break
		}
		var r row
		if result.Scan(&r.ID, &r.Created, &r.eventType, &r.tenant, &r.eventID, &r.subject, &r.source, &r.attributes, &r.dataSize, &r.data) != nil {
			break
		}
		rows, size = append(rows, r), size+r.size()
	}
	result.Close()
	if err := result.Err(); err != nil {
		return nil, false, fmt.Errorf("read %s: %w", t.name, err)
	}
	return rows, cut, nil
}

// remove deletes rows that are in the log, and returns how many of them it found.
func (t *table) remove(ctx context.Context, marks []mark) (int, error) {
	ids, times := make([]int64, len(marks)), make([]int64, len(marks))
	for i, m := range marks {
		ids[i], times[i] = m.ID, m.Created
	}
	result, err := t.conn.Exec(ctx, fmt.Sprintf(`DELETE FROM %s WHERE id = ANY($1::bigint[]) AND (id, %s) IN (SELECT * FROM unnest($1::bigint[], $2::bigint[]))`,
		t.name, createdMicros), ids, times)
	if err != nil {
		return 0, fmt.Errorf("delete from %s: %w", t.name, err)
	}
	return int(result.RowsAffected()), nil
}

// refuse writes into each row why it is not relayed.
func (t *table) refuse(ctx context.Context, ids []int64, reasons []string) error {
	if t.conn.PgConn().ParameterStatus("server_encoding") != "UTF8" {
		// A reason can quote a character that the database cannot store.
		for i, reason := range reasons {
			reasons[i] = strings.Map(toASCII, reason)
		}
	}
	_, err := t.conn.Exec(ctx, fmt.Sprintf(`UPDATE %s SET error = bad.reason FROM unnest($1::bigint[], $2::text[]) AS bad(row_id, reason) WHERE id = bad.row_id`,
		t.name), ids, reasons)
	if err != nil {
		return fmt.Errorf("mark the bad rows of %s: %w", t.name, err)
	}
	return nil
}

func toASCII(r rune) rune {
	if r > unicode.MaxASCII {
		return '?'
	}
	return r
}

// oldestWaiting returns the age of the next row to relay, and false if there is none.
func (t *table) oldestWaiting(ctx context.Context) (age time.Duration, found bool, err error) {
	var micros *int64
	var batch pgx.Batch // a batch is one transaction
	batch.Queue("SELECT " + preferIndex)
	batch.Queue(fmt.Sprintf(`SELECT (SELECT (extract(epoch FROM now()) * 1000000)::bigint - %s FROM %s WHERE error IS NULL ORDER BY id LIMIT 1)`,
		createdMicros, t.name)).QueryRow(func(row pgx.Row) error { return row.Scan(&micros) })
	if err := t.conn.SendBatch(ctx, &batch).Close(); err != nil {
		return 0, false, fmt.Errorf("read %s: %w", t.name, err)
	}
	if micros == nil {
		return 0, false, nil
	}
	return time.Duration(max(*micros, 0)) * time.Microsecond, true, nil
}

func (t *table) countBad(ctx context.Context) (n int64, err error) {
	if err := t.conn.QueryRow(ctx, "SELECT count(*) FROM "+t.name+" WHERE error IS NOT NULL").Scan(&n); err != nil {
		return 0, fmt.Errorf("count the bad rows of %s: %w", t.name, err)
	}
	return n, nil
}
