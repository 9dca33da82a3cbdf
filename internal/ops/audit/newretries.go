package audit

import (
	"context"
	"slices"
	"time"

	"github.com/RoaringBitmap/roaring/v2/roaring64"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// A past is what a delivery's records say about its next attempt.
type past struct {
	// last is when the latest attempt began, in Unix nanoseconds.
	last int64
	// attempts counts all of them. tried is the number of the last attempt of its own that left the delivery waiting.
	attempts, tried int32
}

// NewRetries passes add the retries for the chosen sequences, which are among o.Failed and o.Unaccounted, in batches and
// in the order of the log. It needs 24 bytes for each sequence.
//
// A failed delivery gets the same retry as it would on request, and one that is unaccounted for the same as from the
// continuous audit. So whichever of them comes second stores nothing.
func (a *Auditor) NewRetries(ctx context.Context, o *Outstanding, chosen *roaring64.Bitmap, add func([]*attempt.Retry) error) error {
	if chosen.IsEmpty() {
		return nil
	}
	w, sequences := *o.walk, chosen.ToArray()
	w.span.Range = Range{From: chosen.Minimum(), To: chosen.Maximum()}
	pasts, delivered, err := a.readPasts(ctx, o, &w, sequences)
	if err != nil {
		return err
	}
	var batch []*attempt.Retry
	_, err = a.read(ctx, a.log.Headers(), o.eventFilter, w.span.Range, func(msg *store.Message) (bool, error) {
		i, isChosen := slices.BinarySearch(sequences, msg.Sequence)
		if !isChosen || delivered.Contains(msg.Sequence) {
			return true, nil
		}
		batch = append(batch, pasts[i].retry(msg, o.Failed.Contains(msg.Sequence)))
		if len(batch) < resendBatch {
			return true, nil
		}
		full := batch
		batch = nil
		return true, add(full)
	})
	if err != nil || len(batch) == 0 {
		return err
	}
	return add(batch)
}

// readPasts also returns the sequences that have been delivered since o was made.
func (a *Auditor) readPasts(ctx context.Context, o *Outstanding, w *walk, sequences []uint64) ([]past, *roaring64.Bitmap, error) {
	pasts, delivered := make([]past, len(sequences)), roaring64.New()
	err := a.records(ctx, o.recordFilter, w, func(r *attempt.Record, _ uint64) {
		i, isChosen := slices.BinarySearch(sequences, r.Sequence)
		if !isChosen || r.Endpoint != o.endpoint.ID {
			return
		}
		p := &pasts[i]
		if r.Number > 0 {
			p.attempts++
			p.last = max(p.last, r.Time.UnixNano())
		}
		if r.State == attempt.Waiting && r.Delivery().Series == attempt.LiveSeries {
			p.tried = int32(r.Number) //nolint:gosec // a schedule is short
		}
		if r.State == attempt.Delivered {
			delivered.Add(r.Sequence)
		}
	})
	return pasts, delivered, err
}

func (p past) retry(event *store.Message, isFailed bool) *attempt.Retry {
	tenant, eventType := streams.SplitEventSubject(event.Subject)
	ref, updated := store.RefOf(event), event.Time.UTC()
	if !isFailed {
		return &attempt.Retry{Sequence: ref.Sequence, Stored: ref.Stored, Tenant: tenant, Type: eventType, Number: int(p.tried) + 1, Due: updated}
	}
	if p.attempts > 0 {
		updated = time.Unix(0, p.last).UTC()
	}
	return attempt.OneMore(ref, tenant, eventType, int(p.attempts), updated)
}
