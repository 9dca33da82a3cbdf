package deploy_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/stretchr/testify/require"
	corev1 "k8s.io/api/core/v1"
)

// volume returns the folder of a node's persistent volume.
func (p *pod) volume() string {
	mounts := p.spec.Containers[0].VolumeMounts
	i := slices.IndexFunc(mounts, func(m corev1.VolumeMount) bool { return m.Name == "data" })
	require.NotEqual(p.c.t, -1, i, "%s has no volume named data", p.name)
	return filepath.Join(p.c.dir, p.name, mounts[i].MountPath)
}

// wipe empties the volume of a node that has ended.
func (p *pod) wipe() {
	store := filepath.Join(p.volume(), "jetstream")
	require.DirExists(p.c.t, store)
	require.NoError(p.c.t, os.RemoveAll(store))
}

// findInLog returns the file of the node's copy of the log that has the text, and the text's offset. The path is
// empty if no file has it.
func (p *pod) findInLog(text string) (path string, offset int) {
	blocks, err := filepath.Glob(filepath.Join(p.volume(), "jetstream/*/streams/LEDGER/msgs/*.blk"))
	require.NoError(p.c.t, err)
	for _, block := range blocks {
		content, _ := os.ReadFile(block) // a running node may have removed the file
		offset := bytes.Index(content, []byte(text))
		if offset >= 0 {
			return block, offset
		}
	}
	return "", 0
}

// logState is what one node says of its own copy of the log.
type logState struct {
	Messages uint64
	LastSeq  uint64 `json:"last_seq"`
}

// logState returns the zero value if the node does not respond, or has no copy.
func (p *pod) logState() logState {
	var report struct {
		Accounts []struct {
			Streams []struct {
				Name  string
				State logState
			} `json:"stream_detail"`
		} `json:"account_details"`
	}
	text, _ := p.get("monitor", "/jsz?accounts=true&streams=true")
	_ = json.Unmarshal([]byte(text), &report) // the text of a failure leaves the report empty
	for _, account := range report.Accounts {
		for _, stream := range account.Streams {
			if stream.Name == "LEDGER" {
				return stream.State
			}
		}
	}
	return logState{}
}

// requireWholeLog waits until each of the nodes has every message that any node had when it was called.
func (c *cluster) requireWholeLog(nodes ...*pod) {
	var last uint64
	for _, node := range c.nodes {
		last = max(last, node.logState().LastSeq)
	}
	require.Positive(c.t, last)
	for _, node := range nodes {
		within(c.t, 2*time.Minute, fmt.Sprint(node.name, " to have the whole log, up to ", last), func() bool {
			state := node.logState()
			return state.LastSeq >= last && state.Messages == state.LastSeq
		})
	}
}

// lead makes the node the leader of a stream or a consumer, so that the node's own copy is what gets read. kind is
// STREAM or CONSUMER.
func (p *pod) lead(observer *nats.Conn, kind, name string) {
	within(p.c.t, 2*time.Minute, p.name+" to lead "+name, func() bool {
		var info struct{ Cluster struct{ Leader string } }
		reply, err := observer.Request("$JS.API."+kind+".INFO."+name, nil, time.Second)
		if err == nil && json.Unmarshal(reply.Data, &info) == nil && info.Cluster.Leader == p.name {
			return true
		}
		preference := fmt.Appendf(nil, `{"placement":{"preferred":%q}}`, p.name)
		_, _ = observer.Request("$JS.API."+kind+".LEADER.STEPDOWN."+name, preference, time.Second) // the next look shows the result
		time.Sleep(2 * time.Second)
		return false
	})
}
