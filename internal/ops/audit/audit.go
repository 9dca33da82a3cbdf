// Package audit is double-entry bookkeeping for notifications. It reads the log to find what each endpoint is
// owed, reads the attempt log to find what became of each event, and reports whatever appears on one side only.
//
// It uses no index, and accepts only an attempt record as proof of delivery. A consumer is used for just one
// thing: to tell whether a first attempt is still to come.
package audit

import (
	"context"
	"slices"
	"time"

	"github.com/RoaringBitmap/roaring/v2/roaring64"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// An Auditor runs audits. It is safe for concurrent use.
type Auditor struct {
	registry             *endpoint.Registry
	log, attempts, aside *store.Stream
	retries              *attempt.Retries
}

// New returns an Auditor.
func New(js jetstream.JetStream, registry *endpoint.Registry) *Auditor {
	return &Auditor{
		registry: registry, retries: attempt.NewRetries(js),
		log: store.NewStream(js, streams.Log), attempts: store.NewStream(js, streams.Attempts), aside: store.NewStream(js, streams.Aside),
	}
}

// A book has one endpoint's sequences, grouped by what is known about their deliveries.
type book struct {
	*endpoint.Endpoint
	// floor is the sequence above which first attempts are still to come.
	floor uint64

	owed, delivered, failed, expired, queued roaring64.Bitmap
}

// Run audits the chosen endpoints over a range that the log has already reached.
//
// The result is correct even while events are being delivered, because of the order of the reads. A delivery moves
// from its consumer to the retry stream to a final record, and is written to each place before it leaves the
// previous one. Run reads the three places in that same order, so it cannot miss a delivery that is moving.
func (a *Auditor) Run(ctx context.Context, span Span, choose func(*endpoint.Endpoint) bool) (Report, error) {
	all, err := a.registry.Settled(ctx, time.Now())
	if err != nil {
		return Report{}, err
	}
	books := map[string]*book{}
	var chosen []*endpoint.Endpoint
	for id, e := range all.Records {
		if choose(e) {
			books[id], chosen = &book{Endpoint: e}, append(chosen, e)
		}
	}
	w, err := a.walkOwed(ctx, span, books)
	if err != nil {
		return Report{}, err
	}
	if err := a.readFloors(ctx, books); err != nil {
		return Report{}, err
	}
	mark, err := a.readRetries(ctx, w, books)
	if err != nil {
		return Report{}, err
	}
	if err := a.readRecords(ctx, w, books, mark); err != nil {
		return Report{}, err
	}
	unreadable, err := a.unreadable(ctx, span)
	if err != nil {
		return Report{}, err
	}
	logInfo, err := a.log.Info(ctx)
	if err != nil {
		return Report{}, err
	}

	report := Report{Range: span.Range}
	for _, e := range slices.SortedFunc(slices.Values(chosen), endpoint.ByAge) {
		b := books[e.ID]
		if span.Until.IsZero() || span.To >= logInfo.State.FirstSeq {
			if err := a.addRemoved(ctx, b, span, logInfo.State.FirstSeq); err != nil {
				return Report{}, err
			}
		}
		b.owed.AndNot(unreadable)
		account := b.close(logInfo.State.FirstSeq)
		report.Unaccounted, report.Endpoints = report.Unaccounted+account.Unaccounted, append(report.Endpoints, account)
	}
	return report, nil
}

func (a *Auditor) walkOwed(ctx context.Context, span Span, books map[string]*book) (*walk, error) {
	byTenant := map[string][]*book{}
	for _, b := range books {
		byTenant[b.Tenant] = append(byTenant[b.Tenant], b)
	}
	filter := streams.AllEvents
	if len(byTenant) == 1 && byTenant[""] == nil {
		for tenant := range byTenant {
			filter = streams.EventSubject(tenant, ">")
		}
	}
	return a.walk(ctx, filter, span, func(sequence uint64, tenant, eventType string) {
		for _, owner := range [...]string{"", tenant} {
			for _, b := range byTenant[owner] {
				if b.Owes(sequence, tenant, eventType) {
					b.owed.Add(sequence)
				}
			}
		}
	})
}

func (a *Auditor) readFloors(ctx context.Context, books map[string]*book) (err error) {
	for _, b := range books {
		if b.floor, err = a.registry.Floor(ctx, b.Endpoint); err != nil {
			return err
		}
	}
	return nil
}

// readRetries adds the waiting retries to the books. mark is the last sequence of the attempt log before the
// retries were read, so a record beyond mark is newer than what the retries showed.
func (a *Auditor) readRetries(ctx context.Context, w *walk, books map[string]*book) (mark uint64, err error) {
	attempts, err := a.attempts.Info(ctx)
	if err != nil {
		return 0, err
	}
	queues, err := a.retries.Queues(ctx)
	if err != nil {
		return 0, err
	}
	for id := range queues {
		if b := books[id]; b != nil {
			for r, err := range a.retries.All(ctx, id) {
				if err != nil {
					return 0, err
				}
				skipped := r.Delivery().Series == attempt.LiveSeries && b.SkipOf(r.Event()) != nil
				if !w.outdated(r.Sequence, r.Stored) && !skipped {
					b.queued.Add(r.Sequence)
				}
			}
		}
	}
	return attempts.State.LastSeq, nil
}

func (a *Auditor) readRecords(ctx context.Context, w *walk, books map[string]*book, mark uint64) error {
	only := "*"
	for id := range books {
		if len(books) == 1 {
			only = id
		}
	}
	return a.records(ctx, only, w, func(r *attempt.Record, at uint64) {
		b := books[r.Endpoint]
		if b == nil || r.State == attempt.Cancelled || !b.Owes(r.Sequence, r.Tenant, r.Type) {
			return
		}
		if r.Sequence < w.first {
			b.owed.Add(r.Sequence) // the record is all that is left of its event
		}
		switch r.State {
		case attempt.Delivered:
			b.delivered.Add(r.Sequence)
		case attempt.Failed:
			// A replay's failure does not end a delivery whose own first attempt is still to come.
			if r.Replay == "" || r.OnlyMissing || r.Sequence <= b.floor {
				b.failed.Add(r.Sequence)
			}
		case attempt.Expired:
			b.expired.Add(r.Sequence)
		}
		if at > mark && r.State == attempt.Waiting {
			b.queued.Add(r.Sequence)
		} else if at > mark {
			b.queued.Remove(r.Sequence)
		}
	})
}

// addRemoved adds to b.owed the events that retention removed before they were attempted. Their tenants and types
// are unknown, so it does this only for an endpoint without a tenant, in the periods whose patterns match every type.
func (a *Auditor) addRemoved(ctx context.Context, b *book, span Span, first uint64) error {
	if b.Tenant != "" || first <= 1 {
		return nil
	}
	position, err := a.registry.Position(ctx, b.Endpoint)
	for _, gap := range append(position.Gaps(), endpoint.Gap{From: b.floor + 1, To: first - 1}) {
		for i, period := range b.History {
			from, to := max(period.From, span.From, gap.From), min(gap.To, span.To, first-1)
			if i+1 < len(b.History) {
				to = min(to, b.History[i+1].From-1)
			}
			if s := period.Subscription; s.Active && s.Events.Match("") && from <= to {
				b.owed.AddRange(from, to+1)
			}
		}
	}
	return err
}

// close returns the book's Account. It counts each owed sequence once, under the first outcome below that applies
// to it.
func (b *book) close(first uint64) Account {
	account := Account{ID: b.ID, Tenant: b.Tenant, Owed: b.owed.GetCardinality()}
	take := func(set *roaring64.Bitmap) *roaring64.Bitmap {
		taken := roaring64.And(&b.owed, set)
		b.owed.AndNot(taken)
		return taken
	}
	takeRange := func(from, below uint64) *roaring64.Bitmap {
		set := b.owed.Clone()
		set.RemoveRange(0, from)
		if !set.IsEmpty() {
			set.RemoveRange(below, set.Maximum()+1)
		}
		return take(set)
	}
	account.Delivered = take(&b.delivered).GetCardinality()
	b.queued.RemoveRange(0, first)
	account.Waiting = take(&b.queued).GetCardinality()
	account.Failed = take(&b.failed).GetCardinality()
	expired := roaring64.Or(take(&b.expired), takeRange(0, first))
	account.Waiting += takeRange(b.floor+1, ^uint64(0)).GetCardinality()

	account.Expired, account.ExpiredSequences = expired.GetCardinality(), ranges(expired)
	account.Unaccounted, account.UnaccountedSequences = b.owed.GetCardinality(), ranges(&b.owed)
	return account
}
