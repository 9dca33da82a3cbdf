package index

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"go.etcd.io/bbolt"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// maxBackfill is the most indexed events that are added to a new endpoint's bucket in one transaction. If the
// endpoint is owed more, the index is built again instead, which is done in rounds.
const maxBackfill = 100_000

// A round is what one transaction adds to the index.
type round struct {
	entries            *eventlog.Cache
	checkpoint         checkpoint
	events             []Event
	messages           []recordMessage
	eventIDs, checkIDs newIDs
	setAside           []eventlog.SetAside
}

type recordMessage struct {
	sequence uint64
	records  []*attempt.Record
}

func (r *round) addEvent(msg *store.Message) error {
	r.checkpoint.Events = place{Sequence: msg.Sequence, Stored: msg.Time}
	entry, reason := r.entries.Read(msg)
	if reason != nil {
		r.setAside = append(r.setAside, eventlog.NewSetAside(eventlog.Unreadable, msg, reason))
		return nil
	}
	r.events = append(r.events, Event{Sequence: entry.Sequence, Stored: entry.Stored, Tenant: entry.Tenant, Type: entry.Event.Type})
	r.eventIDs.add(entry.Sequence, entry.Event.ID, entry.WebhookID, entry.TransactionID())
	return nil
}

func (r *round) addRecords(msg *store.Message) error {
	r.checkpoint.Attempts = place{Sequence: msg.Sequence, Stored: msg.Time}
	records, err := attempt.Decode(msg)
	if err != nil || len(records) == 0 {
		return err
	}
	r.messages = append(r.messages, recordMessage{sequence: msg.Sequence, records: records})
	for _, record := range records {
		if record.Cause == attempt.Check {
			r.checkIDs.add(msg.Sequence, record.Transaction, record.WebhookID)
		}
	}
	return nil
}

func (x *Index) apply(ctx context.Context, r *round) error {
	if err := x.currentFile().err(); err != nil {
		return err
	}
	before := x.current()
	// The registry is read after the events, so that the endpoints' histories are final for those events.
	moment := time.Now()
	if len(r.events) == 0 && len(r.messages) == 0 {
		moment = moment.Add(-idleWait)
	}
	all, err := x.registry.Settled(ctx, moment)
	if err != nil || (r.checkpoint == before && !all.Differs(x.endpoints)) {
		return err
	}
	if err := x.aside.Add(ctx, r.setAside...); err != nil {
		return err
	}
	err = x.update(func(tx *bbolt.Tx) error {
		w := writer{tx: tx, accounts: map[string]*account{}}
		if all.Differs(x.endpoints) {
			if err := w.matchEndpoints(all.Records, before.Events.Sequence); err != nil {
				return err
			}
			x.byTenant = map[string][]*endpoint.Endpoint{}
			for _, e := range all.Records {
				x.byTenant[e.Tenant] = append(x.byTenant[e.Tenant], e)
			}
		}
		return errors.Join(w.addEvents(r.events, x.byTenant), w.addRecords(r.messages, all.Records), w.flush(),
			r.eventIDs.store(bucket(tx, eventIDsBucket)), r.checkIDs.store(bucket(tx, checkIDsBucket)), r.checkpoint.put(tx))
	})
	if err != nil {
		x.endpoints = nil
		return err
	}
	x.endpoints = all
	x.advance(r.checkpoint)
	return nil
}

// A writer makes one transaction's changes.
type writer struct {
	tx       *bbolt.Tx
	accounts map[string]*account
}

// account returns the endpoint's account, or nil if the endpoint has been deleted.
func (w writer) account(id string) *account {
	a, opened := w.accounts[id]
	if !opened {
		a = accountOf(w.tx, id)
		w.accounts[id] = a
	}
	return a
}

func (w writer) flush() (err error) {
	for _, a := range w.accounts {
		if a != nil {
			err = errors.Join(err, a.flush())
		}
	}
	return err
}

