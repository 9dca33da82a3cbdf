package deploy_test

import (
	"encoding/json"
	"flag"
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var (
	faultCount = flag.Int("faults", 0, "how many faults to cause; by default, each kind once")
	only       = flag.String("only", "", "cause only the faults that match this expression")
	eventCount = flag.Int("events", 0, "publish at least this many events")
	eventRate  = flag.Int("rate", 100, "events a second")
	seed       = flag.Uint64("seed", 1, "chooses the faults' order, victims and lengths")
)

// A fault has ended when cause returns.
type fault struct {
	name  string
	cause func()
}

func faults(l *load, random *rand.Rand) (all []fault) {
	c, observer := l.c, l.c.asService()
	linger := func(least time.Duration) { time.Sleep(least + time.Duration(random.Int64N(int64(3*time.Second)))) }
	goesOn := func() { assert.Less(c.t, l.probe(), 90*time.Second, "deliveries with one node away") }
	crash := func(pods ...*pod) {
		for _, p := range pods {
			p.kill()
		}
		if linger(0); len(pods) == 1 && pods[0].workload == "nats" {
			goesOn()
		}
		for _, p := range pods {
			p.start()
		}
	}
	// Half of the time, a node's fault hits the log's leader.
	anyNode := func() *pod {
		if i := random.IntN(6); i < 3 {
			return c.nodes[i]
		}
		return c.leader(observer)
	}
	for pair := range slices.Chunk(c.services, 2) {
		all = append(all, fault{"kill -9 of " + strings.TrimPrefix(pair[0].workload, "ledgerhook-"), func() {
			crash([][]*pod{pair[:1], pair[1:], pair}[random.IntN(3)]...)
		}})
	}
	for _, node := range c.nodes {
		all = append(all, fault{"kill -9 of " + node.name, func() { crash(node) }})
	}
	for _, behaviour := range []string{hanging, resetting, erring} {
		all = append(all, fault{"receivers " + behaviour, func() {
			l.receivers.behave(behaviour)
			if linger(3 * time.Second); behaviour == hanging {
				time.Sleep(28 * time.Second) // past the senders' timeout
			}
			l.receivers.behave(well)
		}})
	}
	storage := &storageFaults{load: l, observer: observer, choose: random, anyNode: anyNode, goesOn: goesOn}
	return append(append(all, storage.all()...),
		fault{"kill -9 of the log's leader", func() { crash(c.leader(observer)) }},
		fault{"kill -9 of all nodes", func() { crash(c.nodes...) }},
		fault{"a rolling restart of the services", func() { c.roll(c.services) }},
		fault{"a rolling restart of NATS", func() { c.roll(c.nodes) }},
		fault{"a node paused", func() {
			node := anyNode()
			node.signal(syscall.SIGSTOP)
			linger(9 * time.Second)
			goesOn()
			node.signal(syscall.SIGCONT)
		}},
		fault{"a node cut off", func() {
			node := anyNode()
			c.routes.held.Store(0)
			c.routes.cutOff.Store(&node.name)
			linger(9 * time.Second)
			assert.Positive(c.t, c.routes.held.Load(), "the node's routes are held up")
			goesOn()
			c.routes.cutOff.Store(nil)
		}},
	)
}

func (c *cluster) leader(observer *nats.Conn) (leader *pod) {
	within(c.t, time.Minute, "the log to have a leader", func() bool {
		var info struct{ Cluster struct{ Leader string } }
		if reply, err := observer.Request("$JS.API.STREAM.INFO.LEDGER", nil, time.Second); err == nil && json.Unmarshal(reply.Data, &info) == nil {
			if i := slices.IndexFunc(c.nodes, func(p *pod) bool { return p.name == info.Cluster.Leader }); i >= 0 {
				leader = c.nodes[i]
			}
		}
		return leader != nil
	})
	return leader
}

func TestChaos(t *testing.T) {
	l, random := newLoad(startCluster(t, mustRender(t, dev), (*cluster).mountDisks), *seed), rand.New(rand.NewPCG(*seed, 1))
	kinds := slices.DeleteFunc(faults(l, random), func(f fault) bool { return !regexp.MustCompile(*only).MatchString(f.name) })
	require.NotEmpty(t, kinds, "no fault that this machine allows matches -only")
	if *faultCount == 0 {
		*faultCount = len(kinds)
	}
	began := time.Now()
	l.start(*eventRate)
	var waits []time.Duration
	for i := range *faultCount {
		if i%len(kinds) == 0 {
			random.Shuffle(len(kinds), func(a, b int) { kinds[a], kinds[b] = kinds[b], kinds[a] })
		}
		due := max(*eventCount*(i+1) / *faultCount, l.count()+*eventRate)
		within(t, 10*time.Minute, "the load", func() bool { return l.count() >= due })
		f := kinds[i%len(kinds)]
		f.cause()
		waits = append(waits, l.probe())
		t.Logf("%3d %-36s resumed in %4.1f s, at %d events", i+1, f.name, waits[i].Seconds(), l.count())
		assert.Less(t, waits[i], 30*time.Second, f.name)
		l.c.waitUntilReady()
		l.c.requireWholeLog(l.c.nodes...)
		l.c.waitForDamage(0)
	}
	v := l.settle()
	l.c.waitForDamage(0)
	l.requireCheckerCanFail()
	slices.Sort(waits)
	t.Logf("%d faults over %d events in %v: %d deliveries, %d alerts, none lost, %d duplicates (%d late); resumed in %.1f s (median), %.1f s (longest)",
		len(waits), l.count(), time.Since(began).Round(time.Second), v.deliveries, v.alerts, v.duplicates, v.late, waits[len(waits)/2].Seconds(), waits[len(waits)-1].Seconds())
	for _, p := range append(l.c.nodes[:3:3], l.c.services...) {
		t.Log(p.name, regexp.MustCompile(`VmHWM:.*`).FindString(run(t, "/proc", "cat", fmt.Sprint(p.cmd.Process.Pid, "/status"))))
	}
}
