package portal

import (
	"cmp"
	"strconv"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/catalogue"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/events/source"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/damage"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

const (
	pageSize = 50
	// recent is how many deliveries, and replays, an endpoint's page shows.
	recent = 8
)

// A pager links to a list's other pages. A link that is empty is not shown.
type pager struct{ First, Next string }

func newPager(v *visit, next string) (links pager) {
	if v.value("cursor") != "" {
		links.First = v.withParam("cursor", "")
	}
	if next != "" {
		links.Next = v.withParam("cursor", next)
	}
	return links
}

// pageOf returns the requested page of a list that is already in memory, with the links to other pages.
func pageOf[T any](v *visit, all []T) ([]T, pager) {
	from, _ := strconv.Atoi(v.value("cursor"))
	from = min(max(from, 0), len(all))
	if len(all)-from <= pageSize {
		return all[from:], newPager(v, "")
	}
	return all[from : from+pageSize], newPager(v, strconv.Itoa(from+pageSize))
}

type endpointRow struct {
	operations.EndpointStatus
	Chart chart
}

// Standing returns the endpoint's undelivered events by group.
func (r endpointRow) Standing() standing { return standingOf(&r.EndpointStatus) }

type endpointList struct {
	Rows   []endpointRow
	Pager  pager
	Behind uint64
	// Incomplete is set while the index is being built.
	Incomplete *client.Incomplete
	// Sources and Damage are empty for a customer.
	Sources []source.Status
	Damage  damage.Incidents
}

func (p *Portal) listEndpoints(v *visit) error {
	var list endpointList
	scope, err := v.filteredScope()
	if err == nil {
		list, err = p.endpointList(v, scope)
	}
	if err := v.blame(err); err != nil {
		return err
	}
	return render(v, "endpoints", "Endpoints", list)
}

func (p *Portal) endpointList(v *visit, scope operations.Scope) (endpointList, error) {
	incomplete := p.Ops.Incomplete()
	status, err := p.Ops.Status(v.Context(), scope, "")
	shown, links := pageOf(v, status.Endpoints)
	list := endpointList{
		Pager: links, Behind: status.IndexBehind, Incomplete: incomplete, Sources: status.Sources, Damage: status.Damage,
		Rows: make([]endpointRow, len(shown)),
	}
	for i := 0; err == nil && i < len(shown); i++ {
		list.Rows[i], err = p.row(&shown[i], false)
	}
	return list, err
}

func (p *Portal) row(e *operations.EndpointStatus, byMinute bool) (endpointRow, error) {
	activity, err := p.Ops.Activity(e, byMinute)
	if err != nil {
		return endpointRow{}, err
	}
	return endpointRow{EndpointStatus: *e, Chart: newChart(activity)}, nil
}

// find returns the endpoint in the path, if the visitor may see it.
func (p *Portal) find(v *visit) (*operations.EndpointStatus, error) {
	status, err := p.Ops.Status(v.Context(), v.scope(), v.PathValue("id"))
	if err != nil {
		return nil, err
	}
	return &status.Endpoints[0], nil
}

// findOwn is like find, but only for an endpoint that a tenant has created, which has settings and a secret. For
// the global webhook and for hooks, it returns store.ErrNotFound.
func (p *Portal) findOwn(v *visit) (client.Endpoint, error) {
	e, err := p.find(v)
	if err != nil {
		return client.Endpoint{}, err
	}
	if e.Kind != endpoint.Webhook {
		return client.Endpoint{}, store.ErrNotFound
	}
	return p.Endpoints.Get(v.Context(), e.Tenant, e.ID)
}

// An outcome is what a form has just done to an endpoint.
type outcome struct {
	Test     *client.Attempt
	Recovery *recovery
	// SentNothing is set after a retry or a replay of no events. Expired counts those that a retry could not send.
	SentNothing bool
	Expired     int
}

type endpointPage struct {
	endpointRow
	outcome
	// Settings is nil for the global webhook and hooks.
	Settings *client.Endpoint
	// API is the address of the endpoint in the API, if it has Settings.
	API        string
	ByMinute   bool
	Deliveries deliveryTable
	Replays    []operations.Replay
	Types      catalogue.Types
	Warnings   []string
	// Behind is how many messages the counts have yet to include.
	Behind uint64
	// Incomplete is set while the index is being built.
	Incomplete *client.Incomplete
}

// showEndpoint renders an endpoint's page, with the outcome that a redirect has put in its address.
func (p *Portal) showEndpoint(v *visit) error {
	query := v.URL.Query()
	expired, _ := strconv.Atoi(query.Get("expired"))
	sent := query.Get("done") == "queued" || query.Get("done") == "replaying"
	return p.showEndpointAfter(v, outcome{SentNothing: sent && query.Get("n") == "0", Expired: max(expired, 0)})
}

func (p *Portal) showEndpointAfter(v *visit, after outcome) error {
	ctx := v.Context()
	status, err := p.Ops.Status(ctx, v.scope(), v.PathValue("id"))
	if err != nil {
		return err
	}
	e := &status.Endpoints[0]
	data := endpointPage{outcome: after, ByMinute: v.value("range") == "hour", Behind: status.IndexBehind, Incomplete: status.Incomplete}
	if data.endpointRow, err = p.row(e, data.ByMinute); err != nil {
		return err
	}
	if e.Kind == endpoint.Webhook {
		settings, err := p.Endpoints.Get(ctx, e.Tenant, e.ID)
		if err != nil {
			return err
		}
		data.Settings, data.API = &settings, p.apiURL(v, &settings)
	}
	if data.Types, err = p.types(v); err != nil {
		return err
	}
	if data.Settings != nil {
		data.Warnings, err = p.typeWarnings(v, data.Settings.Events)
		if err != nil {
			return err
		}
	}
	if data.Replays, err = p.Ops.Replays(ctx, v.scope(), e.ID); err != nil {
		return err
	}
	data.Replays = data.Replays[:min(len(data.Replays), recent)]
	// Render the page even if the deliveries cannot be listed, because that is when its controls are needed most.
	latest, err := p.Ops.Deliveries(ctx, v.scope(), operations.Query{Endpoint: e.ID, Limit: strconv.Itoa(recent)})
	if err == nil {
		data.Deliveries.Rows, err = p.rowsOf(v, directoryOf(*e), latest.Data)
	}
	if err != nil {
		_, data.Deliveries.Unavailable = p.Explain(err)
	}
	return render(v, "endpoint", cmp.Or(e.Description, e.Address()), data)
}
