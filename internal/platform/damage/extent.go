package damage

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/RoaringBitmap/roaring/v2/roaring64"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/platform/seqset"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// confirmAfter is how long a replicated stream must be seen to lack its end before that counts. A leader that has been
// cut off from its cluster still responds, with an old state, for up to 10 seconds.
const confirmAfter = 15 * time.Second

// ErrUncertain is wrapped by the error of a check that may succeed in a few seconds.
var ErrUncertain = fmt.Errorf("%w, and the cluster has yet to show how much is lost", store.ErrDamaged)

// checkStream compares a stream's end, start and middle with its mark, and then advances the mark.
func (r *round) checkStream(ctx context.Context, info *jetstream.StreamInfo) error {
	name := info.Config.Name
	m, stream := r.marks.Streams[name], store.NewStream(r.js, name)
	if err := r.checkEnd(ctx, stream, info, m); err != nil {
		return err
	}
	if store.IsAppendOnly(name) {
		if err := r.checkMissing(ctx, stream, info, m); err != nil {
			return err
		}
	}
	r.marks.Streams[name] = m.advanced(info)
	return nil
}

func (r *round) checkEnd(ctx context.Context, stream *store.Stream, info *jetstream.StreamInfo, m mark) error {
	name := info.Config.Name
	survived, err := survivorOf(ctx, stream, info, m.Last)
	if err != nil {
		return err
	}
	if survived == m.Last.Sequence {
		delete(r.shortSince, name)
		return nil
	}
	if info.Config.Replicas > 1 {
		if r.shortSince[name].IsZero() {
			r.shortSince[name] = time.Now()
		}
		if time.Since(r.shortSince[name]) < confirmAfter {
			return fmt.Errorf("%w: %s seems to have lost its end", ErrUncertain, name)
		}
	}
	if store.IsAppendOnly(name) {
		return r.AddLostEnd(ctx, name, survived, m.Last)
	}
	r.addLoss(loss{
		stream: name, evidence: fmt.Sprint(survived, m.Last), isEmpty: survived == 0,
		detail: fmt.Sprintf("The stream had reached sequence %d, and has lost what came after %d.", m.Last.Sequence, survived),
	})
	return nil
}

// survivorOf returns the sequence of last, which was once the stream's last message, unless the stream has lost its
// end since. Then it returns the last sequence that survived.
func survivorOf(ctx context.Context, stream *store.Stream, info *jetstream.StreamInfo, last store.Ref) (uint64, error) {
	survived := min(info.State.LastSeq, last.Sequence)
	if last.Stored == 0 || last == store.NewRef(info.State.LastSeq, info.State.LastTime) {
		return survived, nil
	}
	if survived == last.Sequence {
		// A message that is absent has expired or been replaced, or is a hole.
		msg, err := stream.Get(ctx, last.Sequence)
		if errors.Is(err, store.ErrNotFound) || (err == nil && !store.RefOf(msg).Replaces(last)) {
			return survived, nil
		}
		if err != nil {
			return 0, err
		}
	}
	firstNew, err := stream.FirstAfter(ctx, time.Unix(0, last.Stored))
	return min(survived, firstNew-1), err
}

// checkMissing records the holes of an append-only stream, and a start that is gone although it had not expired.
func (r *round) checkMissing(ctx context.Context, stream *store.Stream, info *jetstream.StreamInfo, m mark) error {
	name, missing := info.Config.Name, roaring64.New()
	if young := m.firstTooYoung(info); young != 0 && young < info.State.FirstSeq {
		missing.AddRange(young, info.State.FirstSeq)
	}
	if info.State.NumDeleted > 0 && info.State.NumDeleted != r.holes[name] {
		holes, err := stream.Holes(ctx)
		if err != nil {
			return err
		}
		missing.AddMany(holes)
	}
	if info.Config.Replicas > 1 && !missing.IsEmpty() {
		known, err := r.All(ctx)
		if err != nil {
			return err
		}
		missing.AndNot(known.Missing(name))
		if err := askOtherReplicas(ctx, stream, info, missing); err != nil {
			return err
		}
	}
	if err := r.AddMissing(ctx, name, missing); err != nil {
		return err
	}
	r.holes[name] = info.State.NumDeleted
	return nil
}

// askOtherReplicas returns nil if no replica has any of the sequences that the leader lacks. Otherwise it asks for
// another leader, against which the next check is made.
func askOtherReplicas(ctx context.Context, stream *store.Stream, info *jetstream.StreamInfo, lacking *roaring64.Bitmap) error {
	for _, run := range seqset.RangesOf(lacking) {
		msg, err := stream.Elsewhere(ctx, run.From, run.To, info.Cluster.Leader)
		if err == nil {
			err = fmt.Errorf("%w: the leader of %s lacks sequence %d, so another is being chosen", ErrUncertain, info.Config.Name, msg.Sequence)
			return errors.Join(err, stream.StepDown(ctx))
		}
		if !errors.Is(err, store.ErrNotFound) {
			return err
		}
	}
	return nil
}
