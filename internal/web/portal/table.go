package portal

import (
	"cmp"
	"fmt"
	"net/url"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
)

// A directory has the endpoints that a visitor sees, by id.
type directory map[string]*operations.EndpointStatus

func directoryOf(endpoints ...operations.EndpointStatus) directory {
	d := make(directory, len(endpoints))
	for i := range endpoints {
		d[endpoints[i].ID] = &endpoints[i]
	}
	return d
}

// name returns what to call an endpoint, which may have been created since the directory was made.
func (d directory) name(id string) string {
	switch e := d[id]; {
	case e == nil:
		return id
	case e.Kind == endpoint.Global:
		return "Global webhook"
	default:
		return cmp.Or(e.Description, e.Address())
	}
}

// obstacle says why a delivery cannot be sent now, and is empty if it can.
func (d directory) obstacle(delivery *operations.Delivery) string {
	switch e := d[delivery.Endpoint]; {
	case e != nil && e.Mode == endpoint.Pull:
		return "nothing is sent to a pull endpoint"
	case e != nil && e.State.Held():
		return fmt.Sprintf("the endpoint is %s; resume it first", e.State)
	case delivery.WebhookID == "":
		return "the event is no longer kept"
	case delivery.Outcome == string(attempt.Waiting) && delivery.Attempts == 0:
		return "it is in line for its first attempt already"
	default:
		return ""
	}
}

// A deliveryTable is what the template "deliveries" shows.
type deliveryTable struct {
	Rows []deliveryRow
	// Endpoints and Tenants say whether the rows name those.
	Endpoints, Tenants bool
	// Selectable gives each row that can be retried a checkbox.
	Selectable  bool
	Unavailable string
}

type deliveryRow struct {
	operations.Delivery
	operations.Payment
	// To is the name of the endpoint.
	To string
	// CanRetry is set if the delivery has been tried without success, and the visitor can send it again.
	CanRetry bool
	// Refusal says why a delivery that the visitor has chosen is not sent.
	Refusal string
}

// Key names the delivery in a form.
func (r deliveryRow) Key() string { return fmt.Sprint(r.Endpoint, "/", r.Sequence) }

// Label returns the id by which a person most likely knows the event.
func (r deliveryRow) Label() string {
	return cmp.Or(r.Transaction, r.DataID, r.WebhookID, fmt.Sprint("#", r.Sequence))
}

// Retriable returns the keys of the rows that can be retried.
func (t deliveryTable) Retriable() (keys []string) {
	for i := range t.Rows {
		if t.Rows[i].CanRetry {
			keys = append(keys, t.Rows[i].Key())
		}
	}
	return keys
}

func (p *Portal) rowsOf(v *visit, endpoints directory, deliveries []operations.Delivery) ([]deliveryRow, error) {
	payments, err := p.Ops.Payments(v.Context(), v.scope(), deliveries)
	if err != nil {
		return nil, err
	}
	rows := make([]deliveryRow, len(deliveries))
	for i := range deliveries {
		d := &deliveries[i]
		isUndelivered := d.Outcome == string(attempt.Failed) || d.Outcome == string(attempt.Waiting)
		rows[i] = deliveryRow{
			Delivery: *d, Payment: payments[i], To: endpoints.name(d.Endpoint),
			CanRetry: !v.grant.ReadOnly && isUndelivered && endpoints.obstacle(d) == "",
		}
	}
	return rows, nil
}

func deliveryPath(id string, sequence uint64) string {
	return fmt.Sprintf("/deliveries/%s/%d", url.PathEscape(id), sequence)
}
