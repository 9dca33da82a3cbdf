package index

import (
	"context"
	"fmt"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"go.etcd.io/bbolt"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// A holes counts the sequences that are missing between a stream's first and last. The log and the attempt log
// allow no deletions, so each is a message that storage has lost.
type holes struct {
	// Count is the most that were seen while the stream began at the sequence First.
	Count int    `json:"count"`
	First uint64 `json:"first"`
}

// after returns what to remember of the stream's state. The count falls only when retention has moved the stream's
// start, so that replicas which disagree do not cause a rebuild at each change of leader.
func (h holes) after(state store.State) holes {
	switch {
	case state.NumDeleted <= h.Count && state.FirstSeq <= h.First:
		return h
	case state.NumDeleted == 0:
		return holes{}
	default:
		return holes{Count: state.NumDeleted, First: state.FirstSeq}
	}
}

// checkStreams returns the streams' current information. It returns errUnusable if either has lost messages that
// the index may have read, and that retention cannot have removed.
func (x *Index) checkStreams(ctx context.Context) (events, records *jetstream.StreamInfo, err error) {
	if events, err = x.events.Info(ctx); err != nil {
		return nil, nil, err
	}
	if records, err = x.records.Info(ctx); err != nil {
		return nil, nil, err
	}
	saved := x.current()
	var lastEvent, lastRecord time.Time
	if err := x.view(func(tx *bbolt.Tx) error {
		if removed := eventsOf(tx).below(events.State.FirstSeq); len(removed) > 0 {
			lastEvent = timeOf(removed[len(removed)-1].stored)
		}
		if removed := summariesOf(tx).below(records.State.FirstSeq); len(removed) > 0 {
			lastRecord = timeOf(removed[len(removed)-1].last)
		}
		return nil
	}); err != nil {
		return nil, nil, err
	}
	if err := checkLoss(events, saved.Events, saved.EventHoles, lastEvent); err != nil {
		return nil, nil, err
	}
	if err := checkLoss(records, saved.Attempts, saved.AttemptHoles, lastRecord); err != nil {
		return nil, nil, err
	}
	next := saved
	next.EventHoles, next.AttemptHoles = saved.EventHoles.after(events.State), saved.AttemptHoles.after(records.State)
	if next == saved {
		return events, records, nil
	}
	if err := x.update(next.put); err != nil {
		return nil, nil, err
	}
	x.advance(next)
	return events, records, nil
}

// checkLoss judges one stream, which the index has read up to read. lastRemoved is the time of the newest indexed
// message that is below the stream's start, or zero.
func checkLoss(info *jetstream.StreamInfo, read place, known holes, lastRemoved time.Time) error {
	if read.Sequence > 0 && info.State.NumDeleted > known.Count {
		return fmt.Errorf("%w: %s has lost messages (%d are missing, and %d were before)",
			errUnusable, info.Config.Name, info.State.NumDeleted, known.Count)
	}
	// The clocks of a cluster's nodes may differ a little.
	tolerance := min(info.Config.MaxAge/10, time.Minute)
	if !lastRemoved.IsZero() && !isPastRetention(info, lastRemoved.Add(-tolerance)) {
		return fmt.Errorf("%w: %s has lost messages below sequence %d that are younger than its retention",
			errUnusable, info.Config.Name, info.State.FirstSeq)
	}
	return nil
}

// isPastRetention reports whether retention can have removed a message that was stored at the time. It goes by the
// server's clock, as retention does.
func isPastRetention(info *jetstream.StreamInfo, stored time.Time) bool {
	return info.Config.MaxAge > 0 && info.TimeStamp.Sub(stored) >= info.Config.MaxAge
}
