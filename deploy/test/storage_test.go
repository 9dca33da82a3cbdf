package deploy_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"slices"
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
	flips   int
}

func (s *storageFaults) all() []fault {
	all := []fault{
		{"a replica wiped", func() { s.replaceVolume(s.anyNode()) }},
		{"a bit flipped in a replica", s.flipBit},
		{"a node's writes failing", s.failWrites},
	}
	if !slices.ContainsFunc(s.c.nodes, func(node *pod) bool { return node.disk == nil }) {
		all = append(all, fault{"a node's disk full", s.fillDisk}, fault{"a power cut of all nodes", s.cutPower})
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
	// After a clean stop, NATS trusts its files. After a kill, it reads them again at the start.
	s.flips++
	if s.flips%2 == 1 {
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
	s.c.waitForDamage(1)
	_, status := s.c.operate("status")
	assert.Equal(t, 1, status, "status, while a replica is degraded")
	out, status := s.c.operate("audit")
	assert.Zero(t, status, "the audit, while a replica is degraded:\n%s", out)

	// This is what the incident tells the operator to do.
	s.replaceVolume(node)
	require.Positive(t, s.c.acceptDegraded(node))
}

// setActive pauses or resumes the tenant's endpoint that has no order.
func (s *storageFaults) setActive(active bool) {
	within(s.c.t, time.Minute, fmt.Sprint("the endpoint to have active=", active), func() bool {
		status, _ := s.c.try(http.MethodPatch, endpointsOf("default")+"/"+s.endpoint, fmt.Sprintf(`{"active":%t}`, active))
		return status == http.StatusOK
	})
}

// fillDisk leaves a node without free space for a while.
func (s *storageFaults) fillDisk() {
	node := s.anyNode()
	var makeRoom func()
	node.untilLogged("no space left", func() { makeRoom = node.disk.fill() })
	s.goesOn()
	makeRoom()
	s.requireRecovery(node)
}

// failWrites makes a node's writes fail for a moment, with a limit on the size of its files. NATS treats that as it
// does an I/O error: it stops only the streams that it could not write, whereas a full disk stops all of JetStream.
func (s *storageFaults) failWrites() {
	node := s.anyNode()
	limitFiles := func(size string) {
		run(s.c.t, ".", "prlimit", "--pid", fmt.Sprint(node.cmd.Process.Pid), "--fsize="+size+":")
	}
	// The worst case is a node that serves an endpoint from a copy of the log that no longer grows.
	node.lead(s.observer, "CONSUMER", "LEDGER.live-"+s.endpoint)
	size := fmt.Sprint(len(node.logged()) + 16<<10) // the limit also applies to the node's own log
	node.untilLogged("file too large", func() { limitFiles(size) })
	limitFiles("unlimited")
	s.requireRecovery(node)
	s.c.acceptDegraded(node) // until its restart, the node did lack events
}

// requireRecovery checks that a node whose writes have failed either recovers by itself or fails its liveness
// probe, and that it then has the whole log.
func (s *storageFaults) requireRecovery(node *pod) {
	container, failures := node.spec.Containers[0], int32(0)
	within(s.c.t, 2*time.Minute, node.name+" to recover or to fail its liveness probe", func() bool {
		if node.passes(container.LivenessProbe) {
			failures = 0
			return node.passes(container.StartupProbe)
		}
		failures++
		if failures < container.LivenessProbe.FailureThreshold {
			time.Sleep(2 * time.Second) // the kubelet waits for longer
			return false
		}
		s.c.t.Log("    the node is restarted, as the kubelet would")
		node.restart()
		return true
	})
	node.waitUntilReady()
	s.c.requireWholeLog(node)
	node.lead(s.observer, "STREAM", "LEDGER")
}

func (p *pod) logged() []byte {
	text, err := os.ReadFile(p.log)
	require.NoError(p.c.t, err)
	return text
}

// untilLogged calls cause once a second, until the process has added the text to its log.
func (p *pod) untilLogged(text string, cause func()) {
	before := len(p.logged())
	within(p.c.t, 2*time.Minute, fmt.Sprintf("%s to log %q", p.name, text), func() bool {
		cause()
		time.Sleep(time.Second)
		return bytes.Contains(p.logged()[before:], []byte(text))
	})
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
