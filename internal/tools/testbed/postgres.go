package testbed

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/tools/scratchdb"
)

// A Postgres is a PostgreSQL server of one test's own.
type Postgres struct {
	Server *scratchdb.Server
	// URL is the superuser's, for the database postgres.
	URL string

	tb   testing.TB
	port int
}

// StartPostgres returns a running server with settings such as "wal_level=logical". It does not sync its files.
func StartPostgres(tb testing.TB, settings ...string) *Postgres {
	tb.Helper()
	address := Address(tb)
	server, err := scratchdb.New(tb.Context(), address, append([]string{"fsync=off", "shared_buffers=16MB"}, settings...)...)
	if errors.Is(err, scratchdb.ErrNotInstalled) {
		Missing(tb, "PostgreSQL")
	}
	require.NoError(tb, err)
	tb.Cleanup(func() { require.NoError(tb, server.Remove()) })
	p := &Postgres{Server: server, URL: server.URL("postgres", "postgres"), tb: tb, port: portOf(address)}
	p.Start()
	return p
}

// StartBlnkDatabase returns a running server that allows logical replication, with Blnk's tables and no rows.
func StartBlnkDatabase(tb testing.TB, settings ...string) *Postgres {
	tb.Helper()
	p := StartPostgres(tb, append([]string{"wal_level=logical"}, settings...)...)
	p.Exec(scratchdb.BlnkTables)
	return p
}

// Start starts the server again after Server.Crash.
func (p *Postgres) Start() {
	p.tb.Helper()
	awaitRelease(p.tb, p.port)
	require.NoError(p.tb, p.Server.Start(p.tb.Context()))
}

// Connect returns a connection of the superuser, which is closed when the test ends.
func (p *Postgres) Connect() *pgx.Conn {
	p.tb.Helper()
	conn, err := pgx.Connect(p.tb.Context(), p.URL)
	require.NoError(p.tb, err)
	p.tb.Cleanup(func() { _ = conn.Close(context.Background()) })
	return conn
}

// Exec runs statements, which are one transaction unless they say otherwise. The format is that of fmt.
func (p *Postgres) Exec(format string, args ...any) {
	p.tb.Helper()
	p.Query(format, args...)
}

// Query is Exec that returns the first column of the last statement's rows.
func (p *Postgres) Query(format string, args ...any) (values []string) {
	p.tb.Helper()
	if len(args) > 0 {
		format = fmt.Sprintf(format, args...)
	}
	conn, err := pgx.Connect(p.tb.Context(), p.URL)
	require.NoError(p.tb, err)
	defer conn.Close(p.tb.Context())
	results, err := conn.PgConn().Exec(p.tb.Context(), format).ReadAll()
	require.NoError(p.tb, err)
	for _, row := range results[len(results)-1].Rows {
		values = append(values, string(row[0]))
	}
	return values
}

// Play makes each of the recorded commits, in order.
func (p *Postgres) Play(commits [][]BlnkChange) {
	p.tb.Helper()
	var script strings.Builder
	for _, commit := range commits {
		script.WriteString("BEGIN;")
		for _, change := range commit {
			names := slices.Sorted(maps.Keys(change.Row))
			var values []string
			for _, name := range names {
				values = append(values, "'"+strings.ReplaceAll(change.Row[name], "'", "''")+"'")
			}
			statement := "INSERT INTO blnk.%s (%s) VALUES (%s);"
			if change.Op != "insert" {
				statement = "UPDATE blnk.%s SET (%s) = (%s) WHERE id = " + change.Row["id"] + ";"
			}
			fmt.Fprintf(&script, statement, change.Table, strings.Join(names, ", "), strings.Join(values, ", "))
		}
		script.WriteString("COMMIT;")
	}
	p.Exec("%s", script.String())
}
