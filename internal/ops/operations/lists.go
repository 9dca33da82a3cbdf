package operations

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/ops/index"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// maxPageBytes ends a page of large events early.
const maxPageBytes = 4 << 20

// An Event is an event in the log, as the API shows it.
type Event struct {
	Sequence    uint64          `json:"sequence"`
	Tenant      string          `json:"tenant"`
	Type        string          `json:"type"`
	ID          string          `json:"id"`
	Source      string          `json:"source"`
	Subject     string          `json:"subject,omitzero"`
	WebhookID   string          `json:"webhook_id"`
	Transaction string          `json:"transaction_id,omitzero"`
	DataID      string          `json:"data_id,omitzero" doc:"The id in its data, if that is a string or a number."`
	Reference   string          `json:"reference,omitzero" doc:"The reference in its data, if that is a string or a number."`
	Time        time.Time       `json:"time"`
	Stored      time.Time       `json:"stored_at"`
	Data        json.RawMessage `json:"data"`
}

func eventOf(entry *eventlog.Entry) Event {
	e, ids := entry.Event, index.IDsOf(entry)
	return Event{
		Sequence:    entry.Sequence,
		Tenant:      entry.Tenant,
		Type:        e.Type,
		ID:          e.ID,
		Source:      e.Source,
		Subject:     e.Subject,
		WebhookID:   entry.WebhookID,
		Transaction: ids.Transaction,
		DataID:      ids.Data,
		Reference:   ids.Reference,
		Time:        entry.Time().UTC(),
		Stored:      entry.Stored.UTC(),
		Data:        e.Data,
	}
}

// A Delivery is one event owed to one endpoint.
type Delivery = client.Delivery

// deliveryOf converts a row of the index for the API. The event's ids come from entry, and stay empty if entry is
// nil.
func deliveryOf(d *index.Delivery, entry *eventlog.Entry) Delivery {
	view := Delivery{
		Endpoint: d.Endpoint, Sequence: d.Sequence, Tenant: d.Tenant, Type: d.Type, Stored: d.Stored,
		Outcome: string(d.State), Attempts: d.Attempts, Last: d.Last, Status: d.Status, Next: d.Next,
	}
	if entry != nil {
		view.EventID, view.WebhookID, view.Transaction = entry.Event.ID, entry.WebhookID, entry.TransactionID()
	}
	return view
}

// entryOf returns a delivery's event, or nil if the log no longer has it.
func (s *Service) entryOf(ctx context.Context, delivery *index.Delivery) (*eventlog.Entry, error) {
	entry, err := s.entry(ctx, delivery.Sequence)
	if entry != nil && entry.Ref() != delivery.Ref() {
		return nil, nil
	}
	return entry, err
}

// Events lists events, newest first. With forwards it lists them oldest first, and the page always has a Next,
// because more events may be published.
func (s *Service) Events(ctx context.Context, scope Scope, q Query, forwards bool) (Page[Event], error) {
	return fromIndex(ctx, s, func() (Page[Event], error) { return s.events(ctx, scope, q, forwards) })
}

func (s *Service) events(ctx context.Context, scope Scope, q Query, forwards bool) (page Page[Event], err error) {
	p, err := q.parse(scope)
	if err != nil {
		return page, err
	}
	if err := s.index.SyncRecent(ctx, indexTimeout); err != nil {
		return page, err
	}
	if q.ID != "" {
		return s.findEvents(ctx, scope, q.ID, &p)
	}
	logInfo, err := s.log.Info(ctx)
	if err != nil {
		return page, err
	}
	if forwards && q.Cursor == "" && q.Since == "" {
		p.from.Sequence = logInfo.State.LastSeq
	}
	rows, next, err := s.index.Events(p.Filter, logInfo.State.FirstSeq, p.from, forwards, p.limit)
	if !forwards {
		page.Incomplete = s.cutShort(len(rows), next, &p)
	}
	for size := 0; err == nil && len(rows) > 0; rows = rows[1:] {
		var entry *eventlog.Entry
		entry, err = s.entry(ctx, rows[0].Sequence)
		if entry != nil {
			page.Data = append(page.Data, eventOf(entry))
			size += len(entry.Event.Data)
			if size > maxPageBytes {
				next.Sequence = entry.Sequence
				break
			}
		}
	}
	page.Next = formatCursor(next)
	if forwards {
		page.Next = strconv.FormatUint(next.Sequence, 10)
	}
	return page, err
}

func (s *Service) findEvents(ctx context.Context, scope Scope, id string, p *parsedQuery) (page Page[Event], err error) {
	found, err := s.findSince(ctx, scope, id, cmp.Or(p.from.Sequence, math.MaxUint64)-1, p.Since)
	for _, entry := range slices.Backward(found.entries) {
		if !p.TakesEvent(&index.Event{Tenant: entry.Tenant, Type: entry.Event.Type, Stored: entry.Stored}) {
			continue
		}
		if len(page.Data) == p.limit {
			page.Next = formatCursor(index.Cursor{Sequence: page.Data[p.limit-1].Sequence})
			break
		}
		page.Data = append(page.Data, eventOf(entry))
	}
	page.Next = cmp.Or(page.Next, formatCursor(index.Cursor{Sequence: found.cut}))
	if err != nil || found.missing == nil || page.Next != "" {
		return page, err
	}
	if len(page.Data) == 0 {
		return page, index.Behind(found.missing)
	}
	page.Next, page.Incomplete = formatCursor(index.Cursor{Sequence: page.Data[len(page.Data)-1].Sequence}), found.missing
	return page, nil
}

