package damage

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

const (
	// compareTime bounds one comparison of a bucket's replicas.
	compareTime = 8 * time.Second
	// catchUpTime is how long a replica that differs gets to catch up, before it is read again.
	catchUpTime = 2 * time.Second
)

// compareReplicas compares what the servers of a cluster have of the endpoints, keys and monitors, at first and
// whenever a server has come back. A record's copy is of no help if one server has lost both.
func (r *round) compareReplicas(ctx context.Context, infos map[string]*jetstream.StreamInfo) error {
	for _, name := range []string{Endpoints, Keys, Monitors} {
		online := store.CurrentReplicas(infos[name])
		isNew := func(server string) bool { return !slices.Contains(r.compared[name], server) }
		if infos[name].State.LastSeq == 0 || !slices.ContainsFunc(online, isNew) {
			r.compared[name] = online
			continue
		}
		stream := store.NewStream(r.js, name).Headers()
		odd, err := oddReplica(ctx, stream, online)
		if odd != "" && backoff.Sleep(ctx, catchUpTime) {
			odd, err = oddReplica(ctx, stream, online)
		}
		if err != nil {
			r.log.Debug("the replicas are compared at the next check", "stream", name, "error", err)
			continue
		}
		if odd != "" {
			fault := fmt.Sprintf("does not have the same records as the others at sequence %d", infos[name].State.LastSeq)
			if err := r.AddDegraded(ctx, name, odd, fault); err != nil {
				return err
			}
		}
		r.compared[name] = online
	}
	return nil
}

// oddReplica returns the one server whose messages differ from those that all the others agree on, or "".
func oddReplica(ctx context.Context, stream *store.Stream, servers []string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, compareTime)
	defer cancel()
	before, err := stream.Info(ctx)
	if err != nil {
		return "", err
	}
	isBehind := func(peer *jetstream.PeerInfo) bool {
		return slices.Contains(servers, peer.Name) && (!peer.Current || peer.Lag > 0)
	}
	if before.Cluster == nil || slices.ContainsFunc(before.Cluster.Replicas, isBehind) {
		return "", errors.New("a replica is behind")
	}
	byDigest := map[string][]string{}
	for _, server := range servers {
		digest := sha256.New()
		for msg, err := range stream.ScanReplica(ctx, server, ">") {
			if err != nil {
				return "", err
			}
			fmt.Fprintln(digest, msg.Sequence, msg.Subject)
		}
		key := string(digest.Sum(nil))
		byDigest[key] = append(byDigest[key], server)
	}
	if len(byDigest) != 2 || len(servers) < 3 {
		return "", nil
	}
	if after, err := stream.Info(ctx); err != nil || after.State.LastSeq != before.State.LastSeq {
		return "", errors.Join(err, store.ErrConflict)
	}
	for group := range maps.Values(byDigest) {
		if len(group) == 1 {
			return group[0], nil
		}
	}
	return "", nil
}

// replaceLeaders asks for another leader of each stream that a damaged server leads, since what else that server has
// lost is not known. If several servers are damaged, there may be no better one.
func (r *round) replaceLeaders(ctx context.Context, infos map[string]*jetstream.StreamInfo) error {
	if r.folder != nil || time.Since(r.deposed) < confirmAfter {
		return nil
	}
	all, err := r.All(ctx)
	damaged := map[string]bool{}
	for _, i := range all.Open() {
		if i.Server != "" {
			damaged[i.Server] = true
		}
	}
	for name, info := range infos {
		if len(damaged) == 1 && len(store.CurrentReplicas(info)) > 1 && damaged[info.Cluster.Leader] {
			r.deposed, err = time.Now(), errors.Join(err, store.NewStream(r.js, name).StepDown(ctx))
		}
	}
	return err
}
