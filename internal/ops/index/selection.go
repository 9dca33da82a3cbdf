package index

import (
	"context"

	"github.com/RoaringBitmap/roaring/v2/roaring64"
	"go.etcd.io/bbolt"
)

// Select returns the sequences in the inclusive range of the events that wanted accepts. It fails if the index has
// not reached either end of the range, or was built from a log that has since been restored, so it never returns too
// few.
func (x *Index) Select(ctx context.Context, from, to uint64, wanted func(sequence uint64, tenant, eventType string) bool) (*roaring64.Bitmap, error) {
	logInfo, err := x.events.Info(ctx)
	if err != nil {
		return nil, err
	}
	f, saved := x.snapshot()
	from = max(from, logInfo.State.FirstSeq, 1)
	if saved.Events.Sequence < to {
		return nil, &BehindError{Messages: to - saved.Events.Sequence}
	}
	if from <= saved.History.Events.Last {
		return nil, saved.History.err()
	}
	selected := roaring64.New()
	// A long transaction would keep bbolt from reusing pages and from growing its map, which stops the writer.
	for ; from <= to; from += maxScan {
		if err := f.transact((*bbolt.DB).View, func(tx *bbolt.Tx) error {
			for e := range eventsOf(tx).ascend(from) {
				if e.sequence > min(to, from+maxScan-1) {
					break
				}
				if wanted(e.sequence, e.tenant, e.eventType) {
					selected.Add(e.sequence)
				}
			}
			return ctx.Err()
		}); err != nil {
			return nil, err
		}
		selected.RunOptimize()
	}
	return selected, saved.Events.check(ctx, x.events)
}
