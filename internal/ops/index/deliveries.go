package index

import (
	"cmp"
	"container/heap"
	"iter"
	"math"
	"slices"

	"go.etcd.io/bbolt"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
)

// A reader goes through one endpoint's deliveries, newest first.
type reader struct {
	*account
	// only, unless it is empty, lets the reader skip the packs that have no delivery in that state.
	only attempt.State
	// pack ends with the current row, and is empty at the end.
	pack []deliveryRow
}

func (r *reader) current() *deliveryRow { return &r.pack[len(r.pack)-1] }

func (r *reader) moveBelow(sequence uint64) {
	if r.only == "" || r.only == attempt.Delivered {
		r.pack = r.rows().below(sequence)
	} else {
		r.pack = r.markedBelow(stateOf(r.only), sequence)
	}
}

func (r *reader) advance() {
	if len(r.pack) == 1 {
		r.moveBelow(r.current().sequence)
	} else {
		r.pack = r.pack[:len(r.pack)-1]
	}
}

// readers is a heap with the newest delivery on top.
type readers []*reader

func (r readers) Len() int      { return len(r) }
func (r readers) Swap(i, j int) { r[i], r[j] = r[j], r[i] }
func (r readers) Less(i, j int) bool {
	return cmp.Or(cmp.Compare(r[j].current().sequence, r[i].current().sequence), cmp.Compare(r[i].id, r[j].id)) < 0
}
func (r *readers) Push(x any) { *r = append(*r, x.(*reader)) }
func (r *readers) Pop() any {
	*r = (*r)[:len(*r)-1]
	return nil
}

// newestFirst yields the endpoints' rows that come after the cursor, each with its endpoint's id. It may leave out
// those that are not in the state only.
func newestFirst(tx *bbolt.Tx, endpoints []string, only attempt.State, from Cursor) iter.Seq2[string, *deliveryRow] {
	return func(yield func(string, *deliveryRow) bool) {
		var open readers
		for _, id := range endpoints {
			r, below := &reader{account: accountOf(tx, id), only: only}, cmp.Or(from.Sequence, math.MaxUint64)
			if from.Sequence != 0 && id > from.Part && below < math.MaxUint64 {
				below++
			}
			if r.account != nil {
				r.moveBelow(below)
			}
			if len(r.pack) > 0 {
				open = append(open, r)
			}
		}
		heap.Init(&open)
		for len(open) > 0 && yield(open[0].id, open[0].current()) {
			open[0].advance()
			if len(open[0].pack) == 0 {
				heap.Pop(&open)
			} else {
				heap.Fix(&open, 0)
			}
		}
	}
}

// Deliveries returns a page of the endpoints' deliveries, the newest event first. See Events for missing history.
func (x *Index) Deliveries(endpoints []string, f Filter, from Cursor, limit int) (page []Delivery, next Cursor, err error) {
	err = x.viewAll(func(tx *bbolt.Tx, h *history) error {
		only, isListed, scanned := f.State, h.hasChangesSince(f.Since), 0
		if h.Attempts.isOpen() {
			only = "" // the marks of a row that lacks records may be wrong
		}
		needsHistory := !isListed && len(endpoints) > 0
		for id, row := range newestFirst(tx, endpoints, only, from) {
			if len(page) == limit || scanned == maxScan {
				return nil
			}
			if !isListed && row.sequence < h.listedFrom() {
				break
			}
			d := row.delivery(id)
			if h.hasAllOf(row) {
				if f.TakesDelivery(&d) {
					page = append(page, d)
				}
			} else if f.takesKind(d.Tenant, d.Type) && (!isListed || !d.Updated().Before(f.Since)) {
				needsHistory = true
				break
			}
			scanned, next = scanned+1, Cursor{Sequence: d.Sequence, Part: id}
		}
		if !needsHistory {
			next = Cursor{}
		} else if len(page) == 0 {
			return h.err()
		}
		return nil
	})
	return page, next, err
}

// OldestFirst yields the endpoints' deliveries in pages, in the opposite order to Deliveries. The caller may
// change the state of the deliveries that it has already been given. If missing history could change the
// result, it yields only an error.
func (x *Index) OldestFirst(endpoints []string, f Filter, limit int) iter.Seq2[[]Delivery, error] {
	return func(yield func([]Delivery, error) bool) {
		if err := x.CheckChangesSince(f.Since); err != nil {
			yield(nil, err)
			return
		}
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
