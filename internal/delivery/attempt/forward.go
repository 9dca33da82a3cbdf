package attempt

import (
	"context"
	"slices"
	"time"
)

const (
	// A retry that is due within nearlyDue stays where it is: a sender might take it while
	// it is being moved, and it would be sent twice. A batch takes far less time than that.
	nearlyDue    = 2 * time.Second
	forwardBatch = 100
)

// BringForward makes the chosen retries of an endpoint due, and counts them.
func (q *Retries) BringForward(ctx context.Context, endpoint string, choose func(*Retry) bool) (found uint64, err error) {
	end, err := q.End(ctx)
	if err != nil {
		return 0, err
	}
	var batch []*Retry
	// moved counts the retries that were moved to NowQueue during the walk, by this call or by another.
	var moved uint64
	for r, err := range q.All(ctx, endpoint) {
		if err != nil {
			return found, err
		}
		if !choose(r) {
			continue
		}
		if r.Queue == NowQueue && r.Place > end {
			moved++
			continue
		}
		found++
		batch = append(batch, r)
		if len(batch) == forwardBatch {
			if err := q.move(ctx, endpoint, batch); err != nil {
				return found, err
			}
			batch = batch[:0]
		}
	}
	return max(found, moved), q.move(ctx, endpoint, batch)
}

// move stores the retries again in NowQueue, and deletes the old copies. It ignores the cancellation of ctx,
// because stopping between the two steps would leave duplicates.
func (q *Retries) move(ctx context.Context, endpoint string, retries []*Retry) error {
	ctx = context.WithoutCancel(ctx)
	retries = slices.DeleteFunc(retries, func(r *Retry) bool { return time.Until(r.Due) < nearlyDue })
	var places []uint64
	for _, r := range retries {
		places = append(places, r.Place)
		// The new due time is in the past and depends only on the old one, so that two concurrent callers store
		// the same retry once.
		r.Due, r.Queue = r.Due.AddDate(-10, 0, 0), NowQueue
		r.Term = 0 // the copy is not stored under a lease
	}
	err := q.Add(ctx, endpoint, retries)
	for i := 0; err == nil && i < len(retries); i++ {
		err = q.stream.Delete(ctx, places[i])
	}
	return err
}
