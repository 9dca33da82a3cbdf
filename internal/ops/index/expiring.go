package index

import (
	"context"
	"errors"
	"time"
)

const (
	// expiryLead is how long before retention removes a missing event the index reads it.
	expiryLead = 5 * time.Minute
	// expiryRest is the pause once all such events have been read, or if they cannot be.
	expiryRest = 10 * time.Second
)

// fillExpiring adds the deliveries of the missing events that retention is about to remove. The history is read
// backwards and would come too late for them, so a delivery that is still waiting would never be recorded as expired.
//
// The events stay in the gap. Adding a delivery twice changes nothing, so a restart may begin again at the log's start.
func (x *Index) fillExpiring(ctx context.Context) error {
	if !x.current().History.Events.isOpen() || time.Now().Before(x.filler.expiringDue) {
		return nil
	}
	r := x.newRound()
	through, more, err := x.readExpiring(ctx, r)
	if err == nil {
		r.expiring, r.events, r.eventIDs = r.events, nil, nil
		err = x.apply(ctx, r)
	}
	if errors.Is(err, errUnusable) || ctx.Err() != nil {
		return err
	}
	x.expiringFault.Report(err)
	if err == nil {
		x.filler.expiringThrough = through
	}
	if err != nil || !more {
		x.filler.expiringDue = time.Now().Add(expiryRest)
	}
	return nil
}

// readExpiring adds up to a span of those events to the round. It returns the last sequence that has been read, and
// whether it has stopped at the span's end.
func (x *Index) readExpiring(ctx context.Context, r *round) (through uint64, more bool, err error) {
	through = x.filler.expiringThrough
	info, err := x.events.Info(ctx)
	if err != nil || !isPastRetention(info, info.State.FirstTime.Add(-expiryLead)) {
		return through, false, err
	}
	var messages, bytes uint64
	for msg, err := range x.events.Scan(ctx, ">", through+1) {
		if err != nil || msg.Sequence > r.checkpoint.History.Events.Last || !isPastRetention(info, msg.Time.Add(-expiryLead)) {
			return through, false, err
		}
		if err := r.addEvent(msg); err != nil {
			return through, false, err
		}
		through, messages, bytes = msg.Sequence, messages+1, bytes+uint64(len(msg.Data))
		if messages == x.filler.pace.Span || bytes >= spanBytes {
			return through, true, nil
		}
	}
	return through, false, nil
}
