package index

import "go.etcd.io/bbolt"

// EachDelivery calls visit with the event of each of an endpoint's deliveries within an inclusive range of sequences,
// oldest first. It costs what it visits. It leaves out what the index does not have yet, at either end of the log, so
// it shows that an event exists and never that none does.
func (x *Index) EachDelivery(id string, from, to uint64, visit func(*Event)) error {
	return x.viewAll(func(tx *bbolt.Tx, _ *history) error {
		a := accountOf(tx, id)
		if a == nil {
			return nil
		}
		var e Event
		for d := range a.rows().ascend(from) {
			if d.sequence > to {
				break
			}
			e = d.event()
			visit(&e)
		}
		return nil
	})
}
