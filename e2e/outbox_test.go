package e2e

import (
	"database/sql"
	"strconv"
	"strings"
	"testing"
	"time"

	_ "github.com/jackc/pgx/v5/stdlib"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/events/source"
	"github.com/ledgerhook/ledgerhook/internal/tools/scratchdb"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/pkg/outbox"
)

// serveOutbox starts a server with default settings, creates the table as a user would, and relays it.
func serveOutbox(t *testing.T, settings env) (*app, *testbed.Postgres) {
	t.Helper()
	pg := testbed.StartPostgres(t)
	a := newApp(t, settings)
	a.env["OUTBOX_DATABASE_URL"] = pg.URL
	pg.Exec("CREATE SCHEMA billing; %s", a.run("", "outbox", "schema").stdout)
	return a.start(), pg
}

func (a *app) loggedData(types string) (data []string) {
	a.t.Helper()
	for _, entry := range a.logged(types) {
		data = append(data, string(entry.Event.Data))
	}
	return data
}

func TestTheOutboxRelaysASlowTransactionsRowAndKeepsDataAsItIs(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, nil)
	a, pg := serveOutbox(t, env{"WEBHOOK_URL": receiver.URL})
	const data = `{"z":1,"amount":12345678901234567890.10,"a":"é"}`
	slow := pg.Connect()
	_, err := slow.Exec(t.Context(), "BEGIN; INSERT INTO ledgerhook_outbox (type, data) VALUES ('payout.new', '"+data+"')")
	require.NoError(t, err)
	pg.Exec(`INSERT INTO ledgerhook_outbox (type, data, tenant, event_id, subject) VALUES ('payout.new', '"quick"', 'acme', 'po_1', 'acc_1')`)
	receiver.WaitFor("quick")
	_, err = slow.Exec(t.Context(), "COMMIT")
	require.NoError(t, err)
	receiver.WaitFor("12345678901234567890.10")

	assert.Equal(t, []string{`"quick"`, data}, a.loggedData("payout.new"))
	quick := a.logged("payout.new")[0]
	assert.Equal(t, []string{"acme", "po_1", "acc_1"}, []string{quick.Tenant, quick.Event.ID, quick.Event.Subject})
	a.waitUntilRead()
	assert.Empty(t, pg.Query("SELECT id FROM ledgerhook_outbox"))
}

func TestABadRowOfTheOutboxIsReportedAndBlocksNothing(t *testing.T) {
	t.Parallel()
	a, pg := serveOutbox(t, nil)
	pg.Exec(`INSERT INTO ledgerhook_outbox (type, data, tenant, event_id, attributes) VALUES
		('a.b', '1', NULL, 'same', NULL), ('a.b', '1', NULL, 'same', NULL), ('a.b', '"other"', NULL, 'same', NULL),
		('not a type', '2', NULL, NULL, NULL), ('a.*', '2', NULL, NULL, NULL), ('a.b', '2', 'system', NULL, NULL), ('a.b', '2', 'a.b', NULL, NULL),
		('a.b', to_json(repeat('x', 3000000)), NULL, NULL, NULL), ('a.b', '2', NULL, E'line\nbreak', NULL), ('a.b', '2', NULL, NULL, '[]'),
		('a.b', '3', NULL, NULL, NULL)`)
	status := a.waitForSource("count the bad rows", func(s source.Status) bool { return s.BadRows == 8 })
	assert.Equal(t, source.Running, status.State)
	assert.Equal(t, []string{"1", "3"}, a.loggedData(">"))
	assert.Equal(t, strings.Fields("event_id type type tenant tenant data event_id attributes"),
		pg.Query("SELECT substring(error FROM '^[a-z_]+') FROM ledgerhook_outbox ORDER BY id"), "each reason names its column")
	assert.Contains(t, a.run("", "status").stdout, "rows that are not valid events: 8")
	assert.InDelta(t, 8, a.metric(`ledgerhook_source_bad_rows{source="outbox"}`), 0)
	a.waitForLog("is not a valid event")

	pg.Exec("UPDATE ledgerhook_outbox SET type = 'a.b', error = NULL WHERE type = 'not a type'")
	a.waitForSource("take the fixed row", func(s source.Status) bool { return s.BadRows == 7 })
	assert.Equal(t, []string{"1", "3", "2"}, a.loggedData(">"))
}

