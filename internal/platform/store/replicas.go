package store

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/streams"
)

// A replica whose disk has lost a message calls itself current, and passes over that message. This file finds the
// message on another replica. NATS cannot be asked for a particular one, but it puts each new unreplicated
// consumer on a replica of its choosing, and says which.

// maxPlacements is how many consumers are created in the hope of reaching every replica.
const maxPlacements = 48

// replicaSilence is how long a replica may be silent before it counts as away. It sends a heartbeat each second.
const replicaSilence = 3 * time.Second

// IsAppendOnly reports whether only retention removes messages from the stream, so that any other missing sequence
// is damage.
func IsAppendOnly(stream string) bool {
	return stream == streams.Log || stream == streams.Attempts || stream == streams.Aside || stream == streams.Changes
}

func (s *Stream) mayHaveOtherCopies() bool {
	return IsAppendOnly(s.name) && s.IsClustered()
}

// Elsewhere returns the first message in the range from one sequence to another that any replica has, or
// ErrNotFound if none has one. lacking names a server that is known to have none of them. It returns another error
// if a replica could not be asked.
func (s *Stream) Elsewhere(ctx context.Context, from, to uint64, lacking string) (*Message, error) {
	info, err := s.Info(ctx)
	if err != nil {
		return nil, err
	}
	return s.elsewhere(ctx, info, from, to, lacking)
}

func (s *Stream) elsewhere(ctx context.Context, info *jetstream.StreamInfo, from, to uint64, lacking string) (*Message, error) {
	follower, first, err := s.bestReplica(ctx, info, from, to, lacking)
	if err != nil {
		return nil, err
	}
	follower.Close()
	s.reportLack(ctx, info, lacking, &first.Message)
	return &first.Message, nil
}

// reportLack is for a replica that has messages after msg, but not msg itself.
func (s *Stream) reportLack(ctx context.Context, info *jetstream.StreamInfo, replica string, msg *Message) {
	// Replicas apply retention at slightly different moments.
	if info.Config.MaxAge == 0 || time.Since(msg.Time) < info.Config.MaxAge-time.Minute {
		s.report(ctx, Finding{Replica: replica, Sequence: msg.Sequence})
	}
}

// bestReplica is like Elsewhere. It also returns a Follower on the replica that has the message, which goes on after it.
func (s *Stream) bestReplica(ctx context.Context, info *jetstream.StreamInfo, from, to uint64, lacking string) (best *Follower, first Pulled, err error) {
	asked := map[string]bool{lacking: true}
	for tries := 0; len(asked) < info.Config.Replicas && first.Sequence != from && err == nil; tries++ {
		if tries == maxPlacements {
			err = s.failed(fmt.Errorf("a replica lacks sequence %d, and not all of the others respond", from))
			break
		}
		var candidate *Follower
		if candidate, err = s.follow(ctx, ">", from); err != nil {
			break
		}
		var batch []Pulled
		if !asked[candidate.replica] {
			asked[candidate.replica] = true
			batch, err = candidate.pullFirst(ctx)
		}
		if len(batch) == 1 && batch[0].Sequence <= to {
			best, candidate, first, to = candidate, best, batch[0], batch[0].Sequence-1
		}
		if candidate != nil {
			candidate.Close()
		}
	}
	switch {
	case best == nil && err == nil:
		return nil, first, ErrNotFound
	case best == nil:
		return nil, first, err
	}
	return best, first, nil
}

// pullFirst returns a new Follower's first message, or none if its replica has none. A replica that is slow to
// respond is an error, so that it is not taken for one that lacks the message.
func (f *Follower) pullFirst(ctx context.Context) ([]Pulled, error) {
	if f.pendingAtStart == 0 {
		return nil, nil
	}
	batch, _, err := f.pull(ctx, nil, Limit{Messages: 1}, RequestTimeout)
	if err == nil && len(batch) == 0 {
		err = f.stream.failed(fmt.Errorf("the server %s does not hand out its messages", f.replica))
	}
	return batch, err
}

// getElsewhere is for a message that the leader does not have.
func (s *Stream) getElsewhere(ctx context.Context, sequence uint64) (*Message, error) {
	info, err := s.Info(ctx)
	if err != nil {
		return nil, err
	}
	if sequence < info.State.FirstSeq || sequence > info.State.LastSeq || info.Cluster == nil {
		return nil, ErrNotFound
	}
	// The message may have been stored, or the leader may have changed, since it was first asked for.
	if msg, err := s.get(ctx, getRequest{Sequence: sequence}); !errors.Is(err, ErrNotFound) {
		return msg, err
	}
	return s.elsewhere(ctx, info, sequence, sequence, info.Cluster.Leader)
}

