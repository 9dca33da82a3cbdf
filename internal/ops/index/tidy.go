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
	// maxTidy bounds the rows of one kind that one pass looks at.
	maxTidy       = 5000
	pruneInterval = time.Minute
)

// tidy brings the index in line with what retention has removed from the streams, and returns errUnusable if they
// have lost anything else. It reports whether there is more to do.
func (x *Index) tidy(ctx context.Context) (more bool, err error) {
	logInfo, records, err := x.checkStreams(ctx)
	if err != nil {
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
		return tx.Bucket([]byte(endpointsBucket)).ForEachBucket(func(id []byte) error {
			a := accountOf(tx, string(id))
			var records []*attempt.Record
			for _, sequence := range a.oldest(waitingKey, logInfo.State.FirstSeq, room) {
				d, _ := a.get(sequence)
				if !isPastRetention(logInfo, d.Stored) {
					early = true
					break
				}
				records = append(records, &attempt.Record{
					Endpoint: a.id, Sequence: sequence, Stored: d.Stored.UnixNano(), Tenant: d.Tenant, Type: d.Type,
					Time: latest(time.Now().UTC(), d.Last), State: attempt.Expired, Error: "retention removed the event while it was waiting",
				})
			}
			room -= len(records)
			if len(records) > 0 {
				batches = append(batches, records)
			}
			return nil
		})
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
		drop := func(name string, old func(n uint64, value row) bool) (last uint64, err error) {
			b := bucket(tx, name)
			var keys []uint64
			cursor := b.Cursor()
			for key, value := cursor.First(); key != nil && len(keys) < maxTidy && old(numberOf(key), value); key, value = cursor.Next() {
				keys = append(keys, numberOf(key))
			}
			for _, n := range keys {
				err = errors.Join(err, b.Delete(number(n)))
				last = n
			}
			more = more || len(keys) == maxTidy
			return last, err
		}
		var errs [5]error
		var through uint64
		_, errs[0] = drop(eventsBucket, func(sequence uint64, _ row) bool { return sequence < first })
		_, errs[1] = drop(eventIDsBucket, func(block uint64, _ row) bool { return block < first/blockSize })
		through, errs[2] = drop(attemptsBucket, func(_ uint64, value row) bool { return readSummaryTime(value).Before(cutoff) })
		_, errs[3] = drop(checkIDsBucket, func(block uint64, _ row) bool { return block < through/blockSize })

		w, room := writer{tx: tx, accounts: map[string]*account{}}, maxTidy
		errs[4] = tx.Bucket([]byte(endpointsBucket)).ForEachBucket(func(id []byte) error {
			a := accountOf(tx, string(id))
			for _, sequence := range a.oldest(rowKey, first, room) {
				d, _ := a.get(sequence)
				if !d.Stored.Before(cutoff) {
					break
				}
				w.account(a.id).open(d.Event).State = ""
				room--
			}
			return a.pruneActivity()
		})
		more = more || room == 0
		return errors.Join(errors.Join(errs[:]...), w.flush())
	})
	return more, err
}
