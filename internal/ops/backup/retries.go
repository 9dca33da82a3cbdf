package backup

import (
	"context"
	"fmt"
	"math"
	"net/http"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

const (
	// retryRounds is how often the retry stream is read up to its end. A retry can move twice without a record,
	// from the queue of its wait to attempt.NowQueue and on to attempt.BlockedQueue, and each move can hide it from
	// one round.
	retryRounds = 3
	// lateAckSpan is longer than a retry stays in its stream after its attempt has been recorded.
	lateAckSpan = time.Minute
	// deliveryPrefix starts the keys of the deliveries in the scratch. No subject starts with it.
	deliveryPrefix = "delivery "
	// ended is the delivery.Recorded of a delivery that needs no further attempt, whatever its number.
	ended = math.MaxInt32
)

// A retryCopy is the copy of the retry stream. The stream is read before the attempt log's end is noted, and the
// records up to that end then bring the copy up to date. They remove the retries that have been made since, and
// stand in for those that were stored too late to be read.
type retryCopy struct {
	*source
	spool      *spool
	deliveries *scratch
	// Only the records after the sequence recordsAbove, or stored after recordsAfter, can change the copy.
	recordsAbove uint64
	recordsAfter time.Time
	// lastStored is when the last message that was read was stored.
	lastStored time.Time
	// reused has the endpoints that have taken the id of a deleted one.
	reused map[string]*endpoint.Endpoint
}

// A delivery is what is known about one delivery's retry.
type delivery struct {
	// Recorded is the number of the attempt that was recorded last.
	Recorded int `json:"recorded,omitzero"`
	// Number and Free are those of the delivery's newest retry. The retry is still needed if Number is above
	// Recorded. It was either Stored at the sequence Place of the stream, or is Derived from a record.
	Number  int           `json:"n,omitzero"`
	Free    int           `json:"free,omitzero"`
	Place   uint64        `json:"place,omitzero"`
	Stored  time.Time     `json:"stored,omitzero"`
	Derived *derivedRetry `json:"derived,omitzero"`
}

type derivedRetry struct {
	Endpoint string         `json:"endpoint"`
	Queue    time.Duration  `json:"queue"`
	Retry    *attempt.Retry `json:"retry"`
	// Attempted is when the attempt that failed began.
	Attempted time.Time `json:"attempted"`
}

func deliveryKey(id string, d attempt.Delivery) string {
	return fmt.Sprintf("%s%s %020d %d %s", deliveryPrefix, id, d.Event.Sequence, d.Event.Stored, d.Series)
}

// read copies the stream. attempts is the state of the attempt log just before.
func (r *retryCopy) read(ctx context.Context, attempts store.State) error {
	r.recordsAbove, r.recordsAfter = attempts.LastSeq, attempts.LastTime.Add(-lateAckSpan)
	for round := range retryRounds {
		end, err := r.lastSequence(ctx)
		if err != nil {
			return err
		}
		var found uint64
		err = r.readTo(ctx, end, func(msg *store.Message) error {
			found++
			return r.add(msg)
		})
		if err == nil && round == 0 {
			err = r.countUnreadable(ctx, found)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (r *retryCopy) add(msg *store.Message) error {
	m := newMessage(msg)
	r.lastStored = m.stored
	if err := r.spool.write(m); err != nil {
		return err
	}
	id, retry := decodeRetry(m)
	if retry == nil {
		return nil
	}
	key := deliveryKey(id, retry.Delivery())
	var d delivery
	if err := r.deliveries.get(key, &d); err != nil || retry.Number < d.Number {
		return err
	}
	return r.deliveries.put(key, delivery{Number: retry.Number, Free: retry.Free, Place: m.sequence, Stored: m.stored})
}

// decodeRetry returns a nil Retry for a message that cannot be read. Such a message is saved as it is.
func decodeRetry(m message) (id string, retry *attempt.Retry) {
	id, _, _ = streams.SplitRetrySubject(m.subject)
	retry, _ = store.Decode[*attempt.Retry](m.data)
	return id, retry
}

// applyRecords takes each message of the backup's attempt log, in order.
func (r *retryCopy) applyRecords(msg *store.Message) error {
	if msg.Sequence <= r.recordsAbove && msg.Time.Before(r.recordsAfter) {
		return nil
	}
	records, _ := attempt.Decode(msg) // a message that cannot be read is saved as it is, and changes no retry
	for _, record := range records {
		// A test or a check has no retries, and the retry of a Holding record is in a bucket.
		if record.Sequence == 0 || record.Holding {
			continue
		}
		if err := r.applyRecord(record, msg.Time); err != nil {
			return err
		}
	}
	return nil
}

func (r *retryCopy) applyRecord(record *attempt.Record, stored time.Time) error {
	key := deliveryKey(record.Endpoint, record.Delivery())
	var d delivery
	if err := r.deliveries.get(key, &d); err != nil {
		return err
	}
	if record.State == attempt.Delivered && record.Number == 1 && d.Number == 0 {
		return nil // most deliveries never have a retry
	}
	isFinal := record.State != attempt.Waiting
	switch {
	case isFinal && d.Stored.After(stored):
		d.Recorded = 0 // someone has asked for this retry since the delivery ended
	case record.Number == 0 || (record.State == attempt.Delivered && record.Cause != attempt.Manual):
		d.Recorded = ended
	case d.Recorded != ended:
		d.Recorded = record.Number
	}
	if !isFinal && record.Number == d.Recorded && d.Number <= record.Number {
		if record.Status == http.StatusGone {
			d.Free++ // an attempt that disables its endpoint uses no step of the schedule
		}
		d = delivery{Recorded: d.Recorded, Number: record.Number + 1, Free: d.Free, Derived: derive(record, d.Free)}
	}
	return r.deliveries.put(key, d)
}

// derive returns the retry that was stored with a record in the state attempt.Waiting.
func derive(record *attempt.Record, free int) *derivedRetry {
	return &derivedRetry{
		Endpoint: record.Endpoint, Queue: attempt.QueueFor(record.Next.Sub(record.Time)), Attempted: record.Time,
		Retry: &attempt.Retry{
			Sequence: record.Sequence, Stored: record.Stored, WebhookID: record.WebhookID, Tenant: record.Tenant, Type: record.Type,
			Number: record.Number + 1, Free: free, Due: record.Next, Cause: record.Cause, Replay: record.Replay,
		},
	}
}

// noteEndpoint takes each message of the backup's endpoints.
func (r *retryCopy) noteEndpoint(m message) {
	e, err := store.Decode[*endpoint.Endpoint](m.data)
	if err == nil && e != nil && e.Reused && len(e.History) > 0 {
		r.reused[e.ID] = e
	}
}

// isInherited reports whether a retry from the given time belongs to a deleted endpoint whose id is in use again.
// The deletion purged that retry, and it must not be sent to the new endpoint.
func (r *retryCopy) isInherited(id string, retry *attempt.Retry, from time.Time) bool {
	e := r.reused[id]
	return e != nil && e.Inherited(&attempt.Record{Sequence: retry.Sequence, Tenant: retry.Tenant, Time: from})
}

// writeTo adds the retries that are still needed to the file. The derived ones get the sequences after the stream's
// last, and the time taken.
func (r *retryCopy) writeTo(f *fileWriter, taken time.Time) error {
	if taken.Before(r.lastStored) {
		taken = r.lastStored
	}
	return f.addSection(r.config, r.cursor, func(w *sectionWriter) error {
		if err := r.spool.drain(func(m message) error { return r.addIfNeeded(w, m) }); err != nil {
			return err
		}
		return eachValue(r.deliveries, deliveryPrefix, func(d delivery) error {
			derived := d.Derived
			if derived == nil || d.Number <= d.Recorded || r.isInherited(derived.Endpoint, derived.Retry, derived.Attempted) {
				return nil
			}
			text, err := store.Encode(derived.Retry)
			if err != nil {
				return err
			}
			return w.add(message{subject: streams.RetrySubject(derived.Endpoint, derived.Queue), sequence: w.section.Last + 1, stored: taken, data: text})
		})
	})
}

func (r *retryCopy) addIfNeeded(w *sectionWriter, m message) error {
	id, retry := decodeRetry(m)
	if retry == nil {
		return w.add(m)
	}
	var d delivery
	if err := r.deliveries.get(deliveryKey(id, retry.Delivery()), &d); err != nil {
		return err
	}
	if d.Place != m.sequence || d.Number <= d.Recorded || r.isInherited(id, retry, m.stored) {
		return nil
	}
	return w.add(m)
}
