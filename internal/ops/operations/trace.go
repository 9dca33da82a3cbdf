package operations

import (
	"cmp"
	"context"
	"errors"
	"math"
	"net/http"
	"slices"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/ops/index"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/streams"
)

// A Trace is everything that happened to an id.
type Trace struct {
	// Checks are the calls of blocking hooks, which come before any event.
	Checks []client.Attempt `json:"checks"`
	Events []TracedEvent    `json:"events"`
	// Incomplete is set if older events and checks may have the id too.
	Incomplete *client.Incomplete `json:"incomplete,omitzero" doc:"Set if older events and checks may have the id too."`
	// Truncated is set if the id is on so many events that only the newest are here.
	Truncated bool `json:"truncated,omitzero" doc:"Set if the id is on so many events that only the newest are here. The lists have all."`
}

// A TracedEvent is an event with each endpoint that was owed it.
type TracedEvent struct {
	Event
	// Uncounted says why the event was not counted in the balances.
	Uncounted string `json:"set_aside_reason,omitzero"`
	// Warning says why a balance that counted the event may be wrong.
	Warning    string   `json:"balance_warning,omitzero"`
	Deliveries []Detail `json:"deliveries"`
}

// A Detail is a delivery with its attempts.
type Detail = client.DeliveryDetail

// A search has the newest events that have an id, as many as one request may read.
type search struct {
	// entries are the events, oldest first.
	entries []*eventlog.Entry
	// cut is the sequence at which a limit has ended the search, so that earlier events may have the id too. Otherwise it is 0.
	cut uint64
	// missing is set by findSince.
	missing *client.Incomplete
}

// find searches the events up to a sequence. It stops at index.MaxFound events, or when they exceed maxPageBytes.
func (s *Service) find(ctx context.Context, scope Scope, id string, through uint64) (found search, err error) {
	sequences, err := s.index.FindThrough(scope.Tenant, id, through)
	unread := len(sequences)
	for size := 0; err == nil && unread > 0 && size <= maxPageBytes; {
		unread--
		var entry *eventlog.Entry
		entry, err = s.entry(ctx, sequences[unread])
		if entry != nil && scope.seesEvent(entry.Tenant) && index.IDsOf(entry).Has(id) {
			found.entries, size = append(found.entries, entry), size+len(entry.Event.Data)
		}
	}
	slices.Reverse(found.entries)
	if (unread > 0 || len(sequences) == index.MaxFound) && sequences[unread] > 1 {
		found.cut = sequences[unread]
	}
	return found, err
}

// Trace follows the events that have the id among their index.IDs. It returns
// store.ErrNotFound if nothing has it, but a *index.BehindError if that is not yet known.
func (s *Service) Trace(ctx context.Context, scope Scope, id string) (Trace, error) {
	return fromIndex(ctx, s, func() (Trace, error) { return s.trace(ctx, scope, id) })
}

func (s *Service) trace(ctx context.Context, scope Scope, id string) (trace Trace, err error) {
	if id == "" {
		return trace, field.Invalid("id", "is required")
	}
	endpoints, err := s.listedIDs(ctx, scope, "")
	if err != nil {
		return trace, err
	}
	trace.Incomplete = s.index.Incomplete()
	checks, err := s.index.Checks(ctx, id)
	if err != nil {
		return trace, err
	}
	for _, check := range checks {
		if !scope.Customer && scope.seesEvent(check.Tenant) {
			trace.Checks = append(trace.Checks, check.View())
		}
	}
	found, err := s.findSince(ctx, scope, id, math.MaxUint64, time.Time{})
	trace.Incomplete, trace.Truncated = cmp.Or(found.missing, trace.Incomplete), found.cut != 0
	for i := 0; err == nil && i < len(found.entries); i++ {
		var traced TracedEvent
		traced, err = s.traceEvent(ctx, found.entries[i], endpoints)
		trace.Events = append(trace.Events, traced)
	}
	switch {
	case err != nil || len(trace.Events)+len(trace.Checks) > 0:
		return trace, err
	case trace.Incomplete != nil:
		return trace, index.Behind(trace.Incomplete)
	default:
		return trace, store.ErrNotFound
	}
}

