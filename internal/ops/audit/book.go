package audit

import (
	"math"

	"github.com/RoaringBitmap/roaring/v2/roaring64"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/seqset"
)

// A book has one endpoint's sequences, grouped by what is known about their deliveries.
type book struct {
	*endpoint.Endpoint
	// floor is the sequence above which first attempts are still to come.
	floor uint64

	owed, delivered, failed, expired, filtered, queued roaring64.Bitmap
	// tried, unless it is nil, gets the number of each delivery's last attempt that left it waiting.
	tried map[uint64]int
}

// enter adds a record of an event that the endpoint was owed. isRecent says that the record may be newer than what
// the retry stream showed.
func (b *book) enter(r *attempt.Record, isRecent bool) {
	switch r.State {
	case attempt.Delivered:
		b.delivered.Add(r.Sequence)
	case attempt.Failed:
		// A replay's failure does not end a delivery whose own first attempt is still to come.
		if r.Replay == "" || r.OnlyMissing || r.Sequence <= b.floor {
			b.failed.Add(r.Sequence)
		}
	case attempt.Filtered:
		if !r.EndsAsFiltered() {
			return
		}
		b.filtered.Add(r.Sequence)
		b.failed.Remove(r.Sequence)
	case attempt.Expired:
		b.expired.Add(r.Sequence)
	case attempt.Waiting:
		if b.tried != nil && r.Delivery().Series == attempt.LiveSeries {
			b.tried[r.Sequence] = r.Number
		}
	}
	if isRecent && r.State == attempt.Waiting {
		b.queued.Add(r.Sequence)
	} else if isRecent {
		b.queued.Remove(r.Sequence)
	}
}

// owesWhatever returns the sequences in the set that the endpoint is owed whatever their tenants and types are.
func (b *book) owesWhatever(set *roaring64.Bitmap) *roaring64.Bitmap {
	owed := roaring64.New()
	for i, period := range b.History {
		within := Range{From: period.From, To: math.MaxUint64}
		if i+1 < len(b.History) {
			within.To = b.History[i+1].From - 1
		}
		if s := period.Subscription; b.Tenant == "" && s.Active && s.Events.Match("") {
			owed.Or(within.Within(set))
		}
	}
	return owed
}

// columns has each owed sequence of a book in exactly one set.
type columns struct {
	delivered, filtered, lost, waiting, failed, expired, unaccounted *roaring64.Bitmap
}

// close puts each owed sequence under the first outcome below that applies to it. first is the log's first sequence,
// and missing is what the log has lost.
func (b *book) close(first uint64, missing *roaring64.Bitmap) (c columns) {
	c.unaccounted = b.owed.Clone()
	take := func(set *roaring64.Bitmap) *roaring64.Bitmap {
		taken := roaring64.And(c.unaccounted, set)
		c.unaccounted.AndNot(taken)
		return taken
	}
	c.delivered = take(&b.delivered)
	b.queued.RemoveRange(0, first)
	// A filtered event that someone has since asked for is waiting or failed, like any other.
	c.filtered = take(roaring64.AndNot(&b.filtered, roaring64.Or(&b.queued, &b.failed)))
	c.lost = take(missing)
	c.waiting = take(&b.queued)
	c.failed = take(&b.failed)
	c.expired = roaring64.Or(take(&b.expired), take(Range{To: first - 1}.Within(c.unaccounted)))
	c.waiting.Or(take(Range{From: b.floor + 1, To: math.MaxUint64}.Within(c.unaccounted)))
	return c
}

// account counts the columns. An event that storage has lost is unaccounted for while it is among the unaccepted.
func (c columns) account(b *book, unaccepted *roaring64.Bitmap) Account {
	unaccounted := roaring64.Or(c.unaccounted, roaring64.And(c.lost, unaccepted))
	return Account{
		ID: b.ID, Tenant: b.Tenant, Owed: b.owed.GetCardinality(),
		Delivered: c.delivered.GetCardinality(), Waiting: c.waiting.GetCardinality(), Failed: c.failed.GetCardinality(),
		Filtered: c.filtered.GetCardinality(), Expired: c.expired.GetCardinality(), ExpiredSequences: seqset.RangesOf(c.expired),
		Unaccounted: unaccounted.GetCardinality(), UnaccountedSequences: seqset.RangesOf(unaccounted),
		Lost: roaring64.AndNot(c.lost, unaccepted).GetCardinality(), LostSequences: seqset.RangesOf(c.lost),
	}
}
