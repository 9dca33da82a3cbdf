package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/damage"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

const (
	bankAccounts = 4
	// Each account opens with openingUnits. The first has a monitor that fires below monitoredUnits.
	openingUnits, monitoredUnits = 15_000, 10_000
)

// A bank keeps an installation busy with payments while it is backed up. It has an endpoint without an order and one
// in order by account, whose receiver refuses some first attempts, a retry that waits for an hour, and a monitor.
type bank struct {
	t        *testing.T
	source   *app
	receiver *testbed.Receiver
	// endpoints has the ids of the two busy endpoints, by their paths at the receiver.
	endpoints         map[string]string
	waiting, monitor  string
	stopPaying        context.CancelFunc
	paying            sync.WaitGroup
	lastPaid          [bankAccounts]atomic.Uint64
	payments          atomic.Int64
	acceptsTheWaiting atomic.Bool
}

// A bankBackup is a file, and a sequence that the log had acknowledged before the backup began.
type bankBackup struct {
	path         string
	acknowledged uint64
}

func bankAccount(n int) string { return fmt.Sprint("account_", n) }

func startBank(t *testing.T, a *app) *bank {
	t.Helper()
	b := &bank{t: t, source: a}
	b.receiver = testbed.NewReceiver(t, func(w http.ResponseWriter, r testbed.Request) {
		if isRefused(r) || (r.Path == "/waiting" && !b.acceptsTheWaiting.Load()) {
			w.WriteHeader(http.StatusInternalServerError)
		}
	})
	const busy = `,"events":["transaction.applied"],"retry_schedule":["1s","1s"]`
	b.endpoints = map[string]string{
		"/parallel": a.createEndpoint("default", b.receiver.URL+"/parallel", busy),
		"/ordered":  a.createEndpoint("default", b.receiver.URL+"/ordered", busy+`,"order_by":["subject"]`),
	}
	b.waiting = a.createEndpoint("default", b.receiver.URL+"/waiting", `,"events":["a.b"],"retry_schedule":["1h"]`)
	a.emit("a.b", "{}")
	a.waitForState(b.waiting, attempt.Waiting, 1)
	for n := range bankAccounts {
		a.open(bankAccount(n), openingUnits)
	}
	b.monitor = a.createMonitor(monitorBody(bankAccount(0), "<", strconv.Itoa(monitoredUnits/100), ""))

	var ctx context.Context
	ctx, b.stopPaying = context.WithCancel(t.Context())
	t.Cleanup(b.paying.Wait)
	pub := a.publisher("default")
	for n := range bankAccounts {
		b.paying.Go(func() {
			// Traffic that saturates the machine would pile up retries faster than a backup can read them.
			for i := 0; backoff.Sleep(ctx, bankAccounts*5*time.Millisecond); i++ {
				id, units := fmt.Sprint("txn_", n, "_", i), []int{-6000, 7, 6000, -7}[i%4]
				e := event.Event{Source: "test", ID: id, Subject: bankAccount(n), Type: "transaction.applied", Data: []byte(payment(id, bankAccount(n), units))}
				receipt, err := pub.Publish(ctx, e)
				if err == nil {
					b.lastPaid[n].Store(receipt.Sequence)
					b.payments.Add(1)
				}
			}
		})
	}
	return b
}

// isRefused holds up the ordered endpoint less often, since each refusal stops an account for a second.
func isRefused(r testbed.Request) bool {
	every := map[string]uint64{"/parallel": 5, "/ordered": 301}[r.Path]
	return every != 0 && r.Attempt() == 1 && r.Sequence()%every == 0
}

// waitForMore returns once more payments have been both published and delivered.
func (b *bank) waitForMore() {
	b.t.Helper()
	payments, requests := b.payments.Load()+300, b.receiver.Count()+300
	testbed.Eventually(b.t, "more payments", func() bool { return b.payments.Load() >= payments && b.receiver.Count() >= requests })
}

func (b *bank) backUp() (backup bankBackup) {
	b.t.Helper()
	if !b.source.hasExited() {
		b.waitForMore()
	}
	for n := range bankAccounts {
		backup.acknowledged = max(backup.acknowledged, b.lastPaid[n].Load())
	}
	backup.path = b.source.takeBackup()
	return backup
}

// close ends the payments, and stops the installation with whatever it has not delivered yet.
func (b *bank) close() {
	b.t.Helper()
	b.stopPaying()
	b.paying.Wait()
	b.source.stop()
}

