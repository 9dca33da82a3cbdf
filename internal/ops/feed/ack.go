package feed

import (
	"context"
	"slices"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/seqset"
)

// ackBatch is how many deliveries an ack records at a time. After each batch it stores how far it has come.
const ackBatch = 1000

// Ack records a pull endpoint's events up to a sequence as delivered, or as filtered, and returns how far the endpoint
// has acked. That is further than the sequence if it had been before, or if the next events are ones that the content
// filter leaves out.
//
// As in the engine, the records are stored before the position moves. So after a failure, the same ack can repeat a
// record but cannot leave one out.
func (s *Service) Ack(ctx context.Context, tenant, id string, sequence uint64) (uint64, error) {
	release, err := s.scans.take(ctx, tenant)
	if err != nil {
		return 0, err
	}
	defer release()
	v, err := s.open(ctx, tenant, id)
	if err != nil {
		return 0, err
	}
	pending, isRewound := v.pendingRewind()
	switch {
	case !v.Pulls():
		return 0, ErrPushes
	case isRewound && sequence > pending.survived:
		return 0, pending.error("sequence", sequence)
	case sequence > v.last:
		return 0, beyondEnd("sequence", sequence, v.last)
	}
	acked, err := s.deps.Registry.Acked(ctx, v.Endpoint, v.position)
	if err != nil || sequence <= acked {
		return acked, err
	}
	return s.record(ctx, v, acked, sequence)
}

// A batch is a range of the log that an ack has read, with the records for it.
type batch struct {
	seqset.Range
	records []*attempt.Record
	// asked is the reader's own sequence, and stored is the time of the log's last message when the ack began.
	asked  uint64
	stored int64
}

func (s *Service) record(ctx context.Context, v *view, acked, sequence uint64) (uint64, error) {
	b := batch{Range: seqset.Range{From: acked + 1}, asked: sequence, stored: v.end().Stored}
	var beyondSince time.Time
	for at, err := range s.steps(ctx, v, seqset.Range{From: acked + 1, To: v.ackEnd(sequence)}) {
		if err != nil {
			return 0, err
		}
		if at.sequence > sequence && beyondSince.IsZero() {
			beyondSince = time.Now()
		}
		if at.sequence > sequence && (at.taken || time.Since(beyondSince) > time.Second) {
			break
		}
		if at.entry == nil {
			continue
		}
		b.records, b.To = append(b.records, v.recordOf(at)), at.sequence
		if len(b.records) == ackBatch {
			reached, err := s.commit(ctx, v, b)
			if err != nil || reached < b.To {
				return reached, err
			}
			b.records, b.From = nil, reached+1
		}
	}
	b.To = max(b.To, sequence)
	return s.commit(ctx, v, b)
}

// ackEnd returns how far an ack may go. The reader never sees an event that the content filter leaves out, so one that
// follows the reader's last would otherwise count as waiting. An ack stops before a hole, of which the reader must be told.
func (v *view) ackEnd(sequence uint64) uint64 {
	if v.At(sequence+1).Filter == nil || sequence+1 < v.first {
		return sequence
	}
	if hole, found := v.firstHole(seqset.Range{From: sequence + 1, To: v.last}); found {
		return hole.From - 1
	}
	return v.last
}

func (v *view) recordOf(at step) *attempt.Record {
	first := attempt.FirstAttempt(at.entry, "")
	if !at.taken {
		return first.Filter(v.ID, v.Owes)
	}
	record := first.End(v.ID, attempt.Delivered, "")
	record.Cause, record.Number = attempt.Ack, 1
	return record
}

// commit stores a batch, and returns the sequence that the ack has reached. It first checks that NATS has skipped no
// event, because no later ack would come back for it.
func (s *Service) commit(ctx context.Context, v *view, b batch) (reached uint64, err error) {
	if err := s.recheck(ctx, v, b.Range); err != nil {
		return 0, err
	}
	if hole, found := v.firstHole(seqset.Range{From: max(b.From, b.asked+1), To: b.To}); found {
		b.To = hole.From - 1
		b.records = slices.DeleteFunc(b.records, func(r *attempt.Record) bool { return r.Sequence > b.To })
	}
	var lastRecord uint64
	if len(b.records) > 0 {
		if lastRecord, err = s.attempts.Append(ctx, b.records); err != nil {
			return 0, err
		}
	}
	return b.To, s.deps.Registry.Ack(ctx, v.Endpoint, endpoint.Place{Sequence: b.To, Stored: b.stored}, lastRecord)
}