// TraceSequence is like Trace, for the one event at a sequence of the log.
func (s *Service) TraceSequence(ctx context.Context, scope Scope, sequence uint64) (TracedEvent, error) {
	if sequence == 0 {
		return TracedEvent{}, store.ErrNotFound
	}
	entry, err := s.entry(ctx, sequence)
	if err != nil {
		return TracedEvent{}, err
	}
	if entry == nil || !scope.seesEvent(entry.Tenant) {
		return TracedEvent{}, store.ErrNotFound
	}
	endpoints, err := s.listedIDs(ctx, scope, "")
	if err != nil {
		return TracedEvent{}, err
	}
	return fromIndex(ctx, s, func() (TracedEvent, error) { return s.traceEvent(ctx, entry, endpoints) })
}

func (s *Service) traceEvent(ctx context.Context, entry *eventlog.Entry, endpoints []string) (TracedEvent, error) {
	traced := TracedEvent{Event: eventOf(entry)}
	for reader, reason := range map[string]*string{eventlog.Uncounted: &traced.Uncounted, eventlog.Doubtful: &traced.Warning} {
		if msg, err := s.aside.Last(ctx, streams.AsideSubject(reader, entry.Sequence)); err == nil {
			record, _ := store.Decode[eventlog.SetAside](msg.Data) // a damaged record is reported by SetAside instead
			*reason = record.Reason
		} else if !errors.Is(err, store.ErrNotFound) {
			return traced, err
		}
	}
	rows, err := s.deliveriesOf(entry, endpoints)
	for i := 0; err == nil && i < len(rows); i++ {
		var detail Detail
		detail, err = s.detail(ctx, &rows[i], entry)
		traced.Deliveries = append(traced.Deliveries, detail)
	}
	return traced, err
}

// deliveriesOf returns the event's deliveries. It leaves out those of a lost event that had the same sequence, and
// perhaps another tenant.
func (s *Service) deliveriesOf(entry *eventlog.Entry, endpoints []string) ([]index.Delivery, error) {
	rows, err := s.index.DeliveriesOf(entry.Sequence, endpoints...)
	return slices.DeleteFunc(rows, func(row index.Delivery) bool { return row.Ref() != entry.Ref() }), err
}

func (s *Service) detail(ctx context.Context, row *index.Delivery, entry *eventlog.Entry) (Detail, error) {
	detail := Detail{Delivery: deliveryOf(row, entry)}
	records, err := s.index.Records(ctx, row)
	for _, record := range records {
		detail.History = append(detail.History, record.View())
	}
	return detail, err
}

// delivery returns a delivery that the scope sees, with its endpoint and its event. The event is nil if retention
// has removed it.
func (s *Service) delivery(ctx context.Context, scope Scope, id string, sequence uint64) (*endpoint.Endpoint, *index.Delivery, *eventlog.Entry, error) {
	e, err := s.endpoint(ctx, scope, id)
	if err == nil {
		err = s.index.SyncRecent(ctx, indexTimeout)
	}
	if err != nil {
		return nil, nil, nil, err
	}
	rows, err := fromIndex(ctx, s, func() ([]index.Delivery, error) { return s.index.DeliveriesOf(sequence, id) })
	if err == nil && (len(rows) == 0 || !scope.seesEvent(rows[0].Tenant)) {
		err = store.ErrNotFound
	}
	if err != nil {
		return nil, nil, nil, err
	}
	entry, err := s.entryOf(ctx, &rows[0])
	return e, &rows[0], entry, err
}

// Delivery returns one delivery with its attempts and its body.
func (s *Service) Delivery(ctx context.Context, scope Scope, id string, sequence uint64) (Detail, error) {
	e, row, entry, err := s.delivery(ctx, scope, id, sequence)
	if err != nil {
		return Detail{}, err
	}
	detail, err := s.detail(ctx, row, entry)
	if entry != nil {
		detail.Body = string(e.Render(entry, http.Header{}))
	}
	return detail, err
}
