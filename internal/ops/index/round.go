package index

import (
	"context"
	"errors"
	"slices"
	"time"

	"go.etcd.io/bbolt"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// A round is what one transaction adds to the index: consecutive messages of each stream, which are either new or
// from the history. Each message is added exactly once, and the result does not depend on the order of the rounds.
type round struct {
	entries            *eventlog.Cache
	checkpoint         checkpoint
	events             []eventRow
	messages           []recordMessage
	eventIDs, checkIDs newIDs
	setAside           []eventlog.SetAside
	// expiring are events of which only the deliveries are added: see fillExpiring.
	expiring []eventRow
}

type recordMessage struct {
	sequence uint64
	records  []*attempt.Record
}

func (x *Index) newRound() *round {
	return &round{entries: x.entries, checkpoint: x.current(), eventIDs: newIDs{}, checkIDs: newIDs{}}
}

func (r *round) addEvent(msg *store.Message) error {
	entry, reason := r.entries.Read(msg)
	if reason != nil {
		r.setAside = append(r.setAside, eventlog.NewSetAside(eventlog.Unreadable, msg, reason))
		return nil
	}
	r.events = append(r.events, eventRow{
		sequence: entry.Sequence, stored: entry.Stored.UnixNano(), kind: kind{tenant: entry.Tenant, eventType: entry.Event.Type},
	})
	ids := IDsOf(entry).all()
	r.eventIDs.add(entry.Sequence, ids[:]...)
	return nil
}

func (r *round) addRecords(msg *store.Message) error {
	records, err := skim(msg)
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

func (m *recordMessage) summary() summary {
	first := m.records[0]
	s := summary{sequence: m.sequence, endpoint: first.Endpoint, state: first.State, first: nanosOf(first.Time), last: nanosOf(first.Time)}
	for _, r := range m.records {
		s.first, s.last = min(s.first, nanosOf(r.Time)), max(s.last, nanosOf(r.Time))
		if k := (kind{tenant: r.Tenant, eventType: r.Type}); !slices.Contains(s.kinds, k) {
			s.kinds = append(s.kinds, k)
		}
	}
	return s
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
	if err != nil || (r.checkpoint == before && len(r.expiring) == 0 && !all.Differs(x.endpoints)) {
		return err
	}
	if err := x.aside.Add(ctx, r.setAside...); err != nil {
		return err
	}
	err = x.update(func(tx *bbolt.Tx) error {
		w := writer{tx: tx, accounts: map[string]*account{}}
		if all.Differs(x.endpoints) {
			if err := w.matchEndpoints(all.Records, &before); err != nil {
				return err
			}
			x.byTenant = map[string][]*endpoint.Endpoint{}
			for _, e := range all.Records {
				x.byTenant[e.Tenant] = append(x.byTenant[e.Tenant], e)
			}
		}
		next := &r.checkpoint
		w.oweAll(r.expiring, x.byTenant)
		err := errors.Join(w.addEvents(r.events, x.byTenant), w.addRecords(r.messages, all.Records), w.flush(),
			w.addIDs(eventIDsBucket, r.eventIDs, next.History.Events, next.Events),
			w.addIDs(checkIDsBucket, r.checkIDs, next.History.Attempts, next.Attempts))
		next.History.settle(tx)
		return errors.Join(err, next.put(tx))
	})
	if err != nil {
		x.endpoints = nil
		return err
	}
	x.endpoints = all
	x.advance(r.checkpoint)
	return nil
}
