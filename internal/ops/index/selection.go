package index

import (
	"context"

	"github.com/RoaringBitmap/roaring/v2/roaring64"
	"go.etcd.io/bbolt"
)

// Select returns the sequences in the inclusive range of the events that wanted accepts. It fails if the index has
// not reached the end of the range, or was built from a log that has since been restored, so it never returns too
// few.
func (x *Index) Select(ctx context.Context, from, to uint64, wanted func(sequence uint64, tenant, eventType string) bool) (*roaring64.Bitmap, error) {
	logInfo, err := x.events.Info(ctx)
	if err != nil {
		return nil, err
	}
	selected := roaring64.New()
	x.mu.Lock()
	f, saved := x.file, x.checkpoint
	x.mu.Unlock()
	if err := f.transact((*bbolt.DB).View, func(tx *bbolt.Tx) error {
		if saved.Events.Sequence < to {
			return &BehindError{Messages: to - saved.Events.Sequence}
		}
		var e Event
		c := bucket(tx, eventsBucket).Cursor()
		for key, value := c.Seek(number(max(from, logInfo.State.FirstSeq))); key != nil && numberOf(key) <= to; key, value = c.Next() {
			e.decode(key, (*row)(&value))
			if wanted(e.Sequence, e.Tenant, e.Type) {
				selected.Add(e.Sequence)
			}
		}
		return nil
	}); err != nil {
		return nil, err
	}
	return selected, saved.Events.check(ctx, x.events)
}
