package feed

import (
	"context"
	"errors"
	"fmt"

	"github.com/RoaringBitmap/roaring/v2/roaring64"

	"github.com/ledgerhook/ledgerhook/internal/ops/index"
	"github.com/ledgerhook/ledgerhook/internal/platform/seqset"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// maxSuspects bounds the events that one check looks up. The next read of the range goes on with the others.
const maxSuspects = 1000

// recheck comes after a range has been read, and brings the view's extent up to date with whatever the read has passed over.
//
// NATS skips a message whose checksum is wrong and still counts it, and a filtered scan cannot see the hole. Reading
// every sequence would cost the size of the log, so the scan is compared with what the index saw when the events were new.
func (s *Service) recheck(ctx context.Context, v *view, r seqset.Range) error {
	var suspects []uint64
	if s.deps.Index != nil {
		// An index that cannot be read is being built again, and has nothing to compare with.
		_ = s.deps.Index.EachDelivery(v.ID, max(r.From, v.first), r.To, func(e *index.Event) {
			if len(suspects) < maxSuspects && !v.seen.Contains(e.Sequence) && !v.missing.Contains(e.Sequence) && v.Owes(e.Sequence, e.Tenant, e.Type) {
				suspects = append(suspects, e.Sequence)
			}
		})
	}
	absent := roaring64.New()
	for _, sequence := range suspects {
		msg, err := s.log.Get(ctx, sequence)
		switch {
		case errors.Is(err, store.ErrNotFound):
			absent.Add(sequence)
		case err != nil:
			return err
		case v.judge(msg).entry != nil:
			return fmt.Errorf("%w: a replica of the log has passed over sequence %d; send the request again", store.ErrDamaged, sequence)
		}
	}
	if !absent.IsEmpty() {
		info, err := s.log.Info(ctx)
		if err != nil {
			return err
		}
		inLog := seqset.Range{From: info.State.FirstSeq, To: info.State.LastSeq}
		if err := s.deps.Damage.AddMissing(ctx, streams.Log, inLog.Within(absent)); err != nil {
			return err
		}
	}
	now, err := s.readExtent(ctx)
	v.extent = now
	return err
}
