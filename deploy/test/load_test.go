package deploy_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/require"
)

const accounts = 50

// A payment is an event that was acknowledged.
type payment struct {
	tenant, data string
	account      int
	amount       int64
}

// A load is a ledger that pays into accounts. The tenant default publishes over NATS
// and HTTP, and has a hook, monitors and two endpoints, one of them in order by account. The tenant serial publishes
// one event at a time, to an ordered endpoint.
type load struct {
	c         *cluster
	receivers *receivers
	js        jetstream.JetStream
	// level is a monitor that alerts on each payment to account 0, and edge one that does once.
	level, edge string
	endpoint    string

	mu       sync.Mutex
	random   *rand.Rand
	serial   int
	payments []payment
	heard    time.Time
	// inOrder is held while an event of the tenant serial is being published.
	inOrder sync.Mutex

	stop    context.CancelFunc
	running sync.WaitGroup
}

type created struct {
	ID      string
	Monitor string `json:"monitor_id"`
	Key     string
	URL     string
}

func endpointsOf(tenant string) string { return "/v1/instances/" + tenant + "/webhook-endpoints" }

func opening(account int) string { return fmt.Sprintf(`{"balance_id":"bln_%d","balance":0}`, account) }

func newLoad(c *cluster, seed uint64) *load {
	js, err := jetstream.New(c.asPublisher())
	require.NoError(c.t, err)
	l := &load{c: c, receivers: startReceivers(c), js: js, random: rand.New(rand.NewPCG(seed, 0))}
	url := "http://" + c.receiverAt
	call[created](c, http.MethodPost, "/hooks", fmt.Sprintf(`{"url":%q,"type":"POST_TRANSACTION","active":true,"retry_count":10}`, url+hook))
	for path, owner := range map[string]string{tenant: "default", keyed: "default", ordered: "serial"} {
		order := map[string]string{ordered: `,"ordered":true`, keyed: `,"order_by":["data.destination"]`}[path]
		id := call[created](c, http.MethodPost, endpointsOf(owner), fmt.Sprintf(`{"url":%q,"events":["transaction.*"]%s}`, url+path, order)).ID
		secret := call[created](c, http.MethodGet, endpointsOf(owner)+"/"+id+"/secret", "").Key
		l.receivers.mu.Lock()
		l.receivers.secrets[path] = secret
		l.receivers.mu.Unlock()
		if path == tenant {
			l.endpoint = id
		}
	}
	for account := range accounts {
		call[created](c, http.MethodPost, "/v1/events", `{"event":"balance.created","data":`+opening(account)+`}`)
	}
	monitor := func(trigger string) string {
		return call[created](c, http.MethodPost, "/balance-monitors",
			fmt.Sprintf(`{"balance_id":"bln_0","trigger":%q,"condition":{"field":"balance","operator":">","value":0,"precision":100}}`, trigger)).Monitor
	}
	l.level, l.edge = monitor("level"), monitor("edge")
	return l
}

// start publishes about rate events a second, until end.
func (l *load) start(rate int) {
	ctx, stop := context.WithCancel(l.c.t.Context())
	l.stop = stop
	l.c.t.Cleanup(l.running.Wait)
	publishers := func(n int, every time.Duration, owner string, overHTTP bool) {
		for range n {
			l.running.Go(func() {
				for ticks := time.Tick(every); ctx.Err() == nil; <-ticks {
					l.pay(owner, overHTTP)
				}
			})
		}
	}
	publishers(24, 32*time.Second/time.Duration(rate), "default", false)
	publishers(8, 32*time.Second/time.Duration(rate), "default", true)
	publishers(1, time.Second/4, "serial", true)
}

func (l *load) end() {
	l.stop()
	l.running.Wait()
}

func (l *load) count() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.payments)
}

// pay publishes one event until it is acknowledged, as an outbox would, and returns its data.
func (l *load) pay(owner string, overHTTP bool) string {
	if owner == "serial" {
		l.inOrder.Lock()
		defer l.inOrder.Unlock()
	}
	l.mu.Lock()
	l.serial++
	id, p := fmt.Sprint("txn_", l.serial), payment{tenant: owner, account: l.serial % accounts, amount: 1 + l.random.Int64N(1e12)}
	l.mu.Unlock()
	p.data = fmt.Sprintf(`{"transaction_id":%q,"source":"world","destination":"bln_%d","precise_amount":%d,"description":%q}`,
		id, p.account, p.amount, strings.Repeat("x", 300))
	event := fmt.Sprintf(`{"specversion":"1.0","source":"ledger","id":%q,"type":"transaction.applied","data":%s}`, id, p.data)
	ctx, cancel := context.WithTimeout(l.c.t.Context(), 3*time.Minute)
	defer cancel()
	for ; ctx.Err() == nil; time.Sleep(200 * time.Millisecond) {
		if l.send(ctx, owner, id, event, overHTTP) {
			l.mu.Lock()
			l.payments = append(l.payments, p)
			l.mu.Unlock()
			return p.data
		}
	}
	l.c.t.Errorf("%s was never acknowledged", id)
	return p.data
}

func (l *load) send(ctx context.Context, owner, id, event string, overHTTP bool) bool {
	if overHTTP {
		status, _ := l.c.try(http.MethodPost, "/v1/events", event, "X-Ledgerhook-Tenant", owner)
		return status == http.StatusAccepted
	}
	ctx, cancel := context.WithTimeout(ctx, 3*time.Second)
	defer cancel()
	_, err := l.js.Publish(ctx, "ledger."+owner+".transaction.applied", []byte(event), jetstream.WithMsgID(owner+"/"+id))
	// A node that is cut off keeps its clients, so a publisher has to leave it.
	l.mu.Lock()
	defer l.mu.Unlock()
	if err == nil {
		l.heard = time.Now()
	} else if time.Since(l.heard) > 10*time.Second {
		l.heard = time.Now()
		_ = l.js.Conn().ForceReconnect()
	}
	return err == nil
}

// probe publishes new events, and returns how long it took until every receiver had its own.
func (l *load) probe() time.Duration {
	began := time.Now()
	_, from := l.receivers.state()
	var plain, serial string
	var both sync.WaitGroup
	both.Go(func() { plain = l.pay("default", false) })
	both.Go(func() { serial = l.pay("serial", true) })
	both.Wait()
	wanted := map[string]string{global: plain, hook: plain, tenant: plain, keyed: plain, ordered: serial}
	within(l.c.t, 3*time.Minute, "deliveries to resume", func() bool {
		for _, r := range l.receivers.since(from) {
			if from++; wanted[r.path] == r.data {
				delete(wanted, r.path)
			}
		}
		if time.Since(began) > 3*time.Minute-time.Second {
			l.c.t.Log("still wanted:", wanted)
		}
		return len(wanted) == 0
	})
	return time.Since(began)
}
