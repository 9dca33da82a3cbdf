package portal

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"path"

	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/internal/platform/process"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

// act wraps the handler of one of the small forms on an endpoint's page. If action fails, the page is shown again
// with the input and the error. The controls of these forms are named ACTION.FIELD, such as "replay.since".
func (p *Portal) act(action func(*visit) error) func(*visit) error {
	return func(v *visit) error {
		process.TakeTime(v.w)
		err := action(v)
		if err == nil {
			return nil
		}
		form := path.Base(v.URL.Path)
		if wrong, ok := errors.AsType[*event.FieldError](err); ok && v.Form.Has(form+"."+wrong.Field) {
			v.problems[form+"."+wrong.Field], v.status = wrong.Err.Error(), http.StatusUnprocessableEntity
		} else {
			v.status, v.problems[""] = p.Explain(err)
		}
		return p.showEndpoint(v, nil)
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
	return p.showEndpoint(v, &result)
}

func (p *Portal) retryFailed(v *visit) error {
	queued, err := p.Ops.RetryFailed(v.Context(), v.scope(), &operations.RetryRequest{Endpoint: v.PathValue("id"), Since: v.value("retry-failed.since")})
	return v.done(err, "queued", queued.Count)
}

func (p *Portal) retryNow(v *visit) error {
	queued, err := p.Ops.RetryNow(v.Context(), v.scope(), v.PathValue("id"))
	return v.done(err, "queued", queued.Count)
}

func (p *Portal) startReplay(v *visit) (err error) {
	request := operations.ReplayRequest{
		Endpoint: v.PathValue("id"), Span: operations.Span{Since: v.value("replay.since"), Until: v.value("replay.until")},
		Events: splitList(v.value("replay.events")), OnlyMissing: v.value("replay.only_missing") != "",
	}
	if request.Rate, err = numberOf(input(v.Form), "replay.rate", "rate"); err != nil {
		return err
	}
	job, err := p.Ops.StartReplay(v.Context(), v.scope(), &request)
	if wrong, ok := errors.AsType[*event.FieldError](err); ok && wrong.Field == "from_seq" {
		err = field.Invalid("since", "say where the replay starts, such as 2h") // the form has no sequences
	}
	return v.done(err, "replaying", job.Total)
}

func (p *Portal) cancelReplay(v *visit) error {
	process.TakeTime(v.w)
	job, err := p.Ops.CancelReplay(v.Context(), v.scope(), v.PathValue("id"))
	v.SetPathValue("id", job.Endpoint)
	return v.done(err, "cancelled", 0)
}

func (p *Portal) confirmDeletion(v *visit) error {
	e, err := p.find(v)
	if err != nil {
		return err
	}
	return render(v, "delete", "Delete the endpoint", e)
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
