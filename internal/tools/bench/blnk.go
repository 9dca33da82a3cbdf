package bench

import (
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/ledgerhook/ledgerhook/internal/events/source"
	"github.com/ledgerhook/ledgerhook/internal/tools/scratchdb"
)

// BlnkDatabase is the case that needs PostgreSQL's server to be installed.
const BlnkDatabase = "blnk-database"

// payment is the SQL for the commit of transaction n, which changes two balances.
func payment(n string) string {
	return fmt.Sprintf(`blnk.pay('txn_' || lpad(%[1]s::text, %[2]d, '0'), 'bln_' || %[1]s %% %[3]d, 'bln_' || (7 * %[1]s + 1) %% %[3]d, 100 * (%[1]s %% 500) + 25)`,
		n, idDigits, balances)
}

// blnkDatabase drains a backlog of commits, and then measures the time from commit to receipt.
func blnkDatabase(t *trial) Result {
	var p99 float64
	result := ofLimit(func(t *trial) float64 {
		url := t.startBlnkDatabase()
		settings := []string{"DATA_DIR=" + t.tempDir(), "BLNK_DATABASE_URL=" + url}
		t.sender("", always, settings...).stop() // the first start makes the slot
		events := t.config.Events / 2
		t.execute(url, "SET synchronous_commit = off",
			fmt.Sprintf("DO $$ BEGIN FOR n IN 0..%d LOOP PERFORM %s; COMMIT; END LOOP; END $$", events-1, payment("n")), "CHECKPOINT")

		r := t.receiver.expect(events, 1, 0)
		s := t.sender("", always, settings...)
		rate := t.rate(r, s.waitUntilFolded)

		paced := t.config.Events / 10
		p99 = t.p99((events/paced+1)*paced, paced, t.committer(url))
		return rate
	})(t)
	result.Note, result.second = "p99 of %.1f ms from commit to receipt at 500 commits a second", &p99
	return result
}

func (t *trial) startBlnkDatabase() (url string) {
	server, err := scratchdb.New(t.ctx, t.freeAddresses(1)[0], "wal_level=logical")
	if !t.check(err) {
		return ""
	}
	t.later(func() { t.check(server.Remove()) })
	t.check(server.Start(t.ctx))
	url = server.URL("postgres", "postgres")
	t.execute(url, scratchdb.BlnkTables, fmt.Sprintf("INSERT INTO blnk.balances (balance_id) SELECT 'bln_' || n FROM generate_series(0, %d) n", balances-1))
	return url
}

// connectToDatabase returns nil if the trial has ended.
func (t *trial) connectToDatabase(url string) *pgx.Conn {
	if t.ctx.Err() != nil {
		return nil
	}
	conn, err := pgx.Connect(t.ctx, url)
	if !t.check(err) {
		return nil
	}
	t.later(func() { source.Close(conn) })
	return conn
}

func (t *trial) execute(url string, statements ...string) {
	conn := t.connectToDatabase(url)
	for i := 0; conn != nil && i < len(statements); i++ {
		_, err := conn.Exec(t.ctx, statements[i])
		t.check(err)
	}
}

// committer returns a function that commits payment n in a database transaction of its own. The latency of a
// payment counts from before its statement is sent.
func (t *trial) committer(url string) sendFunc {
	idle := make(chan *pgx.Conn, 8)
	for range cap(idle) {
		idle <- t.connectToDatabase(url)
	}
	return func(n int) error {
		conn := <-idle
		defer func() { idle <- conn }()
		_, err := conn.Exec(t.ctx, "SELECT "+payment("$1::int"), n)
		return err
	}
}
