package index

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"
	"strconv"

	"go.etcd.io/bbolt"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// Attempts returns a page of the endpoints' attempts, the last recorded first. Its
// Cursor is a message of the attempt log, and how many of its records are done with.
func (x *Index) Attempts(ctx context.Context, endpoints []string, f Filter, from Cursor, limit int) (page []*attempt.Record, next Cursor, err error) {
	chosen := map[string]bool{}
	for _, id := range endpoints {
		chosen[id] = true
	}
	done, _ := strconv.Atoi(from.Part) // none, if it does not say
	candidates, end, err := x.attemptMessages(chosen, f, from.Sequence, limit+1)
	for _, sequence := range candidates {
		records, err := x.read(ctx, sequence)
		if err != nil {
			return nil, Cursor{}, err
		}
		slices.Reverse(records)
		for i, r := range records {
			if sequence == from.Sequence && i < done || !f.takesKind(r.Tenant, r.Type) || !f.takesTime(r.Time, r.Time) {
				continue
			}
			if len(page) == limit {
				return page, Cursor{sequence, strconv.Itoa(i)}, nil
			}
			page = append(page, r)
		}
	}
	return page, Cursor{Sequence: end}, err
}

// attemptMessages returns messages at or below a sequence that may match, and where to go on, or 0.
func (x *Index) attemptMessages(endpoints map[string]bool, f Filter, from uint64, limit int) (found []uint64, next uint64, err error) {
	err = x.view(func(tx *bbolt.Tx) error {
		c := bucket(tx, attemptsBucket).Cursor()
		var s summary
		scanned := 0
		for key, value := seekBelow(c, number(min(cmp.Or(from, math.MaxUint64), math.MaxUint64-1)+1)); key != nil; key, value = c.Prev() {
			if scanned++; len(found) == limit || scanned > maxScan {
				next = numberOf(key)
				break
			}
			if s.decode(value); endpoints[s.endpoint] && f.takesState(s.state) && f.takesTime(s.first, s.last) &&
				slices.ContainsFunc(s.kinds, func(kind [2]string) bool { return f.takesKind(kind[0], kind[1]) }) {
				found = append(found, numberOf(key))
			}
		}
		return nil
	})
	return found, next, err
}

// read returns the records of a message of the attempt log, and none once retention has it.
func (x *Index) read(ctx context.Context, sequence uint64) ([]*attempt.Record, error) {
	msg, err := x.records.Get(ctx, sequence)
	if errors.Is(err, store.ErrNotFound) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	return attempt.Decode(msg)
}
