package index

import "go.etcd.io/bbolt"

// EachDelivery calls visit with the event of each of an endpoint's deliveries within an inclusive range of sequences,
// oldest first, as far as the index has come. It costs what it visits.
func (x *Index) EachDelivery(id string, from, to uint64, visit func(*Event)) error {
	return x.viewAll(func(tx *bbolt.Tx) error {
		a := accountOf(tx, id)
		if a == nil {
			return nil
		}
		var d Delivery
		c := a.bucket.Cursor()
		for key, value := c.Seek(keyOf(rowKey, from)); key != nil && key[0] == rowKey && numberOf(key) <= to; key, value = c.Next() {
			d.decode(key, value)
			visit(&d.Event)
		}
		return nil
	})
}