// matchEndpoints creates a bucket for each new endpoint, fills it with the already indexed events that the
// endpoint is owed, and removes the buckets of deleted endpoints. A bucket stores its
// endpoint's Generation, so that a deletion is noticed even if the id is in use again.
func (w writer) matchEndpoints(endpoints map[string]*endpoint.Endpoint, indexed uint64) error {
	parent := w.tx.Bucket([]byte(endpointsBucket))
	var deleted [][]byte
	err := parent.ForEachBucket(func(id []byte) error {
		e, generation := endpoints[string(id)], accountOf(w.tx, string(id)).generation()
		if e == nil || generation != e.Generation() {
			deleted = append(deleted, slices.Clone(id))
		}
		return nil
	})
	for _, id := range deleted {
		err = errors.Join(err, parent.DeleteBucket(id))
	}
	for id, e := range endpoints {
		if err != nil || parent.Bucket([]byte(id)) != nil {
			continue
		}
		if e.History[0].From+maxBackfill < indexed {
			return fmt.Errorf("%w: an endpoint is owed much of what is indexed", errUnusable)
		}
		if err = createAccount(w.tx, id, e.Generation()); err != nil {
			break
		}
		cursor := bucket(w.tx, eventsBucket).Cursor()
		for key, value := cursor.Seek(number(e.History[0].From)); key != nil; key, value = cursor.Next() {
			var event Event
			event.decode(key, (*row)(&value))
			w.owe(e, event)
		}
	}
	return err
}

func (w writer) owe(e *endpoint.Endpoint, event Event) {
	if e.Owes(event.Sequence, event.Tenant, event.Type) {
		w.account(e.ID).open(event)
	}
}

func (w writer) addEvents(events []Event, byTenant map[string][]*endpoint.Endpoint) error {
	rows := bucket(w.tx, eventsBucket)
	for _, event := range events {
		if err := rows.Put(number(event.Sequence), event.encode()); err != nil {
			return err
		}
		for _, tenant := range [...]string{"", event.Tenant} {
			for _, e := range byTenant[tenant] {
				w.owe(e, event)
			}
		}
	}
	return nil
}

func (w writer) addRecords(messages []recordMessage, endpoints map[string]*endpoint.Endpoint) (err error) {
	replays := map[string]Progress{}
	for _, msg := range messages {
		first := msg.records[0]
		s, a := summary{endpoint: first.Endpoint, state: first.State, first: first.Time, last: first.Time}, w.account(first.Endpoint)
		for _, r := range msg.records {
			if a != nil && !endpoints[first.Endpoint].Inherited(r) {
				a.record(r, msg.sequence)
			}
			if r.Time.Before(s.first) {
				s.first = r.Time
			} else if r.Time.After(s.last) {
				s.last = r.Time
			}
			if kind := [2]string{r.Tenant, r.Type}; !slices.Contains(s.kinds, kind) {
				s.kinds = append(s.kinds, kind)
			}
			if r.Replay != "" {
				p, seen := replays[r.Replay]
				if !seen {
					p = progressOf(w.tx, r.Replay)
				}
				replays[r.Replay] = p.after(r)
			}
		}
		err = errors.Join(err, bucket(w.tx, attemptsBucket).Put(number(msg.sequence), s.encode()))
	}
	for id, p := range replays {
		err = errors.Join(err, bucket(w.tx, replaysBucket).Put([]byte(id), row{}.int(p.Sent).int(p.Delivered).int(p.Failed).int(p.Filtered)))
	}
	return err
}

// Progress counts a replay's events.
type Progress struct {
	// Sent counts the events that have had their first attempt. Those that are neither Delivered nor Failed are
	// being retried.
	Sent, Delivered, Failed int
	// Filtered counts the events that the endpoint's filter left out.
	Filtered int
}

func progressOf(tx *bbolt.Tx, id string) (p Progress) {
	r := row(bucket(tx, replaysBucket).Get([]byte(id)))
	p.Sent = r.readInt()
	p.Delivered = r.readInt()
	p.Failed = r.readInt()
	if len(r) > 0 { // the row of an earlier release ends here
		p.Filtered = r.readInt()
	}
	return p
}

func (p Progress) after(r *attempt.Record) Progress {
	if r.Number == 1 {
		p.Sent++
	}
	switch r.State {
	case attempt.Delivered:
		p.Delivered++
	case attempt.Filtered:
		p.Filtered++
	case attempt.Waiting:
	default:
		p.Failed++
	}
	return p
}