// bridge is called when the Follower's replica has passed over the sequences from f.next through to. If another
// replica has any of them, the Follower moves there, and bridge returns the first. Otherwise it returns ErrNotFound.
// isHole says that the replica has later messages. One that has none may only be behind, and is not reported.
func (f *Follower) bridge(ctx context.Context, to uint64, isHole bool) (Pulled, error) {
	info, err := f.stream.Info(ctx)
	if err != nil {
		return Pulled{}, err
	}
	from := max(f.next, info.State.FirstSeq)
	if from > to {
		return Pulled{}, ErrNotFound
	}
	better, first, err := f.stream.bestReplica(ctx, info, from, to, f.replica)
	if err != nil {
		return Pulled{}, err
	}
	if isHole {
		f.stream.reportLack(ctx, info, f.replica, &first.Message)
	}
	f.Close()
	*f = *better
	return first, nil
}

// CurrentReplicas returns the names of the servers that have a stream and are up to date. It returns nil for a stream
// that is not replicated.
func CurrentReplicas(info *jetstream.StreamInfo) []string {
	if info.Config.Replicas < 2 || info.Cluster == nil {
		return nil
	}
	names := []string{info.Cluster.Leader}
	for _, peer := range info.Cluster.Replicas {
		// A busy replica is often a few messages behind, and so not Current.
		if !peer.Offline && peer.Active < replicaSilence && (peer.Current || (peer.Active > 0 && peer.Lag < MaxBatch)) {
			names = append(names, peer.Name)
		}
	}
	return names
}

// ScanReplica yields the messages that match the filter, as the named server has them. Unlike Scan, it does not find
// out whether that server is behind.
func (s *Stream) ScanReplica(ctx context.Context, replica, filter string) iter.Seq2[*Message, error] {
	return func(yield func(*Message, error) bool) {
		follower, err := s.followOn(ctx, replica, filter, 1)
		if err != nil {
			yield(nil, err)
			return
		}
		defer follower.Close()
		for {
			batch, _, err := follower.pull(ctx, nil, Limit{Bytes: scanBytes}, 0)
			if err != nil {
				yield(nil, err)
			}
			if len(batch) == 0 {
				return
			}
			for i := range batch {
				if !yield(&batch[i].Message, nil) {
					return
				}
			}
		}
	}
}

// FindLacking asks each replica for a message that the stream has, and stores a Finding for one that passes over it.
func (s *Stream) FindLacking(ctx context.Context, msg *Message) error {
	info, err := s.Info(ctx)
	if err != nil {
		return err
	}
	for _, replica := range CurrentReplicas(info) {
		follower, failure := s.followOn(ctx, replica, ">", msg.Sequence)
		var batch []Pulled
		if failure == nil {
			batch, failure = follower.pullFirst(ctx)
			follower.Close()
		}
		if len(batch) == 1 && batch[0].Sequence > msg.Sequence {
			s.reportLack(ctx, info, replica, msg)
		}
		err = errors.Join(err, failure)
	}
	return err
}

func (s *Stream) followOn(ctx context.Context, replica, filter string, from uint64) (*Follower, error) {
	for range maxPlacements {
		follower, err := s.follow(ctx, filter, from)
		if err != nil || follower.replica == replica {
			return follower, err
		}
		follower.Close()
	}
	return nil, s.failed(fmt.Errorf("the server %s does not respond", replica))
}

// StepDown asks for another leader of the stream. It has no effect on a stream with one replica.
func (s *Stream) StepDown(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, RequestTimeout)
	defer cancel()
	if _, err := s.js.Conn().RequestWithContext(ctx, APIPrefix(s.js)+"STREAM.LEADER.STEPDOWN."+s.name, nil); err != nil {
		return fmt.Errorf("ask for another leader of %s: %w", s.name, err)
	}
	return nil
}

// Holes returns the sequences between the stream's first and last that its leader knows it does not have.
func (s *Stream) Holes(ctx context.Context) ([]uint64, error) {
	stream, err := s.open(ctx)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, RequestTimeout)
	defer cancel()
	info, err := stream.Info(ctx, jetstream.WithDeletedDetails(true))
	if err != nil {
		return nil, s.failed(err)
	}
	return info.State.Deleted, nil
}
