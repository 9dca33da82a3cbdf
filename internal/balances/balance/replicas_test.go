package balance_test

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

// A cluster is a ledger on three replicas.
type cluster struct {
	*ledger
	t     *testing.T
	js    jetstream.JetStream
	nodes []*testbed.NATS
}

func newCluster(t *testing.T) *cluster {
	t.Helper()
	nodes, url := testbed.StartCluster(t)
	js := testbed.Connect(t, url)
	testbed.Eventually(t, "the streams", func() bool {
		ctx, cancel := context.WithTimeout(t.Context(), store.RequestTimeout)
		defer cancel()
		_, err := streams.Ensure(ctx, js, streams.Settings{Replicas: 3})
		return err == nil
	})
	return &cluster{ledger: ledgerOn(t, js), t: t, js: js, nodes: nodes}
}

// awaitReplicas waits until each server has the last commit, and responds.
func (c *cluster) awaitReplicas() {
	testbed.Eventually(c.t, "all the replicas", func() bool {
		ctx, cancel := context.WithTimeout(c.ctx, 2*time.Second)
		defer cancel()
		head, err := c.store.Head(ctx)
		return err == nil && !slices.ContainsFunc(c.nodes, func(node *testbed.NATS) bool {
			for msg, err := range c.stream.ScanReplica(ctx, node.Name(), streams.BalanceSubject("head")) {
				return err != nil || msg.Sequence != head.Revision
			}
			return true
		})
	})
}

// lose makes the first server lose the first message of each list, the second the second, and so on.
func (c *cluster) lose(lists ...[]*store.Message) {
	c.awaitReplicas()
	for _, node := range c.nodes {
		node.Stop()
	}
	for i, node := range c.nodes {
		folder := filepath.Join(node.Options.StoreDir, "jetstream", "$G", "streams", streams.Balances, "msgs")
		block, err := os.ReadFile(filepath.Join(folder, "1.blk"))
		require.NoError(c.t, err)
		for _, msgs := range lists {
			block = withoutRecord(c.t, block, msgs[i])
		}
		require.NoError(c.t, os.WriteFile(filepath.Join(folder, "1.blk"), block, 0o600))
		require.NoError(c.t, os.RemoveAll(filepath.Join(folder, "index.db")))
	}
	for _, node := range c.nodes {
		node.Start()
	}
	c.awaitReplicas()
}

func withoutRecord(t *testing.T, block []byte, msg *store.Message) []byte {
	t.Helper()
	// A record starts with its length, whose highest bit is a flag, and its sequence.
	for at := 0; at < len(block); {
		end := at + int(binary.LittleEndian.Uint32(block[at:])&^(1<<31))
		if binary.LittleEndian.Uint64(block[at+4:]) == msg.Sequence {
			return slices.Delete(block, at, end)
		}
		at = end
	}
	require.FailNow(t, "the block does not have "+msg.Subject)
	return nil
}

// messages returns those that have a body.
func (c *cluster) messages(filter string) (msgs []*store.Message) {
	for msg, err := range c.stream.Walk(c.ctx, streams.BalanceSubject(filter)) {
		require.NoError(c.t, err)
		if len(msg.Data) > 0 {
			msgs = append(msgs, msg)
		}
	}
	return msgs
}

// begin returns a Fold without verifying the balances.
func (c *cluster) begin() *balance.Fold {
	fold, err := c.store.Begin(c.ctx, c.horizon)
	require.NoError(c.t, err)
	return fold
}

// A cluster is slow to start, so one test has every kind of loss. A migration that is under way has every kind of record.
func TestWhatOneReplicaHasLostIsReadFromAnother(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	ids, lines := []string{"x", "y", "z"}, append(payments("p", 60), `balance.created {"balance_id":"a"}`)
	for _, id := range ids {
		c.fold(t, fmt.Sprintf(`balance.created {"balance_id":%q,"balance":100}`, id))
	}
	balances := c.messages("0.balance.*")
	c.fold(t, lines...)
	c.storeAsFormat1(t)
	c.migrateSome(t, 10)
	packs := c.messages("0.pack.*")
	// Each server loses other messages, so the leader lacks one of each kind too.
	c.lose(balances, packs, c.messages("0.transaction.*"))

	for _, id := range slices.Repeat(ids, 5) {
		var view balance.View
		var err error
		testbed.Eventually(t, "a response", func() bool {
			view, err = c.store.View(c.ctx, c.tenant, id)
			return err == nil || errors.As(err, new(*balance.UnknownError))
		})
		require.NoError(t, err)
		assert.Equal(t, "100", view.Balance)
	}
	for _, id := range slices.Repeat(ids, 5) {
		found, head, err := c.store.Get(c.ctx, c.tenant, id, "never")
		require.NoError(t, err)
		assert.True(t, head.Knows(found[id]), id)
		assert.Nil(t, found["never"])
	}

	c.fillStandbyWhileAnotherCommits()
	for _, pack := range packs {
		testbed.Eventually(t, "the pack to be put back", func() bool {
			_, err := c.js.Publish(c.ctx, pack.Subject, pack.Data)
			return err == nil
		})
	}
	c.awaitReplicas()

	fold := c.begin()
	for _, node := range c.nodes {
		fold.AssumeVerified(node.Name())
	}
	fold.CompareReplicas()
	require.NoError(t, fold.Load(c.ctx, c.index, ignore))
	for _, id := range ids {
		_, err := c.foldOn(t, fold, txn("applied", id, "", id, "new", 1, 1))
		require.NoError(t, err)
		assert.Equal(t, "99 0", c.short(t, id), "the Fold must not build on a damaged replica")
	}
	c.awaitReplicas()
	c.fold(t, lines...)
	assert.Equal(t, "-60 0", c.short(t, "a"), "the migration must keep every transaction")
}

func (c *cluster) fillStandbyWhileAnotherCommits() {
	head := c.begin().Head()
	head.Revision--
	standby := openIndex(c.t, "", 0)
	defer standby.Close()
	// A read that finds the leader damaged asks for another leader, and so may interrupt other reads.
	testbed.Eventually(c.t, "the standby's index", func() bool { return c.store.FillIndex(c.ctx, head, standby, ignore) == nil })
	assert.Equal(c.t, head.Packs.Next, standby.Position().Next)
}

func TestABalanceThatARebuildHasNotReachedSaysSo(t *testing.T) {
	t.Parallel()
	head := balance.Head{Sequence: 3, Quiet: 5, Until: 9}
	assert.Equal(t, "waiting for the rebuild of the balances, which has reached sequence 3 of 9", head.Waiting(nil))
	head.Sequence = 9
	assert.Contains(t, head.Waiting(nil), "opening values")
}