func TestAnEventAddedFromGoIsSentOnlyIfItsTransactionCommits(t *testing.T) {
	t.Parallel()
	a, pg := serveOutbox(t, env{"OUTBOX_TABLE": "billing.Events"})
	ctx, table := t.Context(), outbox.Table{Name: "billing.Events", Tenant: "acme"}
	payout := func(id string) event.Event {
		return event.Event{
			Source: "billing", ID: id, Type: "payout.new", Subject: "acc_1", Time: time.Date(2026, 1, 2, 3, 4, 5, 6, time.UTC),
			Data: []byte(`{"z":"<&>","units":123456789012345678901}`),
		}
	}
	db, err := sql.Open("pgx", pg.URL)
	require.NoError(t, err)
	defer db.Close()
	for id, end := range map[string]func(*sql.Tx) error{"rolled back": (*sql.Tx).Rollback, "sql": (*sql.Tx).Commit} {
		tx, err := db.BeginTx(ctx, nil)
		require.NoError(t, err)
		require.NoError(t, table.Add(ctx, tx, payout(id)))
		require.NoError(t, end(tx))
	}
	tx, err := pg.Connect().Begin(ctx)
	require.NoError(t, err)
	require.ErrorAs(t, table.AddPgx(ctx, tx, event.Event{Source: "billing", ID: "bad", Type: "no type"}), new(*event.FieldError))
	require.NoError(t, table.AddPgx(ctx, tx, payout("pgx")), "a refused event leaves the transaction usable")
	require.NoError(t, tx.Commit(ctx))

	a.waitUntilRead()
	entries := a.logged(">")
	require.Len(t, entries, 2)
	for i, id := range []string{"sql", "pgx"} {
		assert.Equal(t, "acme", entries[i].Tenant)
		assert.Equal(t, payout(id).WebhookID("acme"), entries[i].WebhookID, "as if it had been published directly")
		assert.Equal(t, string(payout(id).Data), string(entries[i].Event.Data))
		assert.Equal(t, payout(id).Time, entries[i].Event.Time)
	}
}

func TestAnOutboxThatCannotBeRelayedSaysWhatToRun(t *testing.T) {
	t.Parallel()
	pg := testbed.StartPostgres(t)
	pg.Exec("CREATE ROLE relay LOGIN PASSWORD '%s'", scratchdb.Password)
	a := newApp(t, env{"OUTBOX_DATABASE_URL": pg.Server.URL("relay", "postgres")}).launch()
	says := func(text string) string {
		return a.waitForSource("say "+text, func(s source.Status) bool { return strings.Contains(s.Error, text) }).Error
	}
	says("ledgerhook outbox schema")
	pg.Exec(`%s INSERT INTO ledgerhook_outbox (type, data) VALUES ('a.b', '1'); GRANT SELECT ON ledgerhook_outbox TO relay`, a.run("", "outbox", "schema").stdout)
	_, grant, _ := strings.Cut(says("GRANT"), "run: ")
	assert.Empty(t, a.logged(">"), "a row that could not be deleted is not published")
	pg.Exec("%s", grant[:strings.Index(grant, ";")+1])
	a.waitUntilRead()
	assert.Len(t, a.logged(">"), 1)

	// A source whose setting is removed is not forgotten until the operator says so.
	a.stop()
	delete(a.env, "OUTBOX_DATABASE_URL")
	assert.Contains(t, a.start().run("", "status").stdout, "no ledger-source service is relaying this table")
	require.Zero(t, a.run("", "outbox", "disconnect").code)
	assert.Empty(t, a.status().Sources[0].Problem())
}

func TestABacklogInTheOutboxIsNotScanned(t *testing.T) {
	t.Parallel()
	const rows = 10_000
	pg := testbed.StartPostgres(t, "autovacuum=off") // so that the planner has no statistics, as after a burst
	a := newApp(t, env{"OUTBOX_DATABASE_URL": pg.URL, "SYNC": "2m"})
	pg.Exec("%s INSERT INTO ledgerhook_outbox (type, data) SELECT 'a.b', '1' FROM generate_series(1, %d)", a.run("", "outbox", "schema").stdout, rows)
	a.start().waitUntilRead()
	a.stop()
	statistic := func(name string) int {
		n, err := strconv.Atoi(pg.Query("SELECT %s FROM pg_stat_user_tables", name)[0])
		require.NoError(t, err)
		return n
	}
	testbed.Eventually(t, "the relay's statistics", func() bool { return statistic("n_tup_del") == rows })
	// Counting the bad rows scans what is left after a batch, which is at most 4.5 times the rows in all.
	assert.Less(t, statistic("seq_tup_read"), 5*rows)
}

func TestABadRowBlocksNothingInADatabaseThatIsNotInUTF8(t *testing.T) {
	t.Parallel()
	for encoding, bad := range map[string]string{
		"SQL_ASCII": `convert_from('\x22e922', 'SQL_ASCII')::json, NULL`,
		"LATIN1":    `'1', '{"time":"\u20ac"}'`,
	} {
		t.Run(encoding, func(t *testing.T) {
			t.Parallel()
			pg := testbed.StartPostgres(t)
			pg.Exec("CREATE DATABASE ledger ENCODING '%s' TEMPLATE template0", encoding)
			pg.URL = pg.Server.URL("postgres", "ledger")
			a := newApp(t, env{"OUTBOX_DATABASE_URL": pg.URL})
			pg.URL += "&client_encoding=UTF8"
			pg.Exec(`%s INSERT INTO ledgerhook_outbox (type, data, attributes) VALUES ('a.b', %s), ('a.b', '"é"', NULL)`, a.run("", "outbox", "schema").stdout, bad)
			a.launch().waitForSource("count the bad row", func(s source.Status) bool { return s.BadRows == 1 })
			assert.Equal(t, []string{`"é"`}, a.loggedData(">"))
		})
	}
}
