package backup

import (
	"context"
	"fmt"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// catchUpLimit is how long a replica may make no progress in copying a restored stream.
const catchUpLimit = 2 * time.Minute

// awaitReplicas returns the stream's state once its replicas have copied it from the leader that took the upload.
func (r *Restore) awaitReplicas(ctx context.Context, js jetstream.JetStream, s *Section) (*jetstream.StreamInfo, error) {
	stream := source{stream: store.NewStream(js, s.Config.Name)}
	// counts has the number of messages that each replica of the log was last seen to have.
	counts := map[string]uint64{}
	var lastLag uint64
	for deadline := time.Now().Add(catchUpLimit); ; {
		info, err := stream.info(ctx)
		if err != nil || info.Config.Replicas <= 1 || info.Cluster == nil {
			return info, err
		}
		current, lag := 1, uint64(0)
		for _, replica := range info.Cluster.Replicas {
			lag = max(lag, replica.Lag)
			// A replica is called current until it has noticed how much it lacks, so those of the log are asked too.
			hasAll := s.Config.Name != streams.Log || counts[replica.Name] >= info.State.Msgs
			if replica.Current && replica.Lag == 0 && hasAll {
				current++
			}
		}
		if current >= info.Config.Replicas {
			return info, nil
		}
		r.progress("Replicating "+s.Config.Name, s.Last-min(lag, s.Last), s.Last)
		if lag != lastLag {
			lastLag, deadline = lag, time.Now().Add(catchUpLimit)
		}
		if time.Now().After(deadline) {
			return nil, fmt.Errorf("only %d of the %d replicas of %s have its messages; check that every NATS node is up and has room",
				current, info.Config.Replicas, s.Config.Name)
		}
		if s.Config.Name == streams.Log && lag == 0 {
			countOnAnyReplica(ctx, js, counts)
		}
		if !backoff.Sleep(ctx, 50*time.Millisecond) {
			return nil, ctx.Err()
		}
	}
}

// countOnAnyReplica adds to counts how many messages one replica of the log has. NATS puts an unreplicated consumer
// on a replica of its choosing, and says which. A failure is ignored, because the caller keeps asking.
func countOnAnyReplica(ctx context.Context, js jetstream.JetStream, counts map[string]uint64) {
	ctx, cancel := context.WithTimeout(ctx, store.RequestTimeout)
	defer cancel()
	consumer, err := js.CreateConsumer(ctx, streams.Log, jetstream.ConsumerConfig{
		AckPolicy: jetstream.AckNonePolicy, MemoryStorage: true, Replicas: 1, InactiveThreshold: store.RequestTimeout,
	})
	if err != nil {
		return
	}
	info := consumer.CachedInfo()
	if info.Cluster != nil {
		counts[info.Cluster.Leader] = info.NumPending
	}
	_ = js.DeleteConsumer(ctx, streams.Log, info.Name) // otherwise it expires
}
