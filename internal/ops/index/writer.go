package index

import (
	"errors"
	"fmt"

	"go.etcd.io/bbolt"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
)

// maxBacklog is the most indexed events that are added to a new endpoint's table in one transaction. If the
// endpoint is owed more, the index is built again instead, which is done in rounds.
const maxBacklog = 100_000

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
			a.added = nil
		}
	}
	return err
}

// matchEndpoints creates a table for each new endpoint, fills it with the already indexed events that the
// endpoint is owed, and removes the tables of deleted endpoints. It compares each endpoint's Generation, so that
// a deletion is noticed even if the id is in use again.
func (w writer) matchEndpoints(endpoints map[string]*endpoint.Endpoint, indexed *checkpoint) (err error) {
	var deleted []string
	kept := map[string]bool{}
	for a, generation := range accountsOf(w.tx) {
		if e := endpoints[a.id]; e == nil || generation != e.Generation() {
			deleted = append(deleted, a.id)
		} else {
			kept[a.id] = true
		}
	}
	for _, id := range deleted {
		err = errors.Join(err, deleteAccount(w.tx, id))
	}
	for id, e := range endpoints {
		if err != nil || kept[id] {
			continue
		}
		if max(e.History[0].From, indexed.History.Events.Last)+maxBacklog < indexed.Events.Sequence {
			return fmt.Errorf("%w: an endpoint is owed much of what is indexed", errUnusable)
		}
		if err := createAccount(w.tx, id, e.Generation()); err != nil {
			return err
		}
		for event := range eventsOf(w.tx).ascend(e.History[0].From) {
			w.owe(e, event)
		}
	}
	return err
}

func (w writer) owe(e *endpoint.Endpoint, event *eventRow) {
	if e.Owes(event.sequence, event.tenant, event.eventType) {
		w.account(e.ID).owe(event)
	}
}

func (w writer) oweAll(events []eventRow, byTenant map[string][]*endpoint.Endpoint) {
	for i := range events {
		for _, tenant := range [...]string{"", events[i].tenant} {
			for _, e := range byTenant[tenant] {
				w.owe(e, &events[i])
			}
		}
	}
}

func (w writer) addEvents(events []eventRow, byTenant map[string][]*endpoint.Endpoint) error {
	w.oweAll(events, byTenant)
	return eventsOf(w.tx).add(events, keepFirst)
}

func (w writer) addRecords(messages []recordMessage, endpoints map[string]*endpoint.Endpoint) error {
	replays, summaries := map[string]Progress{}, make([]summary, len(messages))
	for i, msg := range messages {
		summaries[i] = msg.summary()
		a, e := w.account(summaries[i].endpoint), endpoints[summaries[i].endpoint]
		for _, r := range msg.records {
			if a != nil && !e.Inherited(r) {
				a.record(r, msg.sequence)
			}
			if r.Replay != "" {
				p, seen := replays[r.Replay]
				if !seen {
					p = progressOf(w.tx, r.Replay)
				}
				replays[r.Replay] = p.after(r)
			}
		}
	}
	err := summariesOf(w.tx).add(summaries, keepFirst)
	for id, p := range replays {
		err = errors.Join(err, p.put(w.tx, id))
	}
	return err
}

// addIDs adds the ids of one stream's messages, all of which the index has between the gap and the place.
func (w writer) addIDs(name string, ids newIDs, missing gap, read place) error {
	t, from := idTable{tableOf(w.tx, name)}, missing.Last
	if missing.isOpen() {
		from++
	}
	return errors.Join(t.add(ids), t.sortSegment(from, read.Sequence))
}
