package portal

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"path"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/process"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

// act wraps the handler of one of the small forms on an endpoint's page. If action fails, the page is shown again
// with the input and the error. The controls of these forms are named ACTION.FIELD, such as "test.event".
func (p *Portal) act(action func(*visit) error) func(*visit) error {
	return func(v *visit) error {
		process.TakeTime(v.w)
		err := action(v)
		if err == nil {
			return nil
		}
		form := path.Base(v.URL.Path)
		wrong, isField := errors.AsType[*event.FieldError](err)
		// The page has no form for retry-failed, whose route remains for whoever still uses it.
		if isField && v.Form.Has(form+"."+wrong.Field) && form != "retry-failed" {
			v.problems[form+"."+wrong.Field], v.status = wrong.Err.Error(), http.StatusUnprocessableEntity
		} else {
			v.status, v.problems[""] = p.Explain(err)
		}
		return p.showEndpoint(v)
	}
}

// done returns err if it is not nil. Otherwise it redirects to the endpoint's page, which shows the notice named
// what with the count n.
func (v *visit) done(err error, what string, n uint64) error {
	if err != nil {
		return err
	}
	if n > 0 {
		v.result = client.ChangeValues{"count": fmt.Append(nil, n)}
	}
	return v.redirect(fmt.Sprintf("/endpoints/%s?done=%s&n=%d", url.PathEscape(v.PathValue("id")), what, n))
}

func (p *Portal) setActive(active bool) func(*visit) error {
	return p.act(func(v *visit) error {
		e, err := p.findOwn(v)
		if err == nil {
			_, err = p.Endpoints.Update(v.Context(), e.Tenant, e.ID, &client.EndpointSpec{Active: &active})
		}
		if err != nil {
			return err
		}
		return v.redirect("/endpoints/" + e.ID)
	})
}

func (p *Portal) sendTest(v *visit) error {
	e, err := p.findOwn(v)
	if err != nil {
		return err
	}
	result, err := p.Endpoints.Test(v.Context(), e.Tenant, e.ID, v.value("test.event"))
	if err != nil {
		return err
	}
	return p.showEndpointAfter(v, outcome{Test: &result})
}

func (p *Portal) retryFailed(v *visit) error {
	queued, err := p.Ops.RetryFailed(v.Context(), v.scope(), &operations.RetryRequest{Endpoint: v.PathValue("id"), Since: v.value("retry-failed.since")})
	if err == nil && queued.Expired > 0 {
		v.result = client.ChangeValues{"count": fmt.Append(nil, queued.Count), "expired": fmt.Append(nil, queued.Expired)}
		return v.redirect(fmt.Sprintf("/endpoints/%s?done=queued&n=%d&expired=%d", url.PathEscape(v.PathValue("id")), queued.Count, queued.Expired))
	}
	return v.done(err, "queued", queued.Count)
}

func (p *Portal) retryNow(v *visit) error {
	queued, err := p.Ops.RetryNow(v.Context(), v.scope(), v.PathValue("id"))
	return v.done(err, "queued", queued.Count)
}

type deletionPage struct {
	endpointRow
	// MayLackSome is set while the counts may be too low.
	MayLackSome bool
}

// countDeletion finds what is lost with the endpoint in the path, which must be of the given kind.
func (p *Portal) countDeletion(v *visit, kind endpoint.Kind) (deletionPage, error) {
	status, err := p.Ops.Status(v.Context(), v.scope(), v.PathValue("id"))
	if err != nil {
		return deletionPage{}, err
	}
	if status.Endpoints[0].Kind != kind {
		return deletionPage{}, store.ErrNotFound
	}
	return deletionPage{
		endpointRow: endpointRow{EndpointStatus: status.Endpoints[0]}, MayLackSome: status.IndexBehind > 0 || status.Incomplete != nil,
	}, nil
}

func (p *Portal) confirmDeletion(v *visit) error {
	data, err := p.countDeletion(v, endpoint.Webhook)
	if err != nil {
		return err
	}
	return render(v, "delete", "Delete the endpoint", data)
}

func (p *Portal) deleteEndpoint(v *visit) error {
	e, err := p.findOwn(v)
	if err == nil {
		err = p.Endpoints.Delete(v.Context(), e.Tenant, e.ID)
	}
	if err != nil {
		return err
	}
	return v.redirect("/endpoints?done=deleted")
}
