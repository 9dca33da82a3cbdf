package portal

import (
	"errors"
	"net/url"
	"slices"
	"strconv"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/catalogue"
	"github.com/ledgerhook/ledgerhook/internal/ops/index"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

type deliveryList struct {
	Table     deliveryTable
	Pager     pager
	Range     timeRange
	Endpoints []operations.EndpointStatus
	Types     catalogue.Types
	Outcomes  []attempt.State
	Filtered  bool
	// Query is that of the list's own address.
	Query string
	// Export is the address of the list as CSV, and RetryAll that of the confirmation for all its rows that can be retried.
	Export, RetryAll string
	// Incomplete is set if the list ends early because the index is being built.
	Incomplete *client.Incomplete
}

func (p *Portal) listDeliveries(v *visit) error {
	list := deliveryList{
		Table:    deliveryTable{Endpoints: true, Tenants: v.grant.Operator, Selectable: true},
		Outcomes: attempt.States(), Query: v.query().Encode(), Export: v.exportURL(),
	}
	if err := list.Range.blame(v, p.fillDeliveries(v, &list)); err != nil {
		return err
	}
	list.RetryAll = p.base + "/deliveries/retry?" + url.Values{"delivery": list.Table.Retriable(), "list": {list.Query}}.Encode()
	return render(v, "deliveries", "Deliveries", list)
}

// deliveryQuery reads the filters of the list of deliveries.
func (v *visit) deliveryQuery() (operations.Query, timeRange, error) {
	query := operations.ReadQuery(v.value)
	picked, err := v.pickedRange()
	query.Since, query.Until = picked.Since(), picked.Until()
	return query, picked, err
}

func (p *Portal) fillDeliveries(v *visit, list *deliveryList) error {
	query, picked, rangeErr := v.deliveryQuery()
	list.Range, list.Filtered = picked, query != operations.Query{} || v.value("tenant") != ""
	scope, err := v.filteredScope()
	if err != nil {
		return err
	}
	status, err := p.Ops.Status(v.Context(), scope, "")
	if err != nil {
		return err
	}
	list.Endpoints = status.Endpoints
	list.Types, err = p.types(v)
	if err != nil {
		return err
	}
	// This comes after the choices have been filled in, so that the form keeps them.
	if rangeErr != nil {
		return rangeErr
	}
	query.Limit = strconv.Itoa(pageSize)
	found, err := p.Ops.Deliveries(v.Context(), scope, query)
	if errors.Is(err, store.ErrNotFound) {
		return field.Invalid("", "there is no such endpoint")
	}
	if behind, ok := errors.AsType[*index.BehindError](err); ok && behind.History != nil {
		list.Incomplete, list.Pager = behind.History, newPager(v, "")
		return nil
	}
	if err != nil {
		return withoutControl(err, "outcome", "cursor")
	}
	list.Pager, list.Incomplete = newPager(v, found.Next), found.Incomplete
	list.Table.Rows, err = p.rowsOf(v, directoryOf(status.Endpoints...), found.Data)
	return err
}

// withoutControl makes an error about one of the named fields an error of the whole form, because those fields have no
// control beside which to show it.
func withoutControl(err error, names ...string) error {
	if wrong, ok := errors.AsType[*event.FieldError](err); ok && slices.Contains(names, wrong.Field) {
		return field.Invalid("", "%v", err)
	}
	return err
}

type deliveryPage struct {
	operations.Inspection
	To *operations.EndpointStatus
}

func (v *visit) sequence() (uint64, error) {
	n, err := strconv.ParseUint(v.PathValue("seq"), 10, 63)
	if err != nil {
		return 0, errNoPage
	}
	return n, nil
}

func (p *Portal) showDelivery(v *visit) error {
	sequence, err := v.sequence()
	if err != nil {
		return err
	}
	var data deliveryPage
	data.To, err = p.find(v)
	if err != nil {
		return err
	}
	data.Inspection, err = p.Ops.Inspect(v.Context(), v.scope(), data.To.ID, sequence)
	if err != nil {
		return err
	}
	slices.Reverse(data.Exchanges)
	return render(v, "delivery", data.Type, data)
}
