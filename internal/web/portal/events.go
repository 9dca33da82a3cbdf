package portal

import (
	"errors"
	"slices"
	"strconv"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/ops/index"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// maxDestinations is how many of an event's deliveries its row shows.
const maxDestinations = 3

type eventRow struct {
	operations.Event
	Payment operations.Payment
	// Destinations are the first deliveries, those that need attention first, and More counts the rest.
	Destinations []deliveryRow
	More         int
}

type eventList struct {
	Rows     []eventRow
	Pager    pager
	Range    timeRange
	Filtered bool
	// Incomplete is set if the list ends early because the index is being built.
	Incomplete *client.Incomplete
}

func (p *Portal) listEvents(v *visit) error {
	var list eventList
	if err := list.Range.blame(v, p.fillEvents(v, &list)); err != nil {
		return err
	}
	return render(v, "events", "Events", list)
}

func (p *Portal) fillEvents(v *visit, list *eventList) (err error) {
	list.Range, err = v.pickedRange()
	if err != nil {
		return err
	}
	scope, err := v.filteredScope()
	if err != nil {
		return err
	}
	query := operations.Query{ID: v.value("id"), Type: v.value("type"), Since: list.Range.Since(), Until: list.Range.Until()}
	list.Filtered = query != operations.Query{} || scope.Tenant != ""
	query.Cursor, query.Limit = v.value("cursor"), strconv.Itoa(pageSize)
	found, err := p.Ops.Events(v.Context(), scope, query, false)
	if behind, ok := errors.AsType[*index.BehindError](err); ok && behind.History != nil {
		list.Incomplete, list.Pager = behind.History, newPager(v, "")
		return nil
	}
	if err != nil {
		return withoutControl(err, "cursor")
	}
	list.Pager, list.Incomplete = newPager(v, found.Next), found.Incomplete
	destinations, err := p.Ops.Destinations(v.Context(), scope, found.Data)
	if err != nil {
		return err
	}
	status, err := p.Ops.Status(v.Context(), scope, "")
	if err != nil {
		return err
	}
	endpoints := directoryOf(status.Endpoints...)
	for i := range found.Data {
		list.Rows = append(list.Rows, newEventRow(&found.Data[i], destinations[i], endpoints))
	}
	return nil
}

func newEventRow(e *operations.Event, deliveries []operations.Delivery, endpoints directory) eventRow {
	urgency := func(d operations.Delivery) int {
		return slices.Index([]attempt.State{attempt.Waiting, attempt.Expired, attempt.Failed}, attempt.State(d.Outcome))
	}
	slices.SortStableFunc(deliveries, func(a, b operations.Delivery) int { return urgency(b) - urgency(a) })
	shown := min(len(deliveries), maxDestinations)
	row := eventRow{Event: *e, Payment: operations.PaymentOf(e), More: len(deliveries) - shown}
	for _, d := range deliveries[:shown] {
		row.Destinations = append(row.Destinations, deliveryRow{Delivery: d, To: endpoints.name(d.Endpoint)})
	}
	return row
}

type eventPage struct {
	operations.TracedEvent
	Payment operations.Payment
	Table   deliveryTable
	// Incomplete is set while the index is being built, and may lack some of the event's deliveries.
	Incomplete *client.Incomplete
}

func (p *Portal) showEvent(v *visit) error {
	sequence, err := v.sequence()
	if err != nil {
		return err
	}
	data := eventPage{Table: deliveryTable{Endpoints: true}, Incomplete: p.Ops.Incomplete()}
	data.TracedEvent, err = p.Ops.TraceSequence(v.Context(), v.scope(), sequence)
	if err != nil {
		return err
	}
	status, err := p.Ops.Status(v.Context(), v.scope(), "")
	if err != nil {
		return err
	}
	var deliveries []operations.Delivery
	for i := range data.Deliveries {
		deliveries = append(deliveries, data.Deliveries[i].Delivery)
	}
	data.Payment = operations.PaymentOf(&data.Event)
	data.Table.Rows, err = p.rowsOf(v, directoryOf(status.Endpoints...), deliveries)
	if err != nil {
		return err
	}
	return render(v, "event", data.Type, data)
}
