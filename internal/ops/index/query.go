package index

import (
	"cmp"
	"container/heap"
	"iter"
	"math"
	"slices"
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
func (x *Index) Events(f Filter, first uint64, from Cursor, ascending bool, limit int) (page []Event, next Cursor, err error) {
	err = x.viewAll(func(tx *bbolt.Tx) error {
		c := bucket(tx, eventsBucket).Cursor()
		key, value := c.SeekBelow(number(cmp.Or(from.Sequence, math.MaxUint64)))
		step := c.Prev
		if ascending {
			key, value = c.Seek(number(max(from.Sequence+1, first)))
			step, next = c.Next, from
		}
		var e Event
		for scanned := 0; key != nil && numberOf(key) >= first; key, value = step() {
			scanned++
			if len(page) == limit || scanned > maxScan {
				return nil
			}
			e.decode(key, (*row)(&value))
			if f.TakesEvent(&e) {
				page = append(page, e)
			}
			next.Sequence = e.Sequence
		}
		// An ascending list keeps its cursor at the end, because more events may be published.
		if !ascending {
			next = Cursor{}
		}
		return nil
	})
	return page, next, err
}

// A reader goes through one endpoint's deliveries, newest first.
type reader struct {
	*account
	cursor     cursor
	key, value []byte
}

// readers is a heap with the newest delivery on top.
type readers []*reader

func (r readers) Len() int      { return len(r) }
func (r readers) Swap(i, j int) { r[i], r[j] = r[j], r[i] }
func (r readers) Less(i, j int) bool {
	return cmp.Or(cmp.Compare(numberOf(r[j].key), numberOf(r[i].key)), cmp.Compare(r[i].id, r[j].id)) < 0
}
func (r *readers) Push(x any) { *r = append(*r, x.(*reader)) }
func (r *readers) Pop() any {
	*r = (*r)[:len(*r)-1]
	return nil
}

// Deliveries returns a page of the endpoints' deliveries, the newest event first.
func (x *Index) Deliveries(endpoints []string, f Filter, from Cursor, limit int) (page []Delivery, next Cursor, err error) {
	kind := cmp.Or(markOf(f.State), rowKey)
	err = x.viewAll(func(tx *bbolt.Tx) error {
		var open readers
		for _, id := range endpoints {
			if a := accountOf(tx, id); a != nil {
				r, below := &reader{account: a, cursor: a.bucket.Cursor()}, cmp.Or(from.Sequence, math.MaxUint64)
				if from.Sequence != 0 && id > from.Part && below < math.MaxUint64 {
					below++
				}
				r.key, r.value = r.cursor.SeekBelow(keyOf(kind, below))
				if r.key != nil && r.key[0] == kind {
					open = append(open, r)
				}
			}
		}
		heap.Init(&open)
		var d Delivery
		for scanned := 0; len(open) > 0; scanned++ {
			if len(page) == limit || scanned == maxScan {
				next = Cursor{Sequence: d.Sequence, Part: d.Endpoint}
				return nil
			}
			r := open[0]
			if kind != rowKey {
				r.value = r.bucket.Get(keyOf(rowKey, numberOf(r.key)))
			}
			d.decode(r.key, r.value)
			d.Endpoint = r.id
			if f.TakesDelivery(&d) {
				page = append(page, d)
				d.refs = nil
			}
			r.key, r.value = r.cursor.Prev()
			if r.key == nil || r.key[0] != kind {
				heap.Pop(&open)
			} else {
				heap.Fix(&open, 0)
			}
		}
		return nil
	})
	return page, next, err
}

// OldestFirst yields the endpoints' deliveries in pages, in the opposite order to Deliveries. The caller may
// change the state of the deliveries that it has already been given.
func (x *Index) OldestFirst(endpoints []string, f Filter, limit int) iter.Seq2[[]Delivery, error] {
	return func(yield func([]Delivery, error) bool) {
		starts := []Cursor{{}}
		for {
			_, next, err := x.Deliveries(endpoints, f, starts[len(starts)-1], limit)
			if err != nil {
				yield(nil, err)
				return
			}
			if next == (Cursor{}) {
				break
			}
			starts = append(starts, next)
		}
		var end Cursor
		for _, start := range slices.Backward(starts) {
			page, err := x.between(endpoints, f, start, end, limit)
			slices.Reverse(page)
			end = start
			if !yield(page, err) || err != nil {
				return
			}
		}
	}
}

// between returns the deliveries between the cursors from and end. There may be more than limit of them by now.
func (x *Index) between(endpoints []string, f Filter, from, end Cursor, limit int) (rows []Delivery, err error) {
	beyond := func(sequence uint64, endpoint string) bool {
		return end != (Cursor{}) && end.Precedes(sequence, endpoint)
	}
	for more := true; more && err == nil; more = from != (Cursor{}) && from != end && !beyond(from.Sequence, from.Part) {
		var page []Delivery
		page, from, err = x.Deliveries(endpoints, f, from, limit)
		rows = append(rows, slices.DeleteFunc(page, func(d Delivery) bool { return beyond(d.Sequence, d.Endpoint) })...)
	}
	return rows, err
}
