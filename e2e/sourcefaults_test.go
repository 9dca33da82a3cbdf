package e2e

import (
	"context"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/events/source"
	"github.com/ledgerhook/ledgerhook/internal/platform/rawjson"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/outbox"
)

var sourceSeeds = flag.Int("source-seeds", 1, "how many seeds the test of committed rows and delivered events tries")

const accounts = 6

// writers commit payments, each with a row in the outbox too. Some are slow, and some roll back.
type writers struct {
	stop      context.CancelFunc
	running   sync.WaitGroup
	committed atomic.Int64
}

func startWriters(t *testing.T, pg *testbed.Postgres, seed uint64) *writers {
	t.Helper()
	ctx, stop := context.WithCancel(t.Context())
	w := &writers{stop: stop}
	for worker := range uint64(4) {
		random := rand.New(rand.NewPCG(seed, worker+1))
		w.running.Go(func() {
			for serial := 0; ctx.Err() == nil; time.Sleep(20 * time.Millisecond) {
				// The test's context, so that no statement is still running when the writers have stopped.
				conn, err := pgx.Connect(t.Context(), pg.URL)
				for err == nil && ctx.Err() == nil {
					serial++
					statements, commits := randomPayments(random, fmt.Sprint("txn_", worker, "_", serial))
					if _, err = conn.Exec(t.Context(), statements); err == nil && commits {
						w.committed.Add(1)
					}
				}
				if conn != nil {
					source.Close(conn)
				}
			}
		})
	}
	t.Cleanup(w.end)
	return w
}

func randomPayments(random *rand.Rand, name string) (statements string, commits bool) {
	payer := random.IntN(accounts)
	payee := (payer + 1 + random.IntN(accounts-1)) % accounts
	statements = "BEGIN;"
	for n := range 1 + random.IntN(2) {
		statements += fmt.Sprintf(`SELECT blnk.pay('%s_%d', 'acc_%d', 'acc_%d', %d); INSERT INTO ledgerhook_outbox (type, data)
			SELECT 'payout.new', json_build_object('name', '%[1]s_%[2]d', 'account', balance_id, 'version', version) FROM blnk.balances WHERE balance_id = 'acc_%[3]d';`,
			name, n, payer, payee, 1+random.IntN(1000))
	}
	statements += fmt.Sprintf("SELECT pg_sleep(%.3f);", []float64{0.002, 0.005, 0.01, 0.05}[random.IntN(4)])
	if random.IntN(5) == 0 {
		return statements + "ROLLBACK", false
	}
	return statements + "COMMIT", true
}

func (w *writers) end() {
	w.stop()
	w.running.Wait()
}

func (w *writers) waitForMore(t *testing.T, n int) {
	t.Helper()
	target := w.committed.Load() + int64(n)
	testbed.Eventually(t, "the writers to go on", func() bool { return w.committed.Load() >= target })
}

func TestCommittedRowsAndDeliveredEventsAreTheSameSet(t *testing.T) {
	t.Parallel()
	for seed := range uint64(*sourceSeeds) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) { runSourcesUnderFaults(t, seed) })
	}
}

