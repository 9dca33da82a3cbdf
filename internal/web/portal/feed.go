package portal

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"

	"github.com/ledgerhook/ledgerhook/internal/ops/feed"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/internal/platform/process"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

type statementPage struct {
	Endpoint client.Endpoint
	Range    timeRange
	// Statement is nil if the range was refused.
	Statement *client.Statement
	// API is the endpoint's address in the API.
	API string
	// After is the cursor from which the feed has the statement's events.
	After uint64
}

// apiURL returns the address of an endpoint in the API, as the visitor would reach it.
func (p *Portal) apiURL(v *visit, e *client.Endpoint) string {
	origin := &url.URL{Scheme: "http", Host: v.Host}
	if p.public != nil {
		origin = p.public
	}
	return origin.JoinPath("v1/instances", e.Tenant, "webhook-endpoints", e.ID).String()
}

func (p *Portal) showStatement(v *visit) error {
	e, err := p.findOwn(v)
	if err != nil {
		return err
	}
	data := statementPage{Endpoint: e, API: p.apiURL(v, &e)}
	process.TakeTime(v.w)
	statement, err := p.statement(v, &data)
	if gap, ok := errors.AsType[*feed.GapError](err); ok {
		err = field.Invalid(gap.Field, "%s", gap.Reason)
	}
	if err == nil {
		data.Statement, data.After = &statement, statement.FromSeq-1
	}
	if err := data.Range.blame(v, err); err != nil {
		return err
	}
	return render(v, "statement", "Statement", data)
}

func (p *Portal) statement(v *visit, data *statementPage) (statement client.Statement, err error) {
	data.Range, err = v.pickedRange()
	if err != nil {
		return statement, err
	}
	query, err := feed.ParseRange(url.Values{
		"from_seq": {v.value("from_seq")}, "to_seq": {v.value("to_seq")}, "since": {data.Range.Since()}, "until": {data.Range.Until()},
	}.Get)
	if err != nil {
		return statement, err
	}
	return p.Feeds.Statement(v.Context(), data.Endpoint.Tenant, data.Endpoint.ID, query)
}

// exportDeliveries sends all that the list of deliveries would show with the same filters.
func (p *Portal) exportDeliveries(v *visit) error {
	process.TakeTime(v.w)
	scope, err := v.filteredScope()
	if err != nil {
		return err
	}
	query, _, err := v.deliveryQuery()
	if err != nil {
		return err
	}
	file := &download{w: v.w, name: "deliveries.csv", media: "text/csv; charset=utf-8"}
	query.Limit = strconv.Itoa(operations.MaxLimit)
	if err := p.Ops.CheckWholeList(v.Context(), scope, query); err != nil {
		return err
	}
	err = operations.ExportDeliveries(file, func(cursor string) (operations.Page[operations.Delivery], error) {
		query.Cursor = cursor
		return p.Ops.Deliveries(v.Context(), scope, query)
	})
	if err != nil && file.hasStarted {
		panic(http.ErrAbortHandler) // the browser must see a failed download, and not a file that looks complete
	}
	return err
}

// A download is a response that becomes a file at its first write, so that an earlier error can still be a page.
type download struct {
	w           http.ResponseWriter
	name, media string
	hasStarted  bool
}

func (d *download) Write(text []byte) (int, error) {
	if !d.hasStarted {
		d.w.Header().Set("Content-Type", d.media)
		d.w.Header().Set("Content-Disposition", fmt.Sprintf("attachment; filename=%q", d.name))
		d.hasStarted = true
	}
	return d.w.Write(text)
}

// exportURL returns the address of the export of the list that the visitor is looking at.
func (v *visit) exportURL() string {
	query := v.query()
	query.Del("cursor")
	return v.portal.base + (&url.URL{Path: "/deliveries.csv", RawQuery: query.Encode()}).String()
}
