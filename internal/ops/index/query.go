package index

import (
	"cmp"
	"math"
	"time"

	"go.etcd.io/bbolt"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
)

// maxScan bounds the rows that one page looks at. A page that ends there may be
// short or empty, and still has a cursor.
const maxScan = 2_000_000

// A Filter chooses rows. A zero field chooses all.
type Filter struct {
	Tenant       string
	Types        endpoint.Patterns
	State        attempt.State
	Since, Until time.Time
}

func (f *Filter) takesKind(tenant, eventType string) bool {
	return (f.Tenant == "" || f.Tenant == tenant) && f.Types.Match(eventType)
}

func (f *Filter) takesTime(first, last time.Time) bool {
	return !last.Before(f.Since) && (f.Until.IsZero() || !first.After(f.Until))
}

func (f *Filter) takesState(state attempt.State) bool { return f.State == "" || f.State == state }

// TakesEvent reports whether the event matches the filter. Since and Until apply to the time at which the event
// was stored.
func (f *Filter) TakesEvent(e *Event) bool {
	return f.takesKind(e.Tenant, e.Type) && f.takesTime(e.Stored, e.Stored)
}

// TakesDelivery reports whether the delivery matches the filter. Since and Until apply to the time at which the
// delivery last changed.
func (f *Filter) TakesDelivery(d *Delivery) bool {
	return f.takesState(d.State) && f.takesKind(d.Tenant, d.Type) && f.takesTime(d.Updated(), d.Updated())
}

// A Cursor is where a page ends, and the next page starts just beyond it. As an argument, the zero Cursor means
// the start of a list. As a result, it means the end.
type Cursor struct {
	Sequence uint64
	// Part tells apart the rows of one sequence.
	Part string
}

// Precedes reports whether a row comes after the cursor, in a list with the newest first.
func (c Cursor) Precedes(sequence uint64, part string) bool {
	return c.Sequence == 0 || sequence < c.Sequence || (sequence == c.Sequence && part > c.Part)
}

// Events returns a page of events at or above the sequence first, newest first or oldest first.
//
// Like the other lists, it ends a page early where history is missing, and gives it a cursor. If that page would be
// empty, it fails instead.
func (x *Index) Events(f Filter, first uint64, from Cursor, ascending bool, limit int) (page []Event, next Cursor, err error) {
	err = x.viewAll(func(tx *bbolt.Tx, h *history) error {
		start, rows := first, eventsOf(tx).descend(cmp.Or(from.Sequence, math.MaxUint64))
		if ascending {
			start, next = max(from.Sequence+1, first), from
			rows = eventsOf(tx).ascend(start)
		}
		needsHistory := start <= h.Events.Last && !h.hasEventsSince(f.Since)
		if needsHistory && ascending {
			return h.err()
		}
		scanned := 0
		for row := range rows {
			if row.sequence < first {
				break
			}
			scanned++
			if len(page) == limit || scanned > maxScan {
				return nil
			}
			if e := row.event(); f.TakesEvent(&e) {
				page = append(page, e)
			}
			next.Sequence = row.sequence
		}
		if needsHistory && len(page) == 0 {
			return h.err()
		}
		// An ascending list keeps its cursor at the end, because more events may be published.
		if !ascending && !needsHistory {
			next = Cursor{}
		}
		return nil
	})
	return page, next, err
}
