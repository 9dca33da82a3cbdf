package deploy_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// storageFaults are the faults of the nodes' disks.
type storageFaults struct {
	*load
	observer *nats.Conn
	// choose draws the faults' choices. The load's own generator is for its payments.
	choose *rand.Rand
	// anyNode chooses a victim, and goesOn checks that deliveries go on without it.
	anyNode func() *pod
	goesOn  func()
}

func (s *storageFaults) all() []fault {
	all := []fault{
		{"a replica wiped", func() { s.replaceVolume(s.anyNode()) }},
		{"a bit flipped in a replica", s.flipBit},
		{"a node's disk full", s.fillDisk},
	}
	if !slices.ContainsFunc(s.c.nodes, func(node *pod) bool { return node.disk == nil }) {
		all = append(all, fault{"a power cut of all nodes", s.cutPower})
	}
	return all
}

// replaceVolume starts the node with an empty volume, and makes it the log's leader once it has caught up.
func (s *storageFaults) replaceVolume(node *pod) {
	node.kill()
	node.wipe()
	s.goesOn()
	node.start()
	node.waitUntilReady()
	s.c.requireWholeLog(node)
	node.lead(s.observer, "STREAM", "LEDGER")
}

// flipBit damages one node's copy of an event that an endpoint is still owed, and lets that node serve the endpoint.
// The event must arrive unchanged. Unless NATS has copied it again, the node must be reported.
func (s *storageFaults) flipBit() {
	t, node := s.c.t, s.anyNode()
	s.setActive(false)
	data := s.pay("default", false)
	s.pay("default", false) // so that the damaged event is not the last
	s.c.requireWholeLog(node)
	// After a kill, NATS reads its files again at the start. After a clean stop, it trusts them.
	if s.choose.IntN(2) == 0 {
		node.stop()
	} else {
		node.kill()
	}
	path, offset := node.findInLog(data)
	require.NotEmpty(t, path, "%s has stored the event", node.name)
	content, err := os.ReadFile(path)
	require.NoError(t, err)
	content[offset+s.choose.IntN(len(data))] ^= 1 << s.choose.IntN(8)
	require.NoError(t, os.WriteFile(path, content, 0o600))
	node.start()
	node.waitUntilReady()
	node.lead(s.observer, "CONSUMER", "LEDGER.live-"+s.endpoint)

	_, from := s.receivers.state()
	s.setActive(true)
	within(t, 3*time.Minute, "the event that "+node.name+" has lost to arrive", func() bool {
		return slices.ContainsFunc(s.receivers.since(from), func(r receipt) bool { return r.path == tenant && r.data == data })
	})
	path, _ = node.findInLog(data)
	if path != "" {
		t.Log("    NATS has copied the damaged event again")
		return
	}
	report := s.c.waitForDamage(1)
	require.Contains(t, report, "degraded")
	require.Contains(t, report, node.name)
	_, status := s.c.operate("status")
	assert.Equal(t, 1, status, "status, while a replica is degraded")
	out, status := s.c.operate("audit")
	assert.Zero(t, status, "the audit, while a replica is degraded:\n%s", out)

	// This is what the incident tells the operator to do.
	s.replaceVolume(node)
	out, status = s.c.operate("damage", "accept")
	require.Zero(t, status, out)
}

// setActive pauses or resumes the tenant's endpoint that has no order.
func (s *storageFaults) setActive(active bool) {
	within(s.c.t, time.Minute, fmt.Sprint("the endpoint to have active=", active), func() bool {
		status, _ := s.c.try(http.MethodPatch, endpointsOf("default")+"/"+s.endpoint, fmt.Sprintf(`{"active":%t}`, active))
		return status == http.StatusOK
	})
}

var writeFailure = regexp.MustCompile(`(?i)no space left|out of space|file too large`)

// fillDisk makes a node's writes fail for a while. Afterwards the node must recover by itself, or its liveness probe
// must ask for a restart.
func (s *storageFaults) fillDisk() {
	t, node := s.c.t, s.anyNode()
	logged := func() []byte {
		text, err := os.ReadFile(node.log)
		require.NoError(t, err)
		return text
	}
	before := len(logged())
	var makeRoom func()
	within(t, 2*time.Minute, "a write of "+node.name+" to fail", func() bool {
		if node.disk != nil {
			makeRoom = node.disk.fill()
		} else {
			makeRoom = node.limitFileSize(before + 32<<10) // the limit also applies to the node's own log
		}
		time.Sleep(time.Second)
		return writeFailure.Match(logged()[before:])
	})
	s.goesOn()
	makeRoom()

	container := node.spec.Containers[0]
	within(t, 2*time.Minute, node.name+" to recover or to fail its liveness probe", func() bool {
		if node.ended() || !node.passes(container.LivenessProbe) {
			t.Log("    the node is restarted, as the kubelet would")
			node.restart()
			return true
		}
		return node.passes(container.StartupProbe)
	})
	node.waitUntilReady()
	s.c.requireWholeLog(node)
	node.lead(s.observer, "STREAM", "LEDGER")
}

// limitFileSize makes each write of the process fail that would take a file beyond the size.
func (p *pod) limitFileSize(size int) (lift func()) {
	set := func(soft string) {
		if !p.ended() {
			run(p.c.t, ".", "prlimit", "--pid", fmt.Sprint(p.cmd.Process.Pid), "--fsize="+soft+":")
		}
	}
	set(fmt.Sprint(size))
	return func() { set("unlimited") }
}

// cutPower ends all the nodes at once, and starts them with only what they had synced.
func (s *storageFaults) cutPower() {
	for _, node := range s.c.nodes {
		node.signal(syscall.SIGSTOP)
	}
	var restores []func()
	for _, node := range s.c.nodes {
		restores = append(restores, node.disk.cutPower())
	}
	for i, node := range s.c.nodes {
		node.kill()
		restores[i]()
	}
	for _, node := range s.c.nodes {
		node.start()
	}
}

// operate runs a command in a pod of the API, and returns its output and its exit status.
func (c *cluster) operate(args ...string) (out string, status int) {
	api := c.services[slices.IndexFunc(c.services, func(p *pod) bool { return p.workload == "ledgerhook-api" })]
	out, err := api.command(args...)
	exit, failed := errors.AsType[*exec.ExitError](err)
	if failed {
		return out, exit.ExitCode()
	}
	require.NoError(c.t, err)
	return out, 0
}

// waitForDamage returns the output of `ledgerhook damage`, once that exits with the status.
func (c *cluster) waitForDamage(want int) string {
	out, status := c.operate("damage")
	for began := time.Now(); status != want && time.Since(began) < time.Minute; {
		time.Sleep(time.Second)
		out, status = c.operate("damage")
	}
	require.Equal(c.t, want, status, "ledgerhook damage:\n%s", strings.TrimSpace(out))
	return out
}