func runSourcesUnderFaults(t *testing.T, seed uint64) {
	t.Helper()
	pg, nats, receiver := testbed.StartBlnkDatabase(t), testbed.StartNATS(t), testbed.NewReceiver(t, nil)
	schema, err := outbox.Table{}.Schema()
	require.NoError(t, err)
	pg.Exec("%s INSERT INTO blnk.balances (balance_id) SELECT 'acc_' || n FROM generate_series(0, %d) n", schema, accounts-1)
	settings := env{"NATS_URL": nats.URL, "BLNK_DATABASE_URL": pg.URL, "OUTBOX_DATABASE_URL": pg.URL, "WEBHOOK_URL": receiver.URL}
	a := newApp(t, settings)
	a.services = []string{"api", "global-webhook", "balance-monitor"}
	a.start().withoutDeduplication()
	replicas := []*app{newApp(t, settings), newApp(t, settings)}
	for _, replica := range replicas {
		replica.services = []string{"ledger-source"}
		replica.start()
	}

	random, w := rand.New(rand.NewPCG(seed, 0)), startWriters(t, pg, seed)
	// Each fault lasts while meanwhile runs.
	faults := map[string]func(meanwhile func()){
		"kill both replicas": func(meanwhile func()) {
			replicas[0].kill()
			replicas[1].kill()
			meanwhile()
			replicas[0].launch()
			replicas[1].launch()
		},
		"kill one replica": func(meanwhile func()) {
			replica := replicas[random.IntN(2)]
			replica.kill()
			meanwhile()
			replica.launch()
		},
		"crash PostgreSQL": func(func()) {
			pg.Server.Crash()
			pg.Start()
		},
		"stop NATS": func(meanwhile func()) {
			nats.Stop()
			meanwhile()
			nats.Start()
		},
		"drop the slot": func(func()) {
			testbed.Eventually(t, "the slot to be dropped", func() bool {
				return pg.Query(`DO $$ BEGIN PERFORM pg_terminate_backend(active_pid, 1000) FROM pg_replication_slots WHERE active;
					PERFORM pg_drop_replication_slot('ledgerhook'); EXCEPTION WHEN object_in_use OR undefined_object THEN NULL; END $$;
					SELECT count(*) FROM pg_replication_slots`)[0] == "0"
			})
		},
	}
	names := slices.Sorted(maps.Keys(faults))
	for _, i := range random.Perm(len(names)) {
		// A fault says most while both sources are at work.
		sent, relayed := len(receiver.With("transaction.applied")), len(receiver.With("payout.new"))
		testbed.Eventually(t, "both sources to go on", func() bool {
			return len(receiver.With("transaction.applied")) > sent && len(receiver.With("payout.new")) > relayed
		})
		w.waitForMore(t, random.IntN(40))
		t.Log(names[i])
		faults[names[i]](func() { w.waitForMore(t, 20+random.IntN(40)) })
	}
	w.waitForMore(t, 20)
	w.end()

	committed := pg.Query(`SELECT transaction_id FROM blnk.transactions ORDER BY transaction_id COLLATE "C"`)
	delivered := func(eventType, member string) []string {
		names := map[string]bool{}
		for _, request := range receiver.With(eventType) {
			_, data := request.Event()
			name, _ := rawjson.Text(rawjson.Field([]byte(data), member))
			names[name] = true
		}
		return slices.Sorted(maps.Keys(names))
	}
	testbed.Within(t, 2*testbed.Timeout, "every committed row to be delivered", func() bool {
		return len(delivered("transaction.applied", "transaction_id")) >= len(committed) && len(delivered("payout.new", "name")) >= len(committed)
	})
	testbed.Eventually(t, "an empty outbox", func() bool { return len(pg.Query("SELECT id FROM ledgerhook_outbox")) == 0 })
	assert.Equal(t, accounts, a.checkBlnk(0).Balances)
	require.Equal(t, committed, delivered("transaction.applied", "transaction_id"))
	require.Equal(t, committed, delivered("payout.new", "name"))
	require.Len(t, a.logged("transaction.applied"), len(committed), "none is in the log twice")
	require.Len(t, a.logged("payout.new"), len(committed), "none is in the log twice")
	for eventType, account := range map[string]string{"payout.new": "account", "balance.updated": "balance_id"} {
		versions := map[string]int{}
		for _, entry := range a.logged(eventType) {
			var version int
			_, err := fmt.Sscan(string(rawjson.Field(entry.Event.Data, "version")), &version)
			require.NoError(t, err)
			id := string(rawjson.Field(entry.Event.Data, account))
			require.GreaterOrEqual(t, version, versions[id], "%s of %s is out of order at sequence %d", eventType, id, entry.Sequence)
			versions[id] = version
		}
	}
	for _, row := range pg.Query("SELECT balance_id || ' ' || balance FROM blnk.balances") {
		id, figure, _ := strings.Cut(row, " ")
		assert.Equal(t, figure, a.balance(id))
	}
}

