package delivery

import (
	"context"
	"sync"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

const (
	// freeRetries is how many retries of a live delivery can be outside the budget, unless the operator's own schedule has more.
	freeRetries = 10
	// failureBurst is the part of a day's budget that failed attempts may use at once.
	failureBurst = 1024
	// deposit is set aside for an attempt until the size of its record is known. plainRecord is the size of a record without a response's text.
	deposit, plainRecord = 2 << 10, 256
	// costOfKiB is what each whole KiB of the event adds to the cost of an attempt.
	costOfKiB = 16
	// leastBudget leaves room for one deposit in the burst.
	leastBudget = deposit * failureBurst
	// mostBudget keeps a bucket's arithmetic within 64 bits.
	mostBudget = 1 << 40
)

// A budget bounds the attempts that one tenant can cause beyond those that its events bring with them, by the bytes of
// their records. The events are the operator's, so each gets its first attempt, and the retries of a usual schedule, in any case.
//
// Two buckets fill at the same rate. Failures have a small one, since nothing is gained by failing faster. Successful
// replays have a whole day's, so that a tenant can replay a long outage at full speed.
// An attempt that succeeds costs the failures nothing, so a receiver that has recovered gets its backlog at full speed.
type budget struct {
	failures, replays bucket
	// freeAt has the age of an event at which its first retry, its second and so on are outside the budget.
	freeAt []time.Duration
}

func newBudget(config *Config) *budget {
	b := &budget{freeAt: freeAges(config.Schedule)}
	daily := int64(config.TenantBudget)
	b.failures.init(daily/failureBurst, daily)
	b.replays.init(daily, daily)
	return b
}

// freeAges follows the quicker of the operator's schedule and waits of 1, 2, 4 … seconds, which no preset is quicker than until
// they reach 4 minutes. It allows for a schedule's jitter.
func freeAges(operators endpoint.Schedule) []time.Duration {
	ages := make([]time.Duration, max(freeRetries, len(operators)))
	var doubling, scheduled time.Duration
	for i := range ages {
		doubling += time.Second << min(i, 7)
		ages[i] = doubling
		if i < len(operators) {
			scheduled += operators[i]
			ages[i] = min(doubling, scheduled)
		}
		ages[i] -= ages[i] / 10
	}
	return ages
}

// reserve waits until the task may start as far as the budget goes, and calls slowed first if it may not now.
// byTenant says that the task belongs to a replay that the tenant has started. reserve reports false if ctx ended first.
func (b *budget) reserve(ctx context.Context, t *task, byTenant bool, slowed func()) bool {
	waiting := ctx
	switch {
	case t.replay != "" && !byTenant:
		return true
	case t.replay != "":
		if !b.replays.take(ctx, 0, slowed) {
			return false
		}
	case t.retry == nil || (t.retry.Cause == "" && t.retry.Number <= 1):
		return true
	case t.retry.Cause == "" && t.retry.Number-1 <= len(b.freeAt):
		free := time.Unix(0, t.retry.Stored).Add(b.freeAt[t.retry.Number-2])
		if !free.After(time.Now()) {
			return true
		}
		var cancel context.CancelFunc
		waiting, cancel = context.WithDeadline(ctx, free)
		defer cancel()
	}
	t.budgeted = b.failures.take(waiting, deposit, slowed)
	return t.budgeted || ctx.Err() == nil
}

// settle replaces the deposit of a task by what its record costs. Ending a delivery without a request costs nothing.
func (b *budget) settle(t *task, sent bool) {
	if !t.budgeted {
		return
	}
	t.budgeted = false
	refund := int64(deposit)
	switch {
	case !sent:
	case t.record.State != attempt.Delivered:
		refund -= costOf(t)
	case t.replay != "":
		b.replays.add(-costOf(t))
	}
	b.failures.add(refund)
}

// costOf is the size of the task's record, with a little for the work of sending a large event.
func costOf(t *task) int64 { return recordBytes(t.record) + int64(t.size/1024)*costOfKiB }

func recordBytes(record *attempt.Record) int64 {
	if record.State == attempt.Delivered && record.Answer == "" && len(record.Headers) == 0 {
		return plainRecord // without the cost of encoding it
	}
	text, _ := store.Encode(record) // the recorder reports a record that cannot be encoded
	return max(int64(len(text)), plainRecord)
}

// A bucket is a token bucket of bytes. Unlike a rate.Limiter, it takes refunds, and lets a waiter go as soon as one arrives.
type bucket struct {
	turn     chan struct{} // waiters queue here, and are served in order
	refunded chan struct{}

	mu                sync.Mutex
	size, daily, left int64
	filled            time.Time
}

func (b *bucket) init(size, daily int64) {
	b.turn, b.refunded = make(chan struct{}, 1), make(chan struct{}, 1)
	b.size, b.daily, b.left, b.filled = size, daily, size, time.Now()
}

// take waits until the bucket has the bytes, and takes them. It reports false if ctx ended first.
func (b *bucket) take(ctx context.Context, bytes int64, slowed func()) bool {
	if !take(ctx, b.turn) {
		return false
	}
	defer func() { <-b.turn }()
	for first := true; ; first = false {
		wait := b.tryTake(bytes)
		if wait == 0 {
			return true
		}
		if first {
			slowed()
		}
		select {
		case <-time.After(wait):
		case <-b.refunded:
		case <-ctx.Done():
			return false
		}
	}
}

// tryTake returns 0 if it has taken the bytes, and otherwise how long the bucket needs to have them.
func (b *bucket) tryTake(bytes int64) time.Duration {
	b.mu.Lock()
	defer b.mu.Unlock()
	perSecond := max(b.daily/(24*60*60), 1)
	if earned := time.Since(b.filled).Milliseconds() * perSecond / 1000; earned > 0 {
		b.left, b.filled = min(b.left+earned, b.size), time.Now()
	}
	if b.left >= bytes {
		b.left -= bytes
		return 0
	}
	return time.Duration((bytes-b.left)*1000/perSecond+1) * time.Millisecond
}

// add puts bytes in, or takes them out if they are negative, which can leave a debt.
func (b *bucket) add(bytes int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.left = min(b.left+bytes, b.size)
	if bytes > 0 {
		signal(b.refunded)
	}
}
