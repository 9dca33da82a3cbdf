package operations

import (
	"cmp"
	"context"
	"net/http"
	"slices"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/delivery"
	"github.com/ledgerhook/ledgerhook/internal/ops/index"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// A Payment is what a person knows an event by. Each part is empty if the event lacks it.
type Payment struct {
	Amount            balance.ShownAmount
	DataID, Reference string
}

// PaymentOf returns the payment that an event is about.
func PaymentOf(e *Event) Payment {
	return Payment{Amount: balance.ShowAmount(e.Source, e.Data), DataID: e.DataID, Reference: e.Reference}
}

// Payments returns the payment of each delivery, in the same order. That of an event which the log no longer has is zero.
func (s *Service) Payments(ctx context.Context, scope Scope, deliveries []Delivery) ([]Payment, error) {
	payments := make([]Payment, len(deliveries))
	for i := range deliveries {
		d := &deliveries[i]
		if i > 0 && deliveries[i-1].Sequence == d.Sequence && deliveries[i-1].Stored.Equal(d.Stored) {
			payments[i] = payments[i-1]
			continue
		}
		entry, err := s.entry(ctx, d.Sequence)
		if err != nil {
			return nil, err
		}
		// A restored log may have another event at the sequence.
		if entry != nil && entry.Stored.Equal(d.Stored) && scope.seesEvent(entry.Tenant) {
			payments[i] = PaymentOf(new(eventOf(entry)))
		}
	}
	return payments, nil
}

// Destinations returns the deliveries of each event, without their ids and attempts, in the order of the events.
func (s *Service) Destinations(ctx context.Context, scope Scope, events []Event) ([][]Delivery, error) {
	return fromIndex(ctx, s, func() ([][]Delivery, error) {
		endpoints, err := s.listedIDs(ctx, scope, "")
		if err != nil {
			return nil, err
		}
		found := make([][]Delivery, len(events))
		for i := range events {
			rows, err := s.index.DeliveriesOf(events[i].Sequence, endpoints...)
			if err != nil {
				return nil, err
			}
			rows = slices.DeleteFunc(rows, func(row index.Delivery) bool {
				return !row.Stored.Equal(events[i].Stored) || !scope.seesEvent(row.Tenant)
			})
			for j := range rows {
				found[i] = append(found[i], deliveryOf(&rows[j], nil))
			}
		}
		return found, nil
	})
}

// An Inspection is a delivery with all that is known of its requests.
type Inspection struct {
	Delivery
	Payment
	// Body is the event in the endpoint's current format. It is empty if the log no longer has the event.
	Body string
	// Exchanges are the attempts, the oldest first.
	Exchanges []Exchange
}

// An Exchange is an attempt with the headers of its request.
type Exchange struct {
	client.Attempt
	// RequestHeaders is nil if no request was made, or if the log no longer has the event.
	RequestHeaders []delivery.RequestHeader
}

// Inspect is like Delivery, and adds the payment and the headers of each request.
func (s *Service) Inspect(ctx context.Context, scope Scope, id string, sequence uint64) (Inspection, error) {
	e, row, entry, err := s.delivery(ctx, scope, id, sequence)
	if err != nil {
		return Inspection{}, err
	}
	found := Inspection{Delivery: deliveryOf(row, entry)}
	var requests *delivery.Reconstruction
	if entry != nil {
		header := http.Header{}
		body := e.Render(entry, header)
		found.Body, found.Payment = string(body), PaymentOf(new(eventOf(entry)))
		requests, err = delivery.Reconstruct(e, entry.WebhookID, body, header)
	}
	records, readErr := s.index.Records(ctx, row)
	for _, record := range records {
		exchange := Exchange{Attempt: record.View()}
		if requests != nil {
			exchange.RequestHeaders = requests.Headers(record)
		}
		found.Exchanges = append(found.Exchanges, exchange)
	}
	return found, cmp.Or(err, readErr)
}
