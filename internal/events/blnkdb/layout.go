package blnkdb

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/events/source"
)

const (
	transactionsTable = "blnk.transactions"
	balancesTable     = "blnk.balances"
	bothTables        = transactionsTable + ", " + balancesTable
)

// A layoutError says that a table is not as any known version of Blnk has it.
type layoutError struct{ table, problem string }

func (e *layoutError) Error() string {
	return fmt.Sprintf("the layout of %s is not one that Ledgerhook knows: %s. It reads the tables of Blnk 0.13 to 0.15; "+
		"run `blnk migrate up`, or upgrade Ledgerhook if Blnk is newer", e.table, e.problem)
}

// wholeColumns must hold whole numbers, exactly. textColumns are the others that an event cannot do without.
func wholeColumns(table string) []string {
	if table == balancesTable {
		return append(balance.FieldNames(), "id", "version")
	}
	return []string{"id", "precise_amount", "precision"}
}

func textColumns(table string) []string {
	if table == balancesTable {
		return []string{"balance_id", "currency"}
	}
	return []string{"transaction_id", "source", "destination", "status", "amount", "currency", "created_at"}
}

// checkColumns returns a *layoutError if a column that is needed is not among the names.
func checkColumns(table string, names []string) error {
	missing := slices.DeleteFunc(slices.Concat(wholeColumns(table), textColumns(table)), func(name string) bool { return slices.Contains(names, name) })
	if len(missing) > 0 {
		return &layoutError{table: table, problem: "it has no column " + strings.Join(missing, ", ")}
	}
	return nil
}

// checkLayout makes sure that both tables are as expected, and can be read.
func (db *database) checkLayout(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, source.QueryTimeout)
	defer cancel()
	for _, table := range []string{transactionsTable, balancesTable} {
		type column struct{ Name, Type string }
		rows, _ := db.conn.Query(ctx, `SELECT a.attname::text, a.atttypid::regtype::text FROM pg_attribute a
			JOIN pg_class c ON c.oid = a.attrelid JOIN pg_namespace n ON n.oid = c.relnamespace
			WHERE n.nspname || '.' || c.relname = $1 AND a.attnum > 0 AND NOT a.attisdropped`, table)
		columns, err := pgx.CollectRows(rows, pgx.RowToStructByPos[column])
		if err != nil {
			return fmt.Errorf("read the columns of %s: %w", table, err)
		}
		if len(columns) == 0 {
			return fmt.Errorf("the database %s has no table %s; set LEDGERHOOK_BLNK_DATABASE_URL to Blnk's database, or run `blnk migrate up`",
				db.conn.Config().Database, table)
		}
		var names []string
		for _, c := range columns {
			names = append(names, c.Name)
			if slices.Contains(wholeColumns(table), c.Name) && !slices.Contains([]string{"integer", "bigint", "numeric"}, c.Type) {
				return &layoutError{table: table, problem: fmt.Sprintf("its column %s has the type %s, and not a whole number's", c.Name, c.Type)}
			}
		}
		if err := checkColumns(table, names); err != nil {
			return err
		}
		if table == balancesTable {
			db.balanceColumns = strings.Join(slices.DeleteFunc(names, func(name string) bool {
				return name == "meta_data" || (name != "id" && new(balanceRow).column(name) == nil)
			}), ", ")
		}
		if _, err := db.conn.Exec(ctx, "SELECT * FROM "+table+" LIMIT 0"); source.HasCode(err, source.NoPrivilege) {
			return fmt.Errorf("%w; run: GRANT USAGE ON SCHEMA blnk TO %s; GRANT SELECT ON %s TO %[2]s", err, source.Role(db.conn), bothTables)
		} else if err != nil {
			return fmt.Errorf("read %s: %w", table, err)
		}
	}
	return nil
}
