package portal

import (
	"cmp"
	"errors"
	"fmt"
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

type deliveryTable struct {
	Rows []operations.Delivery
	// Names maps each endpoint's id to the name to show for it. Without Names, the table has no endpoint column.
	Names       map[string]string
	Tenants     bool
	Unavailable string
}

type deliveryList struct {
	Table     deliveryTable
	Pager     pager
	Endpoints []operations.EndpointStatus
	Types     catalogue.Types
	Outcomes  []attempt.State
	Filtered  bool
	// Export is the address of the list as CSV.
	Export string
	// Incomplete is set if the list ends early because the index is being built.
	Incomplete *client.Incomplete
}

func (p *Portal) listDeliveries(v *visit) error {
	query := operations.ReadQuery(v.value)
	list := deliveryList{
		Table:    deliveryTable{Names: map[string]string{}, Tenants: v.grant.Operator},
		Export:   v.exportURL(),
		Outcomes: attempt.States(), Filtered: query != operations.Query{} || v.value("tenant") != "",
	}
	scope, err := v.filteredScope()
	if err == nil {
		err = p.fillDeliveries(v, scope, query, &list)
	}
	if err := v.blame(err); err != nil {
		return err
	}
	return render(v, "deliveries", "Deliveries", list)
}

func (p *Portal) fillDeliveries(v *visit, scope operations.Scope, query operations.Query, list *deliveryList) error {
	status, err := p.Ops.Status(v.Context(), scope, "")
	if err != nil {
		return err
	}
	list.Endpoints = status.Endpoints
	for _, e := range status.Endpoints {
		list.Table.Names[e.ID] = cmp.Or(e.Description, e.Address())
	}
	if list.Types, err = p.types(v); err != nil {
		return err
	}
	query.Limit = strconv.Itoa(pageSize)
	found, err := p.Ops.Deliveries(v.Context(), scope, query)
	if errors.Is(err, store.ErrNotFound) {
		return field.Invalid("", "there is no such endpoint")
	}
	if wrong, ok := errors.AsType[*event.FieldError](err); ok && (wrong.Field == "outcome" || wrong.Field == "cursor") {
		return field.Invalid("", "%v", err) // neither has a text field beside which to show the error
	}
	if behind, ok := errors.AsType[*index.BehindError](err); ok && behind.History != nil {
		list.Incomplete, list.Pager = behind.History, newPager(v, "")
		return nil
	}
	list.Table.Rows, list.Pager, list.Incomplete = found.Data, newPager(v, found.Next), found.Incomplete
	return err
}

type deliveryPage struct {
	operations.Detail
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
	if data.To, err = p.find(v); err != nil {
		return err
	}
	if data.Detail, err = p.Ops.Delivery(v.Context(), v.scope(), data.To.ID, sequence); err != nil {
		return err
	}
	slices.Reverse(data.History)
	return render(v, "delivery", data.Type, data)
}

func (p *Portal) retryDelivery(v *visit) error {
	sequence, err := v.sequence()
	if err == nil {
		_, err = p.Ops.Retry(v.Context(), v.scope(), v.PathValue("id"), sequence)
	}
	if err != nil {
		return err
	}
	return v.redirect(fmt.Sprintf("/deliveries/%s/%d?done=queued&n=1", v.PathValue("id"), sequence))
}

func (p *Portal) skipDelivery(v *visit) error {
	sequence, err := v.sequence()
	if err == nil {
		_, err = p.Ops.Skip(v.Context(), v.scope(), v.PathValue("id"), sequence)
	}
	if err != nil {
		return err
	}
	return v.redirect(fmt.Sprintf("/deliveries/%s/%d", v.PathValue("id"), sequence))
}
