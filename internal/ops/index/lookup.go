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

// Find returns the sequences of the events that may have the id as their own id, their webhook-id or their
// transaction_id. The caller must check each event, because hashes can collide. An empty tenant searches all
// tenants.
func (x *Index) Find(tenant, id string) (sequences []uint64, err error) {
	err = x.viewAll(func(tx *bbolt.Tx) error {
		events := bucket(tx, eventsBucket)
		sequences = findID(bucket(tx, eventIDsBucket), id, func(sequence uint64) bool {
			var e Event
			key := number(sequence)
			value := row(events.Get(key))
			if value != nil {
				e.decode(key, &value)
			}
			return tenant == "" || e.Tenant == tenant
		})
		return nil
	})
	return sequences, err
}

// Checks returns the calls of blocking hooks about a transaction, or with a webhook-id.
func (x *Index) Checks(ctx context.Context, id string) ([]*attempt.Record, error) {
	var refs []uint64
	if err := x.viewAll(func(tx *bbolt.Tx) error {
		refs = findID(bucket(tx, checkIDsBucket), id, func(uint64) bool { return true })
		return nil
	}); err != nil {
		return nil, err
	}
	return x.collect(ctx, refs, func(r *attempt.Record) bool {
		return r.Cause == attempt.Check && (r.Transaction == id || r.WebhookID == id)
	})
}

// DeliveriesOf returns the deliveries of one event to the given endpoints. An endpoint that has no such delivery
// is left out.
func (x *Index) DeliveriesOf(sequence uint64, endpoints ...string) (found []Delivery, err error) {
	err = x.viewAll(func(tx *bbolt.Tx) error {
		for _, id := range endpoints {
			if a := accountOf(tx, id); a != nil {
				if d, ok := a.get(sequence); ok {
					found = append(found, d)
				}
			}
		}
		return nil
	})
	return found, err
}

// Records returns a delivery's records, oldest first.
func (x *Index) Records(ctx context.Context, d *Delivery) ([]*attempt.Record, error) {
	return x.collect(ctx, d.refs, func(r *attempt.Record) bool { return r.Sequence == d.Sequence })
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

// A Standing counts an endpoint's waiting and failed deliveries.
type Standing struct {
	Waiting, Failed int
	// Oldest is when the oldest waiting event was stored, or zero.
	Oldest time.Time
}

// Standings returns the standing of every endpoint.
func (x *Index) Standings() (map[string]Standing, error) {
	standings := map[string]Standing{}
	return standings, x.viewCounts(func(tx *bbolt.Tx) error {
		return tx.Bucket([]byte(endpointsBucket)).ForEachBucket(func(id []byte) error {
			a := accountOf(tx, string(id))
			var s Standing
			s.Waiting, s.Failed = a.counts()
			for _, sequence := range a.oldest(waitingKey, math.MaxUint64, 1) {
				d, _ := a.get(sequence)
				s.Oldest = d.Stored
			}
			standings[a.id] = s
			return nil
		})
	})
}

// Progress returns how far a replay has come.
func (x *Index) Progress(replay string) (p Progress, err error) {
	err = x.viewCounts(func(tx *bbolt.Tx) error {
		p = progressOf(tx, replay)
		return nil
	})
	return p, err
}
