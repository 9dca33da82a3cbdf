package index

import (
	"context"

	"github.com/RoaringBitmap/roaring/v2/roaring64"
	"go.etcd.io/bbolt"
)

// Select returns the sequences, from one to another, of the log's events that
// are wanted. It fails if the index has not come that far, or is of a log that has
// since been restored, so it never answers with too few.
func (x *Index) Select(ctx context.Context, from, to uint64, wanted func(sequence uint64, tenant, eventType string) bool) (*roaring64.Bitmap, error) {
	log, err := x.events.Info(ctx)
	if err != nil {
		return nil, err
	}
	selected := roaring64.New()
	var h head
	if err := x.view(func(tx *bbolt.Tx) (err error) {
		if h, err = headOf(tx); err != nil {
			return err
		}
		if h.Events.Sequence < to {
			return &BehindError{to - h.Events.Sequence}
		}
		var e Event
		c := bucket(tx, eventsBucket).Cursor()
		for key, value := c.Seek(number(max(from, log.State.FirstSeq))); key != nil && numberOf(key) <= to; key, value = c.Next() {
			if e.decode(key, (*row)(&value)); wanted(e.Sequence, e.Tenant, e.Type) {
				selected.Add(e.Sequence)
			}
		}
		return nil
	}); err != nil {
		return nil, err
	}
	return selected, h.Events.check(ctx, x.events)
}
