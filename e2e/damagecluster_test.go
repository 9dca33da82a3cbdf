package e2e

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"path/filepath"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

var clusterDamageSeeds = flag.Uint64("cluster-damage-seeds", 1, "how many times to damage one node of a cluster")

// Each seed damages a block of every stream on one node, and makes that node lead every stream and consumer.
func TestDamageOnOneNodeOfAClusterLosesNothing(t *testing.T) {
	t.Parallel()
	nodes, url := testbed.StartCluster(t)
	in := newInstallation(t, env{"NATS_URL": url, "REPLICAS": "3"}, (*app).stop)
	var restores []func()
	for _, node := range nodes {
		node.Stop()
	}
	for _, node := range nodes {
		restores = append(restores, backUp(t, node.Options.StoreDir))
	}
	for seed := *firstDamageSeed; seed < *firstDamageSeed+*clusterDamageSeeds; seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			in.t, in.js = t, nil
			for i, node := range nodes {
				node.Stop()
				restores[i]()
			}
			bad, random := nodes[2], rand.New(rand.NewPCG(seed, 0))
			blocks, err := filepath.Glob(filepath.Join(streamFolder(bad.Options.StoreDir, "*"), "msgs", "*.blk"))
			require.NoError(t, err)
			require.NotEmpty(t, blocks)
			for _, block := range blocks {
				t.Log(spoilFile(t, block, random))
			}
			for _, node := range nodes {
				node.Start()
			}
			in.leadEverythingWith(bad.Name())
			in.clusterTrial()
		})
	}
}

func (in *installation) clusterTrial() {
	in.t.Helper()
	before := in.receiver.Count()
	arrived := func() []testbed.Request { return in.receiver.Requests()[before:] }
	defer func() { in.requireNothingWrongWasSent(arrived()) }()
	in.start()
	defer in.stop()
	for range 5 {
		assert.NotEqual(in.t, http.StatusOK, in.statusWith(in.revokedKey), "the revoked key")
	}
	last := in.letEverythingGo()
	in.waitUntilExplained(arrived, last)
	in.requireBalanceComesRight()
	in.requireAllIsWell()
}

// requireBalanceComesRight allows for the rebuild, which begins whenever the fold verifies the damaged server.
func (in *installation) requireBalanceComesRight() {
	in.t.Helper()
	end := decode[balance.Progress](in.t, in.insist(http.MethodGet, "/v1/balance-status", ""), http.StatusOK).LogSequence
	testbed.Eventually(in.t, "the balance to be known", func() bool {
		response := in.insist(http.MethodGet, "/v1/balances/b", "")
		if response.status == http.StatusNotFound {
			return false
		}
		view := decode[balance.View](in.t, response, http.StatusOK)
		if view.Sequence < end {
			return false
		}
		assert.Equal(in.t, "879", view.Balance)
		return true
	})
}

// leadEverythingWith asks for the server to lead each stream and consumer. One that it refuses to lead is left as it is.
func (a *app) leadEverythingWith(server string) {
	a.t.Helper()
	began := time.Now()
	testbed.Eventually(a.t, "the leaders to be chosen", func() bool {
		ctx, cancel := context.WithTimeout(a.t.Context(), 5*time.Second)
		defer cancel()
		led, leaderless := 0, 0
		move := func(kind, name string, cluster *jetstream.ClusterInfo) {
			switch {
			case cluster == nil || cluster.Leader == "":
				leaderless++
			case cluster.Leader != server && len(cluster.Replicas) > 0:
				led++
				a.askToLead(ctx, server, kind, name)
			}
		}
		list, count := a.nats().ListStreams(ctx), 0
		for info := range list.Info() {
			count++
			move("STREAM", info.Config.Name, info.Cluster)
			if stream, err := a.nats().Stream(ctx, info.Config.Name); err == nil && info.State.Consumers > 0 {
				for consumer := range stream.ListConsumers(ctx).Info() {
					move("CONSUMER", info.Config.Name+"."+consumer.Name, consumer.Cluster)
				}
			}
		}
		return count > 0 && ((list.Err() == nil && led+leaderless == 0) || time.Since(began) > 15*time.Second)
	})
}

func (a *app) askToLead(ctx context.Context, server, kind, name string) {
	_, _ = a.nats().Conn().RequestWithContext(ctx, "$JS.API."+kind+".LEADER.STEPDOWN."+name, fmt.Appendf(nil, `{"placement":{"preferred":%q}}`, server))
}
