package portal

import (
	"crypto/rand"
	"errors"
	"net/url"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/delivery/format"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/tenantendpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

type endpointForm struct {
	// Existing is the endpoint that is being edited. It is nil on the form that adds an endpoint.
	Existing *client.Endpoint
	Formats  []string
	Families []family
	// Advanced is true if the section with the rarely needed settings starts expanded.
	Advanced bool
}

func (p *Portal) showForm(v *visit, existing *client.Endpoint) error {
	types, err := p.types(v)
	if err != nil {
		return err
	}
	if v.Form == nil {
		v.Form = inputOf(existing, types)
	}
	form, title := endpointForm{Existing: existing, Formats: format.Names(), Families: families(types)}, "Add an endpoint"
	for _, name := range []string{"headers", "timeout", "retry_schedule", "rate_limit", "ordered"} {
		form.Advanced = form.Advanced || v.value(name) != "" || v.problems[name] != ""
	}
	if existing != nil {
		title = "Edit the endpoint"
	}
	return render(v, "form", title, form)
}

func (p *Portal) newEndpointForm(v *visit) error {
	// "key" is an idempotency key, so that a form that is submitted twice adds only one endpoint.
	v.Form = url.Values{"format": {p.defaultFormat}, "which": {"all"}, "key": {rand.Text()}}
	return p.showForm(v, nil)
}

func (p *Portal) editEndpointForm(v *visit) error {
	e, err := p.findOwn(v)
	if err != nil {
		return err
	}
	v.Form = nil
	return p.showForm(v, &e)
}

func (p *Portal) createEndpoint(v *visit) error {
	tenant := v.grant.Tenant
	if v.grant.Operator {
		tenant = v.value("tenant")
	}
	var created client.CreatedEndpoint
	spec, err := specOf(input(v.Form))
	if err == nil {
		err = event.ValidateTenant(tenant)
	}
	if err == nil {
		created, err = p.Endpoints.Create(v.Context(), tenant, spec, v.value("key"))
	}
	if errors.Is(err, tenantendpoint.ErrKeyReused) {
		v.Form.Set("key", rand.Text())
		err = field.Invalid("", "this form has added an endpoint already; send it again to add another")
	}
	if err != nil {
		if err := v.blame(err); err != nil {
			return err
		}
		return p.showForm(v, nil)
	}
	e, err := p.Endpoints.Get(v.Context(), tenant, created.ID)
	if err != nil {
		return err
	}
	// A form that is sent again later must not be a way to read the secret.
	if !e.UpdatedAt.Equal(e.CreatedAt) || time.Since(e.CreatedAt) > time.Minute {
		return v.redirect("/endpoints/" + e.ID)
	}
	secret, err := p.Endpoints.Secret(v.Context(), tenant, e.ID)
	if err != nil {
		return err
	}
	e.Warnings = created.Warnings
	return showSecret(v, &e, secret, false)
}

func (p *Portal) updateEndpoint(v *visit) error {
	e, err := p.findOwn(v)
	if err != nil {
		return err
	}
	spec, err := changesOf(input(v.Form))
	if err == nil {
		_, err = p.Endpoints.Update(v.Context(), e.Tenant, e.ID, spec)
	}
	if err == nil {
		return v.redirect("/endpoints/" + e.ID + "?done=saved")
	}
	if err := v.blame(err); err != nil {
		return err
	}
	return p.showForm(v, &e)
}
