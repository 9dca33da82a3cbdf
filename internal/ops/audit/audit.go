// Package audit is double-entry bookkeeping for notifications. It reads the log to find what each endpoint is
// owed, reads the attempt log to find what became of each event, and reports whatever appears on one side only.
//
// It uses no index, and accepts only an attempt record as proof of delivery. A consumer is used for just one
// thing: to tell whether a first attempt is still to come.
//
// Run audits a range on request. Watch does the same for new events in the background, and remembers what is still
// owed, so that Run can name the endpoints of an event that has left the log.
package audit

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"github.com/RoaringBitmap/roaring/v2/roaring64"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/delivery/replay"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/damage"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// certaintyTime is how long an audit waits for a cluster to show whether something is lost.
const certaintyTime = 25 * time.Second

// An Auditor runs audits. It is safe for concurrent use.
type Auditor struct {
	registry             *endpoint.Registry
	damage               *damage.Watcher
	replays              *replay.Store
	log, attempts, aside *store.Stream
	retries              *attempt.Retries
	logger               *slog.Logger
	standing             atomic.Pointer[Standing]

	// busy guards the fields below. It is a channel so that a wait can be cancelled.
	busy   chan struct{}
	stored *tallyStore
	// tally is nil until it has been loaded.
	tally *tally
	// stranded has the Place of each retry that its consumer was last seen to have passed over.
	stranded map[queueID]uint64
}

// New returns an Auditor.
func New(js jetstream.JetStream, registry *endpoint.Registry, watcher *damage.Watcher, log *slog.Logger) *Auditor {
	return &Auditor{
		registry: registry, damage: watcher, replays: replay.NewStore(js), retries: attempt.NewRetries(js), logger: log,
		log: store.NewStream(js, streams.Log), attempts: store.NewStream(js, streams.Attempts), aside: store.NewStream(js, streams.Aside),
		busy: make(chan struct{}, 1), stored: newTallyStore(js), stranded: map[queueID]uint64{},
	}
}

// Run audits the chosen endpoints over a range that the log has already reached.
func (a *Auditor) Run(ctx context.Context, span Span, choose func(*endpoint.Endpoint) bool) (Report, error) {
	if err := a.checkStreams(ctx); err != nil {
		return Report{}, err
	}
	remembered, err := a.remembered(ctx)
	if err != nil {
		return Report{}, err
	}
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
	w, err := a.fill(ctx, span, books)
	if err != nil {
		return Report{}, err
	}
	logInfo, err := a.log.Info(ctx)
	if err != nil {
		return Report{}, err
	}
	incidents, err := a.damage.All(ctx)
	if err != nil {
		return Report{}, err
	}

	report, unaccepted := Report{Range: span.Range}, incidents.Unaccepted(streams.Log)
	for _, e := range slices.SortedFunc(slices.Values(chosen), endpoint.ByAge) {
		b := books[e.ID]
		if err := a.addGone(ctx, b, w, logInfo, remembered[e.ID]); err != nil {
			return Report{}, err
		}
		report.add(b.close(max(logInfo.State.FirstSeq, 1), w.missing).account(b, unaccepted))
	}
	report.addDamage(incidents)
	return report, nil
}

// checkStreams records whatever the streams have lost.
func (a *Auditor) checkStreams(ctx context.Context) error {
	for deadline := time.Now().Add(certaintyTime); ; {
		err := a.damage.Check(ctx)
		if !errors.Is(err, damage.ErrUncertain) || time.Now().After(deadline) || !backoff.Sleep(ctx, 500*time.Millisecond) {
			return err
		}
	}
}

// fill enters in the books what the streams say about the span.
//
// The result is correct even while events are being delivered, because of the order of the reads. A delivery moves
// from its consumer to the retry stream to a final record, and is written to each place before it leaves the
// previous one. fill reads the three places in that same order, so it cannot miss a delivery that is moving.
func (a *Auditor) fill(ctx context.Context, span Span, books map[string]*book) (*walk, error) {
	byTenant := map[string][]*book{}
	for _, b := range books {
		byTenant[b.Tenant] = append(byTenant[b.Tenant], b)
	}
	w, err := a.walk(ctx, everything, span, func(sequence uint64, tenant, eventType string) {
		for _, owner := range [...]string{"", tenant} {
			for _, b := range byTenant[owner] {
				if b.Owes(sequence, tenant, eventType) {
					b.owed.Add(sequence)
				}
			}
		}
	})
	if err != nil {
		return nil, err
	}
	if err := a.readFloors(ctx, books); err != nil {
		return nil, err
	}
	mark, err := a.readRetries(ctx, w, books)
	if err != nil {
		return nil, err
	}
	err = a.records(ctx, everything, w, func(r *attempt.Record, at uint64) {
		b := books[r.Endpoint]
		if b == nil || r.State == attempt.Cancelled || !b.Owes(r.Sequence, r.Tenant, r.Type) {
			return
		}
		if r.Sequence < w.first || w.missing.Contains(r.Sequence) {
			b.owed.Add(r.Sequence) // the record is all that is left of its event
		}
		b.enter(r, at > mark)
	})
	if err != nil {
		return nil, err
	}
	if w.unreadable, err = a.unreadable(ctx, span); err != nil {
		return nil, err
	}
	for _, b := range books {
		b.owed.AndNot(w.unreadable)
	}
	return w, nil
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

// addGone adds to b.owed the events that have left the log without an attempt, by retention or by damage. remembered,
// which may be nil, is what the continuous audit saw that the endpoint was owed. An endpoint that takes every event
// was also owed those that nobody saw.
func (a *Auditor) addGone(ctx context.Context, b *book, w *walk, log *jetstream.StreamInfo, remembered *roaring64.Bitmap) error {
	gone := b.owesWhatever(w.missing)
	if remembered != nil {
		gone.Or(roaring64.And(remembered, w.missing))
	}
	if first := log.State.FirstSeq; first > 1 && (w.span.Until.IsZero() || w.span.To >= first) {
		removed := Range{To: first - 1}
		if remembered != nil && w.span.Since.Before(log.TimeStamp.Add(-log.Config.MaxAge)) {
			gone.Or(removed.Within(remembered))
		}
		passed, err := a.passedOver(ctx, b, first)
		if err != nil {
			return err
		}
		gone.Or(b.owesWhatever(removed.Within(passed)))
	}
	b.owed.Or(roaring64.AndNot(w.span.Within(gone), w.unreadable))
	return nil
}

// passedOver returns the sequences that retention removed ahead of an endpoint that has no tenant.
func (a *Auditor) passedOver(ctx context.Context, b *book, first uint64) (*roaring64.Bitmap, error) {
	passed := roaring64.New()
	if b.Tenant != "" {
		return passed, nil
	}
	position, err := a.registry.Position(ctx, b.Endpoint)
	passed.AddRange(b.floor+1, first)
	for _, gap := range position.Gaps() {
		passed.AddRange(gap.From, gap.To+1)
	}
	return passed, err
}