// accepted returns the sequences that the receiver has accepted at each path, in order, leaving out its first requests.
func (b *bank) accepted(skip int) map[string][]uint64 {
	sequences := map[string][]uint64{}
	for _, r := range b.receiver.Requests()[skip:] {
		if !isRefused(r) && r.Path != "/waiting" {
			sequences[r.Path] = append(sequences[r.Path], r.Sequence())
		}
	}
	return sequences
}

// requireResumes restores a backup, and checks that the new installation finishes all that was under way.
func (b *bank) requireResumes(a *app, backup bankBackup) {
	t := b.t
	t.Helper()
	a.binary, a.services = plainBinary, []string{"api"}
	a.restoreFrom(backup.path).start()
	accountOf, balances, alerts := b.readLog(a)
	require.Contains(t, accountOf, backup.acknowledged)
	// With no sender running, the audit shows the restored state itself.
	assert.Equal(t, figures{1, 0, 1}, a.audit(b.waiting))
	owed := map[string][]uint64{}
	for path, id := range b.endpoints {
		c := a.audit(id)
		require.Equal(t, figures{uint64(len(accountOf)), c[1], c[2]}, c, "each payment is delivered or waiting at %s", path)
		owed[path] = undelivered(accountOf, a.attempts(id))
	}
	a.stop()

	requestsBefore := b.receiver.Count()
	b.acceptsTheWaiting.Store(true)
	a.services = nil
	a.start()
	for path, id := range b.endpoints {
		all := uint64(len(accountOf))
		testbed.Within(t, 3*testbed.Timeout, "every payment at "+path, func() bool { return len(undelivered(accountOf, a.attempts(id))) == 0 })
		assert.Equal(t, figures{all, all}, a.audit(id), path)
		got := b.accepted(requestsBefore)[path]
		assert.Equal(t, owed[path], slices.Compact(slices.Sorted(slices.Values(got))), "what was owed at %s, and nothing else", path)
	}
	lastOf := map[string]uint64{}
	for _, sequence := range b.accepted(requestsBefore)["/ordered"] {
		require.GreaterOrEqual(t, sequence, lastOf[accountOf[sequence]], "the order of %s", accountOf[sequence])
		lastOf[accountOf[sequence]] = sequence
	}
	for account, units := range balances {
		assert.Equal(t, strconv.Itoa(units), a.balance(account), account)
	}
	assert.Equal(t, alerts, a.alerts()[b.monitor])

	require.Len(t, a.attempts(b.waiting), 1, "the retry waits for its time")
	a.mustCall(http.MethodPost, "/v1/endpoints/"+b.waiting+"/retry-now", "")
	assert.Equal(t, 2, a.waitForState(b.waiting, attempt.Delivered, 1)[0].Number)
	audit := a.run("", "audit")
	assert.Zero(t, audit.code, audit.stdout+audit.stderr)
	assert.Empty(t, printed[damage.Incidents](a, "damage"), "nothing had to be repaired, such as balances that did not match their checksum")
}

// readLog works out from the log alone each payment's account, each account's balance, and the monitor's alerts.
func (b *bank) readLog(a *app) (accountOf map[uint64]string, balances map[string]int, alerts []string) {
	b.t.Helper()
	accountOf, balances = map[uint64]string{}, map[string]int{}
	for n := range bankAccounts {
		balances[bankAccount(n)] = openingUnits
	}
	for _, entry := range a.logged("transaction.applied") {
		var paid struct {
			Source string `json:"source"`
			Units  int    `json:"precise_amount"`
		}
		require.NoError(b.t, json.Unmarshal(entry.Event.Data, &paid))
		account := entry.Event.Subject
		if paid.Source == account {
			paid.Units = -paid.Units
		}
		before := balances[account]
		accountOf[entry.Sequence], balances[account] = account, before+paid.Units
		if account == bankAccount(0) && before >= monitoredUnits && balances[account] < monitoredUnits {
			alerts = append(alerts, strconv.Itoa(balances[account]))
		}
	}
	return accountOf, balances, alerts
}

// undelivered returns, in order, the payments that no record shows as delivered.
func undelivered(accountOf map[uint64]string, records []*attempt.Record) (sequences []uint64) {
	delivered := map[uint64]bool{}
	for _, record := range records {
		delivered[record.Sequence] = delivered[record.Sequence] || record.State == attempt.Delivered
	}
	for sequence := range accountOf {
		if !delivered[sequence] {
			sequences = append(sequences, sequence)
		}
	}
	slices.Sort(sequences)
	return sequences
}
