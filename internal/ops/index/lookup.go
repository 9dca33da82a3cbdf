package index

import (
	"context"
	"math"
	"slices"
	"time"

	"go.etcd.io/bbolt"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
)

// MaxFound is the most events, or checks, that a search for one id returns. The newest are kept.
const MaxFound = 200

// Find returns the sequences of the events that may have the id among their IDs. The caller must check each event,
// because hashes can collide. An empty tenant searches all tenants. It finds none of the events that EventsMissing describes.
func (x *Index) Find(tenant, id string) (sequences []uint64, err error) {
	return x.FindThrough(tenant, id, math.MaxUint64)
}

// FindThrough is like Find, but leaves out the events after a sequence. So it can continue a search that has found MaxFound.
func (x *Index) FindThrough(tenant, id string, through uint64) (sequences []uint64, err error) {
	err = x.viewAll(func(tx *bbolt.Tx, _ *history) error {
		events := eventsOf(tx)
		sequences = idTable{tableOf(tx, eventIDsBucket)}.find(id, func(sequence uint64) bool {
			if tenant == "" || sequence > through {
				return sequence <= through
			}
			e := events.get(sequence)
			return e != nil && e.tenant == tenant
		})
		return nil
	})
	return sequences, err
}

// Checks returns the calls of blocking hooks about a transaction, or with a webhook-id. It finds none of those that
// Incomplete describes.
func (x *Index) Checks(ctx context.Context, id string) ([]*attempt.Record, error) {
	var refs []uint64
	if err := x.viewAll(func(tx *bbolt.Tx, _ *history) error {
		refs = idTable{tableOf(tx, checkIDsBucket)}.find(id, func(uint64) bool { return true })
		return nil
	}); err != nil {
		return nil, err
	}
	return x.collect(ctx, refs, func(r *attempt.Record) bool {
		return r.Cause == attempt.Check && (r.Transaction == id || r.WebhookID == id)
	})
}

// DeliveriesOf returns the deliveries of one event to the given endpoints. An endpoint that has no such delivery
// is left out. It fails if missing history could change the result.
func (x *Index) DeliveriesOf(sequence uint64, endpoints ...string) (found []Delivery, err error) {
	err = x.viewAll(func(tx *bbolt.Tx, h *history) error {
		if !h.isWhole() && sequence < h.listedFrom() {
			return h.err()
		}
		for _, id := range endpoints {
			var d *deliveryRow
			if a := accountOf(tx, id); a != nil {
				d = a.rows().get(sequence)
			}
			if d == nil {
				continue
			}
			if !h.hasAllOf(d) {
				return h.err()
			}
			found = append(found, d.delivery(id))
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return found, nil
}

// Records returns a delivery's records, oldest first.
func (x *Index) Records(ctx context.Context, d *Delivery) ([]*attempt.Record, error) {
	refs := make([]uint64, len(d.steps))
	for i, s := range d.steps {
		refs[i] = s.ref
	}
	return x.collect(ctx, slices.Compact(refs), func(r *attempt.Record) bool { return r.Sequence == d.Sequence })
}

func (x *Index) collect(ctx context.Context, refs []uint64, keep func(*attempt.Record) bool) (found []*attempt.Record, err error) {
	for _, ref := range refs {
		records, err := x.read(ctx, ref)
		if err != nil {
			return nil, err
		}
		found = append(found, slices.DeleteFunc(records, func(r *attempt.Record) bool { return !keep(r) })...)
	}
	slices.SortStableFunc(found, func(a, b *attempt.Record) int { return a.Time.Compare(b.Time) })
	return found, nil
}

// CountOpen counts the endpoint's waiting and failed deliveries whose events choose accepts. It looks at no more than
// maxScan of each. The count is right only if Sync has succeeded.
func (x *Index) CountOpen(endpoint string, choose func(*Event) bool) (count uint64, err error) {
	err = x.viewCounts(func(tx *bbolt.Tx) error {
		a := accountOf(tx, endpoint)
		if a == nil {
			return nil
		}
		for _, s := range []state{waiting, failed} {
			scanned := 0
			for d := range a.rowsIn(s) {
				if choose(new(d.event())) {
					count++
				}
				scanned++
				if scanned == maxScan {
					break
				}
			}
		}
		return nil
	})
	return count, err
}

// A Standing counts an endpoint's waiting and failed deliveries.
type Standing struct {
	Waiting, Failed int
	// Oldest is when the oldest waiting event was stored, or zero.
	Oldest time.Time
}

// Standings returns the standing of every endpoint. The counts are right only if Sync has succeeded.
func (x *Index) Standings() (map[string]Standing, error) {
	standings := map[string]Standing{}
	return standings, x.viewCounts(func(tx *bbolt.Tx) error {
		for a := range accountsOf(tx) {
			var s Standing
			s.Waiting, s.Failed = a.counts()
			for d := range a.rowsIn(waiting) {
				s.Oldest = timeOf(d.stored)
				break
			}
			standings[a.id] = s
		}
		return nil
	})
}
