package blnkdb

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/RoaringBitmap/roaring/v2/roaring64"
	"github.com/jackc/pgx/v5"

	"github.com/ledgerhook/ledgerhook/internal/events/source"
)

// scanTimeout bounds a query that may read a whole table.
const scanTimeout = 6 * time.Hour

// A database is an ordinary connection to Blnk's, and the queries on its tables.
type database struct {
	conn *pgx.Conn
	// balanceColumns lists those that balance.updated needs. It leaves out meta_data, which can be large.
	balanceColumns string
}

// openDatabase connects, and checks the tables. The caller closes the result.
func openDatabase(ctx context.Context, url source.Database) (*database, error) {
	conn, err := url.Connect(ctx)
	if err != nil {
		return nil, err
	}
	db := &database{conn: conn}
	if err := db.checkLayout(ctx); err != nil {
		db.close()
		return nil, err
	}
	return db, nil
}

func (db *database) close() { source.Close(db.conn) }

// queryRow runs a quick query with one row of results. The error names what was being done.
func (db *database) queryRow(ctx context.Context, doing, query string, args []any, results ...any) error {
	ctx, cancel := context.WithTimeout(ctx, source.QueryTimeout)
	defer cancel()
	if err := db.conn.QueryRow(ctx, query, args...).Scan(results...); err != nil {
		return fmt.Errorf("%s: %w", doing, err)
	}
	return nil
}

// walEnd returns how far the WAL has been written, and how far the slot can read it by now.
func (db *database) walEnd(ctx context.Context) (inserted, flushed lsn, err error) {
	err = db.queryRow(ctx, "read the position of the WAL", "SELECT pg_current_wal_insert_lsn()::text, pg_current_wal_flush_lsn()::text", nil, &inserted, &flushed)
	return inserted, flushed, err
}

// selectRows yields the rows of a query one at a time, however many there are, each with its
// size. The connection can do nothing else meanwhile, and is of no use after an early exit.
func selectRows[T any, Row interface {
	*T
	row
}](ctx context.Context, db *database, query string, args ...any) iter.Seq2[sized[Row], error] {
	return func(yield func(sized[Row], error) bool) {
		ctx, cancel := context.WithTimeout(ctx, scanTimeout)
		defer cancel()
		rows, _ := db.conn.Query(ctx, query, args...)
		for rows.Next() {
			next := sized[Row]{row: new(T), size: rowOverhead}
			for i, text := range rows.RawValues() {
				next.size += setColumn(next.row, rows.FieldDescriptions()[i].Name, text)
			}
			if !yield(next, nil) {
				cancel() // or Close would read all the other rows first
				rows.Close()
				return
			}
		}
		if err := rows.Err(); err != nil {
			yield(sized[Row]{}, fmt.Errorf("read Blnk's tables: %w", err))
		}
	}
}

// sized is a row with the bytes that it takes in memory.
type sized[Row any] struct {
	row  Row
	size int
}

// balancesAfter returns up to limit balances whose id is above the given one, without their meta_data.
func (db *database) balancesAfter(ctx context.Context, id int64, limit int) ([]*balanceRow, error) {
	return db.balances(ctx, "id > $1::bigint ORDER BY id LIMIT $2", id, limit)
}

func (db *database) balances(ctx context.Context, condition string, args ...any) (rows []*balanceRow, err error) {
	ctx, cancel := context.WithTimeout(ctx, source.QueryTimeout)
	defer cancel()
	for next, err := range selectRows[balanceRow](ctx, db, "SELECT "+db.balanceColumns+" FROM "+balancesTable+" WHERE "+condition, args...) {
		if err != nil {
			return nil, err
		}
		rows = append(rows, next.row)
	}
	return rows, nil
}

// presentRows returns the ids that a table has now. It looks for gaps only among the
// newest rows, since an older one's transaction cannot still be open.
func (db *database) presentRows(ctx context.Context, table string) (rowSet, error) {
	const newest = 100_000
	ctx, cancel := context.WithTimeout(ctx, source.QueryTimeout)
	defer cancel()
	rows, _ := db.conn.Query(ctx, "SELECT id::bigint FROM (SELECT id FROM "+table+" ORDER BY id DESC LIMIT $1) newest ORDER BY id", newest)
	ids, err := pgx.CollectRows(rows, pgx.RowTo[int64])
	if err != nil {
		return rowSet{}, fmt.Errorf("read the ids of %s: %w", table, err)
	}
	var set rowSet
	if len(ids) == newest {
		set.Floor, set.Max = ids[0]-1, ids[0]-1
	}
	for _, id := range ids {
		set.add(id)
	}
	return set, nil
}

// fingerprintOf returns the fingerprint of the transaction with a row id, or 0 if there is none.
func (db *database) fingerprintOf(ctx context.Context, id int64) (uint32, error) {
	var transactionID string
	err := db.queryRow(ctx, "read the newest transaction", "SELECT coalesce(transaction_id, '') FROM "+transactionsTable+" WHERE id = $1::bigint", []any{id}, &transactionID)
	if errors.Is(err, pgx.ErrNoRows) {
		return 0, nil
	}
	return fingerprint(transactionID), err
}

// beginSnapshot makes all queries see one state of the database, until endSnapshot. It
// returns a position of the WAL that is not before any commit of that state.
func (db *database) beginSnapshot(ctx context.Context) (lsn, error) {
	if err := db.exec(ctx, "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL statement_timeout = 0; SET LOCAL idle_in_transaction_session_timeout = '1h'"); err != nil {
		return 0, fmt.Errorf("begin a snapshot: %w", err)
	}
	// A standby has no position of its own, and can be compared all the same.
	var end lsn
	err := db.queryRow(ctx, "begin a snapshot",
		"SELECT (CASE WHEN pg_is_in_recovery() THEN pg_last_wal_replay_lsn() ELSE pg_current_wal_insert_lsn() END)::text", nil, &end)
	return end, err
}

func (db *database) endSnapshot(ctx context.Context) error {
	if err := db.exec(ctx, "ROLLBACK"); err != nil {
		return fmt.Errorf("end a snapshot: %w", err)
	}
	return nil
}

// exec runs statements that have no arguments and no results.
func (db *database) exec(ctx context.Context, statements string) error {
	ctx, cancel := context.WithTimeout(ctx, source.QueryTimeout)
	defer cancel()
	return db.conn.PgConn().Exec(ctx, statements).Close()
}

// eachTransaction passes on the transactions with the row ids, in their order.
func (db *database) eachTransaction(ctx context.Context, ids *roaring64.Bitmap, take func(change) error) error {
	for rest := ids.Iterator(); rest.HasNext(); {
		var some []uint64
		for rest.HasNext() && len(some) < source.MaxBatch {
			some = append(some, rest.Next())
		}
		for next, err := range selectRows[transactionRow](ctx, db, "SELECT * FROM "+transactionsTable+" WHERE id = ANY($1::bigint[]) ORDER BY id", some) {
			if err == nil {
				err = take(change{transaction: next.row, size: next.size})
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}
