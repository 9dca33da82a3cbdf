package index

import (
	"context"
	"errors"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"go.etcd.io/bbolt"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
)

const (
	// maxTidy bounds the deliveries that one pass records as expired.
	maxTidy = 5000
	// maxPrune bounds the rows of one kind that one pass removes.
	maxPrune      = 50_000
	pruneInterval = time.Minute
)

// tidy brings the index in line with what retention has removed from the streams, and returns errUnusable if they
// have lost anything else. It reports whether there is more to do.
func (x *Index) tidy(ctx context.Context) (more bool, err error) {
	logInfo, records, err := x.checkStreams(ctx)
	// A delivery that seems to be waiting may have a record among the missing ones.
	if err != nil || x.current().History.Attempts.isOpen() {
		return false, err
	}
	if logInfo.State.FirstSeq > max(x.expiredBelow, 1) {
		var early bool
		more, early, err = x.expire(ctx, logInfo)
		if more || err != nil {
			return more, err
		}
		if !early {
			x.expiredBelow = logInfo.State.FirstSeq
		}
	}
	if time.Since(x.pruned) < pruneInterval {
		return false, nil
	}
	more, err = x.prune(logInfo.State.FirstSeq, time.Now().Add(-records.Config.MaxAge))
	if !more {
		x.pruned = time.Now()
	}
	return more, err
}

// expire writes an Expired record to the attempt log for each delivery that was still waiting when retention
// removed its event. A consumer skips such events silently, so only the index knows what they were.
//
// An event that is gone although it is younger than the retention was lost, and gets no such record. early reports
// whether there is one.
func (x *Index) expire(ctx context.Context, logInfo *jetstream.StreamInfo) (more, early bool, err error) {
	var batches [][]*attempt.Record
	err = x.view(func(tx *bbolt.Tx) error {
		room := maxTidy
		for a := range accountsOf(tx) {
			var records []*attempt.Record
			for row := range a.rowsIn(waiting) {
				if row.sequence >= logInfo.State.FirstSeq || len(records) == room {
					break
				}
				d := row.delivery(a.id)
				if !isPastRetention(logInfo, d.Stored) {
					early = true
					break
				}
				records = append(records, &attempt.Record{
					Endpoint: a.id, Sequence: d.Sequence, Stored: row.stored, Tenant: d.Tenant, Type: d.Type,
					Time: latest(time.Now().UTC(), d.Last), State: attempt.Expired, Error: "retention removed the event while it was waiting",
				})
			}
			room -= len(records)
			if len(records) > 0 {
				batches = append(batches, records)
			}
		}
		return nil
	})
	for _, records := range batches {
		if err == nil {
			_, err = x.attempts.Append(ctx, records)
		}
		if err == nil {
			x.log.Warn("deliveries expired: retention removed their events", "endpoint", records[0].Endpoint, "count", len(records))
		}
	}
	return len(batches) > 0, early, err
}

func latest(a, b time.Time) time.Time {
	if a.Before(b) {
		return b
	}
	return a
}

// prune drops the events below the sequence first, and the other rows that are older than cutoff, which is how far
// back the attempt log reaches.
func (x *Index) prune(first uint64, cutoff time.Time) (more bool, err error) {
	err = x.update(func(tx *bbolt.Tx) error {
		events, _, eventsErr := eventsOf(tx).dropWhile(maxPrune, func(e *eventRow) bool { return e.sequence < first })
		messages, through, messagesErr := summariesOf(tx).dropWhile(maxPrune, func(s *summary) bool { return s.last < cutoff.UnixNano() })
		moreEventIDs, eventIDsErr := idTable{tableOf(tx, eventIDsBucket)}.dropBelow(first)
		moreCheckIDs, checkIDsErr := idTable{tableOf(tx, checkIDsBucket)}.dropBelow(through)
		err, room := errors.Join(eventsErr, messagesErr, eventIDsErr, checkIDsErr), maxPrune
		for a := range accountsOf(tx) {
			dropped, _, dropErr := a.rows().dropWhile(room, func(d *deliveryRow) bool { return d.sequence < first && d.stored < cutoff.UnixNano() })
			room, err = room-dropped, errors.Join(err, dropErr, a.flush(), a.pruneActivity())
		}
		more = max(events, messages) >= maxPrune || moreEventIDs || moreCheckIDs || room <= 0
		return err
	})
	return more, err
}
