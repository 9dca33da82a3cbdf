package balancemonitor

import (
	"context"
	"slices"
	"time"

	"github.com/RoaringBitmap/roaring/v2/roaring64"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// An event that cannot be folded may have moved any balance. This file tells the Fold of each place where the log
// lacks events, whether retention or damage has taken them.

// readDamage notes what the log is known to have lost. It ends the turn if the balances themselves are in doubt.
func (t *turn) readDamage(ctx context.Context) error {
	incidents, err := t.Damage.All(ctx)
	if err != nil {
		return err
	}
	if incidents.LatestRebuild(streams.Balances).After(t.fold.Head().Checked) {
		return errBeginAgain
	}
	t.missing, t.lostEnds = incidents.Missing(streams.Log), incidents.LostEnds(streams.Log)
	if err := t.checkReplicas(ctx); err != nil {
		return err
	}
	// A server that is away or behind can respond to reads again before checkReplicas sees it.
	if t.replicas != nil && len(t.replicas) < t.replicaCount {
		t.fold.CompareReplicas()
	}
	return nil
}

// checkReplicas ends the turn when a NATS server has come back, since its files may have been damaged meanwhile.
func (t *turn) checkReplicas(ctx context.Context) error {
	if t.replicas == nil || time.Now().Before(t.replicasDue) {
		return nil
	}
	online, err := t.balances.Replicas(ctx)
	if err != nil {
		return err
	}
	t.replicasDue = time.Now().Add(time.Second)
	if slices.ContainsFunc(online, func(name string) bool { return !slices.Contains(t.replicas, name) }) {
		return errBeginAgain
	}
	t.replicas = online
	return nil
}

// noteLostEnds is for the events that once came after the sequence folded, or earlier, and whose sequences have been
// given to others. It reports whether the Fold did not know of them yet.
func (t *turn) noteLostEnds(folded uint64) (isNew bool) {
	for _, i := range t.lostEnds {
		if survived := i.Sequences[0].From - 1; survived <= folded && survived > t.fold.Head().Gap {
			t.noteLost(survived, i.Found)
			isNew = true
		}
	}
	return isNew
}

func (t *turn) noteLost(through uint64, storedBy time.Time) {
	t.fold.Lost(through, storedBy)
	t.Log.Error("storage has lost events that the balances need; each balance now waits for a snapshot", "at", through)
}

// noteGapBefore is for a message that does not come right after the sequence previous.
func (t *turn) noteGapBefore(ctx context.Context, previous uint64, msg *store.Message) error {
	removed, err := t.noteRemoved(ctx, previous, msg.Sequence)
	if err != nil || removed == msg.Sequence-1 {
		return err
	}
	t.noteLost(msg.Sequence-1, msg.Time)
	holes := roaring64.New()
	holes.AddRange(max(previous, removed)+1, msg.Sequence)
	return t.Damage.AddMissing(ctx, streams.Log, holes)
}

// noteRemoved is for the events between the sequences after and before, both exclusive, that are below the log's
// start. It returns the last such sequence, or 0.
func (t *turn) noteRemoved(ctx context.Context, after, before uint64) (through uint64, err error) {
	logInfo, err := t.events.Info(ctx)
	if err != nil || logInfo.State.FirstSeq <= after+1 {
		return 0, err
	}
	through = min(before, logInfo.State.FirstSeq) - 1
	if t.missing.Contains(through) {
		t.noteLost(through, logInfo.State.FirstTime)
		return through, nil
	}
	t.fold.Missed(through, logInfo.TimeStamp.Add(-logInfo.Config.MaxAge))
	if after > 0 {
		t.Log.Error("retention removed events before they were folded; each balance now waits for a snapshot", "from", after+1, "to", through)
	}
	return through, nil
}

// commitGapAtEnd is for a Fold that has read all that there is. It commits any gap that no later message reveals.
func (t *turn) commitGapAtEnd(ctx context.Context) error {
	head := t.fold.Head()
	through, err := t.noteRemoved(ctx, head.Sequence, ^uint64(0))
	if err != nil {
		return err
	}
	if through == 0 && t.missing.Contains(head.Sequence+1) {
		for through = head.Sequence + 1; t.missing.Contains(through + 1); {
			through++
		}
		t.noteLost(through, time.Now())
	}
	if through != 0 {
		return t.fold.Commit(ctx, through, time.Time{}, nil)
	}
	if t.noteLostEnds(head.Sequence) {
		return t.fold.Commit(ctx, head.Sequence, head.Stored, nil)
	}
	return nil
}