// Deliveries lists deliveries, the newest event first. q.Since and q.Until apply to the time at which a delivery
// last changed.
func (s *Service) Deliveries(ctx context.Context, scope Scope, q Query) (Page[Delivery], error) {
	return fromIndex(ctx, s, func() (Page[Delivery], error) { return s.deliveries(ctx, scope, q) })
}

func (s *Service) deliveries(ctx context.Context, scope Scope, q Query) (page Page[Delivery], err error) {
	p, err := q.parse(scope)
	if err != nil {
		return page, err
	}
	ids, err := s.listedIDs(ctx, scope, q.Endpoint)
	if err != nil {
		return page, err
	}
	var rows []index.Delivery
	var next index.Cursor
	if q.ID == "" {
		rows, next, err = s.index.Deliveries(ids, p.Filter, p.from, p.limit)
	} else {
		rows, next, err = s.findDeliveries(ctx, scope, q.ID, ids, &p)
	}
	var entry *eventlog.Entry
	for i := 0; err == nil && i < len(rows); i++ {
		if i == 0 || rows[i].Sequence != rows[i-1].Sequence {
			entry, err = s.entryOf(ctx, &rows[i])
		}
		page.Data = append(page.Data, deliveryOf(&rows[i], entry))
	}
	page.Next, page.Incomplete = formatCursor(next), s.cutShort(len(rows), next, &p)
	return page, err
}

func (s *Service) findDeliveries(ctx context.Context, scope Scope, id string, endpoints []string, p *parsedQuery) (rows []index.Delivery, next index.Cursor, err error) {
	slices.Sort(endpoints)
	// A delivery that has changed since p.Since may be of an event of any age.
	searched, err := s.findSince(ctx, scope, id, cmp.Or(p.from.Sequence, math.MaxUint64), time.Time{})
	entries, missing := searched.entries, searched.missing
	for i := len(entries) - 1; err == nil && i >= 0 && len(rows) <= p.limit; i-- {
		var found []index.Delivery
		found, err = s.deliveriesOf(entries[i], endpoints)
		rows = append(rows, slices.DeleteFunc(found, func(row index.Delivery) bool {
			return !p.from.Precedes(row.Sequence, row.Endpoint) || !p.TakesDelivery(&row)
		})...)
	}
	if err == nil && searched.cut != 0 && len(rows) <= p.limit {
		return rows, index.Cursor{Sequence: searched.cut - 1}, nil // all the deliveries of that sequence come after this cursor
	}
	if err == nil && missing != nil && len(rows) == 0 {
		err = index.Behind(missing)
	}
	if err == nil && (len(rows) > p.limit || missing != nil) {
		rows = rows[:min(len(rows), p.limit)]
		next = index.Cursor{Sequence: rows[len(rows)-1].Sequence, Part: rows[len(rows)-1].Endpoint}
	}
	return rows, next, err
}

// Attempts lists attempts, the last recorded first.
func (s *Service) Attempts(ctx context.Context, scope Scope, q Query) (Page[client.Attempt], error) {
	return fromIndex(ctx, s, func() (Page[client.Attempt], error) { return s.listAttempts(ctx, scope, q) })
}

func (s *Service) listAttempts(ctx context.Context, scope Scope, q Query) (page Page[client.Attempt], err error) {
	p, err := q.parse(scope)
	if err != nil {
		return page, err
	}
	ids, err := s.listedIDs(ctx, scope, q.Endpoint)
	if err != nil {
		return page, err
	}
	records, next, err := s.index.Attempts(ctx, ids, p.Filter, p.from, p.limit)
	for _, record := range records {
		page.Data = append(page.Data, record.View())
	}
	page.Next, page.Incomplete = formatCursor(next), s.cutShort(len(records), next, &p)
	return page, err
}

// SetAside lists the messages that were set aside, the latest first.
func (s *Service) SetAside(ctx context.Context, q Query) (page Page[eventlog.SetAside], err error) {
	p, err := q.parse(Scope{})
	if err != nil {
		return page, err
	}
	// A message that no endpoint is owed is read, and set aside, only by the index, so let the index catch up
	// first.
	if err := s.index.Sync(ctx, indexTimeout); err != nil && !errors.As(err, new(*index.BehindError)) {
		return page, err
	}
	page.Incomplete = s.index.EventsMissing(time.Time{})
	info, err := s.aside.Info(ctx)
	if err != nil {
		return page, err
	}
	at := info.State.LastSeq
	if p.from.Sequence != 0 {
		at = min(at, p.from.Sequence-1)
	}
	for ; at >= max(info.State.FirstSeq, 1); at-- {
		if len(page.Data) == p.limit {
			page.Next = strconv.FormatUint(at+1, 10)
			break
		}
		msg, err := s.aside.Get(ctx, at)
		if errors.Is(err, store.ErrNotFound) {
			continue
		}
		var record eventlog.SetAside
		if err == nil {
			record, err = store.Decode[eventlog.SetAside](msg.Data)
		}
		if err != nil || record.Time.Before(p.Since) {
			return page, err
		}
		page.Data = append(page.Data, record)
	}
	return page, nil
}
