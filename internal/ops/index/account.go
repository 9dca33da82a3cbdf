package index

import (
	"cmp"
	"errors"
	"iter"
	"slices"

	"go.etcd.io/bbolt"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
)

// Beside its packs of deliveries, an endpoint's table has these kinds of key.
const (
	firstMarkKey = '0' // plus a state; a pack's first sequence -> nothing, if the pack has a delivery in that state
	countsKey    = 'c' // 0 -> how many are waiting, and how many failed
	hourKey      = 'h' // hours since 1970 -> Activity
	minuteKey    = 'm' // minutes since 1970 -> Activity
)

// A mark says that a pack has a delivery in a state, so that a search for the state can skip the other packs. Nearly
// every pack has a delivered one, so that state has no marks.
type mark struct {
	state state
	pack  uint64
}

func (s state) markKey() byte { return firstMarkKey + byte(s) }

// An account is one endpoint's table. It buffers the changes of a bbolt transaction, so that each pack is written
// once.
type account struct {
	id    string
	table table

	added   []deliveryRow
	periods map[period]*Activity
	// marks and totals are differences from what the table has.
	marks  map[mark]int
	totals [stateCount]int
}

// accountOf returns nil if the index has no endpoint with the id.
func accountOf(tx *bbolt.Tx, id string) *account {
	if tableOf(tx, generationsBucket).get([]byte(id)) == nil {
		return nil
	}
	return &account{id: id, table: tableOf(tx.Bucket([]byte(endpointsBucket)), id)}
}

// accountsOf yields every account with its endpoint's Generation.
func accountsOf(tx *bbolt.Tx) iter.Seq2[*account, uint64] {
	return func(yield func(*account, uint64) bool) {
		for e := range tableOf(tx, generationsBucket).from([]byte{0}) {
			id, generation := string(e.key), row(e.value)
			if !yield(&account{id: id, table: tableOf(tx.Bucket([]byte(endpointsBucket)), id)}, generation.readUint()) {
				return
			}
		}
	}
}

func createAccount(tx *bbolt.Tx, id string, generation uint64) error {
	return errors.Join(createTable(tx.Bucket([]byte(endpointsBucket)), id), tableOf(tx, generationsBucket).put([]byte(id), row{}.uint(generation)))
}

func deleteAccount(tx *bbolt.Tx, id string) error {
	return errors.Join(tx.Bucket([]byte(endpointsBucket)).DeleteBucket([]byte(id)), tableOf(tx, generationsBucket).delete([]byte(id)))
}

func (a *account) rows() list[deliveryRow, *deliveryRow] {
	return list[deliveryRow, *deliveryRow]{table: a.table, tally: a.tally}
}

func (a *account) tally(pack []deliveryRow, sign int) {
	var counts [stateCount]int
	for i := range pack {
		counts[outcomeOf(pack[i].steps).state]++
	}
	for s := range stateCount {
		a.totals[s] += sign * counts[s]
		if counts[s] > 0 && s != delivered {
			if a.marks == nil {
				a.marks = map[mark]int{}
			}
			a.marks[mark{state: s, pack: pack[0].sequence}] += sign
		}
	}
}

// owe adds a delivery, which is waiting unless it has records.
func (a *account) owe(e *eventRow) { a.added = append(a.added, deliveryRow{eventRow: *e}) }

// record adds a record that is in the attempt log's message at ref.
func (a *account) record(r *attempt.Record, ref uint64) {
	if r.Number > 0 && r.Cause != attempt.Test {
		a.count(r)
	}
	if r.Sequence != 0 {
		a.added = append(a.added, deliveryRow{
			eventRow: eventRow{sequence: r.Sequence, stored: r.Stored, kind: kind{tenant: r.Tenant, eventType: r.Type}},
			steps:    []step{stepOf(r, ref)}, attempts: min(max(r.Number, 0), 1),
		})
	}
}

func (a *account) counts() (waiting, failed int) {
	r := row(a.table.get(keyOf(countsKey, 0)))
	waiting = r.readInt()
	return waiting, r.readInt()
}

// flush writes the buffered changes.
func (a *account) flush() error {
	err := errors.Join(a.rows().add(sortedRows(a.added), (*deliveryRow).combine), a.flushActivity())
	for m, change := range a.marks {
		if change > 0 {
			err = errors.Join(err, a.table.put(keyOf(m.state.markKey(), m.pack), nil))
		} else if change < 0 {
			err = errors.Join(err, a.table.delete(keyOf(m.state.markKey(), m.pack)))
		}
	}
	if a.totals[waiting] == 0 && a.totals[failed] == 0 {
		return err
	}
	wereWaiting, wereFailed := a.counts()
	return errors.Join(err, a.table.put(keyOf(countsKey, 0), row{}.int(wereWaiting+a.totals[waiting]).int(wereFailed+a.totals[failed])))
}

// sortedRows returns the rows in the order of their sequences, and keeps the order of those with the same one. It
// sorts positions, because rows are slow to move.
func sortedRows(rows []deliveryRow) []deliveryRow {
	type position struct {
		sequence uint64
		at       int
	}
	positions := make([]position, len(rows))
	for i := range rows {
		positions[i] = position{sequence: rows[i].sequence, at: i}
	}
	compare := func(a, b position) int { return cmp.Or(cmp.Compare(a.sequence, b.sequence), a.at-b.at) }
	if slices.IsSortedFunc(positions, compare) {
		return rows
	}
	slices.SortFunc(positions, compare)
	sorted := make([]deliveryRow, len(rows))
	for i, p := range positions {
		sorted[i] = rows[p.at]
	}
	return sorted
}

// markedBelow is like list.below, but skips the packs that have no delivery in the state.
func (a *account) markedBelow(s state, sequence uint64) []deliveryRow {
	m := a.table.before(keyOf(s.markKey(), sequence))
	if !m.is(s.markKey()) {
		return nil
	}
	pack := a.rows().from(numberOf(m.key))
	return pack[:a.rows().search(pack, sequence)]
}

// rowsIn yields the deliveries that are in a state that has marks, oldest first.
func (a *account) rowsIn(s state) iter.Seq[*deliveryRow] {
	return func(yield func(*deliveryRow) bool) {
		for m := range a.table.from(keyOf(s.markKey(), 0)) {
			if !m.is(s.markKey()) {
				return
			}
			pack := a.rows().from(numberOf(m.key))
			for i := range pack {
				if outcomeOf(pack[i].steps).state == s && !yield(&pack[i]) {
					return
				}
			}
		}
	}
}