func TestALostSlotIsReportedAndCaughtUpFromTheTables(t *testing.T) {
	t.Parallel()
	for reason, lose := range map[string]func(*testbed.Postgres){
		"the replication slot is gone": func(pg *testbed.Postgres) { pg.Exec("SELECT pg_drop_replication_slot('ledgerhook')") },
		"has moved past our position": func(pg *testbed.Postgres) {
			pg.Exec("SELECT pg_replication_slot_advance('ledgerhook', pg_current_wal_lsn())")
		},
		"has given the replication slot up": func(pg *testbed.Postgres) {
			for range 3 {
				pg.Exec("SELECT txid_current(), pg_switch_wal()")
				pg.Exec("CHECKPOINT")
			}
		},
		"the publication has been changed": func(pg *testbed.Postgres) {
			pg.Exec("ALTER PUBLICATION ledgerhook DROP TABLE blnk.transactions")
			payEach(pg, 100, 101)
			pg.Exec("ALTER PUBLICATION ledgerhook ADD TABLE blnk.transactions")
		},
	} {
		t.Run(reason, func(t *testing.T) {
			t.Parallel()
			pg := blnkWithAccounts(t, "max_slot_wal_keep_size=1MB")
			a := serve(t, env{"BLNK_DATABASE_URL": pg.URL}).withoutDeduplication()
			// This row takes its id first, and commits after rows with higher ones have been published.
			slow := pg.Connect()
			_, err := slow.Exec(t.Context(), "BEGIN; INSERT INTO blnk.transactions (transaction_id, status, amount) VALUES ('slow', 'REJECTED', 1)")
			require.NoError(t, err)
			payEach(pg, 1, 5)
			testbed.Eventually(t, "the first payments", func() bool { return len(a.loggedTransactions()) == 5 })
			a.kill()
			testbed.Eventually(t, "a free slot", func() bool { return pg.Query("SELECT active FROM pg_replication_slots")[0] == "f" })
			_, err = slow.Exec(t.Context(), "COMMIT")
			require.NoError(t, err)
			payEach(pg, 6, 10)
			pg.Exec("INSERT INTO blnk.balances (balance_id, balance) VALUES ('new', 7)")
			lose(pg)

			a.start()
			payEach(pg, 11, 12)
			a.requireSameAsBlnk(pg)
			assert.Len(t, a.logged("balance.created"), 1)
			assert.Contains(t, a.waitUntilRead().Incident, reason)
			assert.Contains(t, a.stderr.String(), reason)
			assert.Less(t, a.metric(`ledgerhook_source_incident_age_seconds{source="blnk"}`), 2*testbed.Timeout.Seconds())
		})
	}
}

func TestAFullLogHoldsTheSourceBackAndLosesNothing(t *testing.T) {
	t.Parallel()
	pg := blnkWithAccounts(t)
	a := serve(t, env{"BLNK_DATABASE_URL": pg.URL, "MAX_BYTES": "64KiB"}).withoutDeduplication()
	payEach(pg, 1, 200)
	a.waitForSource("say that the log is full", func(s source.Status) bool { return strings.Contains(s.Error, "LEDGERHOOK_MAX_BYTES") })
	assert.Contains(t, a.probe("/readyz").body, "LEDGERHOOK_MAX_BYTES")
	assert.Positive(t, a.checkBlnk(1).Missing.Count)

	a.env["MAX_BYTES"] = "64MiB"
	require.Zero(t, a.run("", "streams", "apply").code)
	a.requireSameAsBlnk(pg)
	assert.Equal(t, pg.Query("SELECT transaction_id FROM blnk.transactions ORDER BY id"), a.loggedTransactions())
	assert.Zero(t, a.waitUntilRead().Incidents)
}

func TestALogRestoredFromABackupGetsTheLostTransactionsAgain(t *testing.T) {
	t.Parallel()
	pg := blnkWithAccounts(t)
	a := serve(t, env{"BLNK_DATABASE_URL": pg.URL}).withoutDeduplication()
	payEach(pg, 1, 5)
	a.waitUntilRead()
	a.stop()
	restore := backUp(t, a.env["DATA_DIR"])
	payEach(pg, 6, 10)
	a.start().waitUntilRead()
	a.waitUntilRead() // the slot has been told of the first by the second
	a.stop()
	restore()
	a.start().requireSameAsBlnk(pg)
	assert.Equal(t, int64(1), a.waitUntilRead().Incidents)
}

func TestAReplicaThatWasFrozenRepeatsNothingAfterAnotherHasTakenOver(t *testing.T) {
	t.Parallel()
	pg := blnkWithAccounts(t)
	settings := env{"NATS_URL": testbed.StartNATS(t).URL, "BLNK_DATABASE_URL": pg.URL}
	frozen := serve(t, settings).withoutDeduplication()
	frozen.waitUntilRead()
	a := serve(t, settings)
	require.NoError(t, frozen.cmd.Process.Signal(syscall.SIGSTOP))
	payEach(pg, 1, 20) // these wait in the frozen replica's socket
	a.requireSameAsBlnk(pg)
	require.NoError(t, frozen.cmd.Process.Signal(syscall.SIGCONT))
	payEach(pg, 21, 25)
	frozen.waitUntilReady()
	a.stop()
	payEach(pg, 26, 30)
	frozen.requireSameAsBlnk(pg)
}
