package e2e

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/events/source"
	"github.com/ledgerhook/ledgerhook/internal/tools/scratchdb"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

func TestADatabaseThatCannotBeFollowedSaysWhatToRun(t *testing.T) {
	t.Parallel()
	pg := testbed.StartPostgres(t)
	pg.Exec("CREATE ROLE reader LOGIN PASSWORD '%s'", scratchdb.Password)
	a := newApp(t, env{"BLNK_DATABASE_URL": pg.Server.URL("reader", "postgres"), "BLNK_SECRET": testbed.BlnkSecret}).launch()
	// follow waits for an error, and runs the statements that it suggests.
	follow := func(problem, before, after string) {
		t.Helper()
		status := a.waitForSource("say "+problem, func(s source.Status) bool { return strings.Contains(s.Error, problem) })
		assert.Equal(t, source.Failing, status.State)
		assert.Equal(t, http.StatusServiceUnavailable, a.probe("/readyz").status)
		if before != "" {
			_, statements, _ := strings.Cut(status.Error, before)
			statements, _, _ = strings.Cut(statements, after)
			pg.Exec("%s", statements)
		}
	}
	follow("has no table blnk.transactions", "", "")
	a.waitForLog("has no table blnk.transactions")
	assert.Zero(t, a.metric(`ledgerhook_source_up{source="blnk"}`))
	require.NotContains(t, a.fromBlnk(webhookOfPayment(0), testbed.BlnkSecret, time.Now()).body, "from_database")
	assert.Equal(t, []string{"txn_0"}, a.loggedTransactions(), "until the database is followed, a webhook is the only copy")

	pg.Exec("%s; ALTER TABLE blnk.transactions RENAME precise_amount TO units", scratchdb.BlnkTables)
	follow("it has no column precise_amount", "", "")
	pg.Exec("ALTER TABLE blnk.transactions RENAME units TO precise_amount")
	follow("GRANT SELECT", "run: ", "\n")
	follow("wal_level is replica", "run: ", "; and then")
	pg.Server.Crash()
	pg.Start()
	follow("REPLICATION", "run: ", "; or on")
	follow("CREATE PUBLICATION", "Blnk's tables: ", "\n")
	a.waitUntilReady()
	pg.Exec("INSERT INTO blnk.balances (balance_id) VALUES ('a'), ('b')")
	payEach(pg, 1, 1)
	a.waitUntilRead()
	assert.Equal(t, []string{"txn_0", "txn_1"}, a.loggedTransactions())
	assert.NotContains(t, a.stderr.String(), scratchdb.Password)
}

func TestNoFormOfDatabaseURLPutsItsPasswordInAnError(t *testing.T) {
	t.Parallel()
	nobody := testbed.Address(t)
	host, port, _ := strings.Cut(nobody, ":")
	for _, url := range []string{
		"postgres://user:hunter2@" + nobody + "/db", "postgres://user@" + nobody + "/db?password=hunter2",
		"postgres://user:hun/hunter2@" + nobody + "/db", "postgres://user:a@hunter2@" + nobody + "/db", "postgres://user:hunter2%zz@" + nobody + "/db",
		"postgres://user:hunter2@" + nobody + "/db?sslmode=wrong", "mysql://user:hunter2@" + nobody + "/db",
		"host=" + host + " port=" + port + " password=hunter2", "host=" + host + " port=" + port + " password = 'hunter2",
	} {
		r := command(t, env{"BLNK_DATABASE_URL": url, "NATS_LISTEN": nobody}, "", "blnk", "disconnect")
		assert.Equal(t, 1, r.code, url)
		assert.Contains(t, r.stderr, "ledgerhook: ", url)
		assert.NotContains(t, r.stdout+r.stderr, "hunter2", url)
	}
}
