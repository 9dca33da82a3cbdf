package delivery

import (
	"context"
	"sync"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

const (
	// freeRetries is how many retries of a live delivery are outside the budget, unless the operator's own schedule has more.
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
// their records. The events are the operator's, and each gets its first attempt and freeRetries retries in any case.
//
// Two buckets fill at the same rate. Failures have a small one, since nothing is gained by failing faster. Successful
// replays have a whole day's, so that a tenant can replay a long outage at full speed.
// An attempt that succeeds costs the failures nothing, so a receiver that has recovered gets its backlog at full speed.
type budget struct {
	failures, replays bucket
	freeAttempts      int
}

func newBudget(config *Config) *budget {
	b := &budget{freeAttempts: 1 + max(freeRetries, len(config.Schedule))}
	daily := int64(config.TenantBudget)
	b.failures.init(daily/failureBurst, daily)
	b.replays.init(daily, daily)
	return b
}

// covers reports whether a task counts against the budget. byTenant says that its replay, if it has one, was started by the tenant.
func (b *budget) covers(t *task, byTenant bool) bool {
	switch {
	case t.replay != "":
		return byTenant
	case t.retry == nil:
		return false
	default:
		return t.retry.Cause == attempt.Manual || t.retry.Number > b.freeAttempts
	}
}

// reserve waits until the budget has room for the task, and calls slowed first if it has none now. It reports false if ctx ended first.
func (b *budget) reserve(ctx context.Context, t *task, slowed func()) bool {
	if t.replay != "" && !b.replays.take(ctx, 0, slowed) {
		return false
	}
	t.budgeted = b.failures.take(ctx, deposit, slowed)
	return t.budgeted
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
	if record.State == attempt.Delivered && record.Answer == "" {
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
