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

// Attempts returns a page of the endpoints' attempts, the last recorded first. In its Cursor, Sequence is a
// message of the attempt log, and Part is how many of that message's records earlier pages have covered.
func (x *Index) Attempts(ctx context.Context, endpoints []string, f Filter, from Cursor, limit int) (page []*attempt.Record, next Cursor, err error) {
	chosen := map[string]bool{}
	for _, id := range endpoints {
		chosen[id] = true
	}
	done, _ := strconv.Atoi(from.Part) // 0 if Part is empty or not a number
	candidates, end, err := x.attemptMessages(chosen, f, from.Sequence, limit+1)
	for _, sequence := range candidates {
		records, err := x.read(ctx, sequence)
		if err != nil {
			return nil, Cursor{}, err
		}
		slices.Reverse(records)
		for i, r := range records {
			if (sequence == from.Sequence && i < done) || !f.takesKind(r.Tenant, r.Type) || !f.takesTime(r.Time, r.Time) {
				continue
			}
			if len(page) == limit {
				return page, Cursor{Sequence: sequence, Part: strconv.Itoa(i)}, nil
			}
			page = append(page, r)
		}
	}
	if isMissing(err) && len(page) > 0 {
		err = nil
	}
	return page, Cursor{Sequence: end}, err
}

// attemptMessages returns the sequences, at or below from, of the attempt log messages that may match. next is the
// sequence at which to continue, or 0 at the end. If the search ends where history is missing, it returns the error
// for that together with what it has found.
func (x *Index) attemptMessages(endpoints map[string]bool, f Filter, from uint64, limit int) (found []uint64, next uint64, err error) {
	from = min(cmp.Or(from, math.MaxUint64), math.MaxUint64-1)
	err = x.viewAll(func(tx *bbolt.Tx, h *history) error {
		scanned := 0
		for s := range summariesOf(tx).descend(from + 1) {
			if s.sequence <= h.Attempts.Last {
				break
			}
			scanned++
			if len(found) == limit || scanned > maxScan {
				next = s.sequence
				return nil
			}
			if endpoints[s.endpoint] && f.takesState(s.state) && f.takesTime(timeOf(s.first), timeOf(s.last)) &&
				slices.ContainsFunc(s.kinds, func(k kind) bool { return f.takesKind(k.tenant, k.eventType) }) {
				found = append(found, s.sequence)
			}
		}
		if h.hasRecordsSince(f.Since) {
			return nil
		}
		next = min(from, h.Attempts.Last)
		return h.err()
	})
	return found, next, err
}

// read returns the records in a message of the attempt log, or none if retention has removed the message.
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
