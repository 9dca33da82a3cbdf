package portal

import (
	"crypto/rand"
	"errors"
	"net/url"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/delivery/format"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/tenantendpoint"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

// triedEvents is how many events the form tries a filter on.
const triedEvents = 20

type endpointForm struct {
	// Existing is the endpoint that is being edited. It is nil on the form that adds an endpoint.
	Existing *client.Endpoint
	Formats  []string
	Families []family
	// Advanced and Security are true if those sections of rarely needed settings start expanded.
	Advanced, Security bool
	// ShowsEmails is false if mail is off, unless the endpoint has addresses that the user may want to remove.
	ShowsEmails bool
	// Trial is set after the user has tried the filter.
	Trial *client.FilterResult
}

// showForm renders the form. trial is the result of trying its filter, or nil.
func (p *Portal) showForm(v *visit, existing *client.Endpoint, trial *client.FilterResult) error {
	types, err := p.types(v)
	if err != nil {
		return err
	}
	if v.Form == nil {
		v.Form = inputOf(existing, types)
	}
	form, title := endpointForm{Existing: existing, Formats: format.Names(), Families: families(types), Trial: trial}, "Add an endpoint"
	for _, name := range []string{"headers", "timeout", "retry_schedule", "rate_limit", "ordered"} {
		form.Advanced = form.Advanced || v.value(name) != "" || v.problems[name] != ""
	}
	for _, name := range []string{
		"secret", "tls.certificate", "tls.key", "tls.ca", "oauth2.token_url", "oauth2.client_id", "oauth2.client_secret", "oauth2.scopes", "oauth2.audience",
	} {
		form.Security = form.Security || v.value(name) != "" || v.problems[name] != ""
	}
	form.Security = form.Security || v.value("signing") == string(endpoint.Ed25519) || (existing != nil && existing.TLS != nil)
	form.ShowsEmails = p.Endpoints.MailIsOn() || v.value("alert_emails") != ""
	if existing != nil {
		title = "Edit the endpoint"
	}
	return render(v, "form", title, form)
}

func (p *Portal) newEndpointForm(v *visit) error {
	// "key" is an idempotency key, so that a form that is submitted twice adds only one endpoint.
	v.Form = url.Values{"format": {p.defaultFormat}, "which": {"all"}, "key": {rand.Text()}}
	return p.showForm(v, nil, nil)
}

func (p *Portal) editEndpointForm(v *visit) error {
	e, err := p.findOwn(v)
	if err != nil {
		return err
	}
	v.Form = nil
	return p.showForm(v, &e, nil)
}

func (p *Portal) createEndpoint(v *visit) error {
	tenant := v.grant.Tenant
	if v.grant.Operator {
		tenant = v.value("tenant")
	}
	if v.Form.Has("try") {
		return p.tryFilter(v, tenant, nil)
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
		return p.showForm(v, nil, nil)
	}
	e, err := p.Endpoints.Get(v.Context(), tenant, created.ID)
	if err != nil {
		return err
	}
	// A form that is sent again later must not be a way to read the secret.
	if !e.UpdatedAt.Equal(e.CreatedAt) || time.Since(e.CreatedAt) > time.Minute {
		return v.redirect("/endpoints/" + e.ID)
	}
	e.Warnings = created.Warnings
	return p.revealSecret(v, &e, secretFirst)
}

func (p *Portal) updateEndpoint(v *visit) error {
	e, err := p.findOwn(v)
	if err != nil {
		return err
	}
	if v.Form.Has("try") {
		return p.tryFilter(v, e.Tenant, &e)
	}
	spec, err := changesOf(input(v.Form))
	var updated client.Endpoint
	if err == nil {
		updated, err = p.Endpoints.Update(v.Context(), e.Tenant, e.ID, spec)
	}
	// Another kind of signature comes with a new secret, which the user has no other way to see.
	if err == nil && updated.Signing != e.Signing && spec.Signing != nil {
		return p.revealSecret(v, &updated, secretReplaced)
	}
	if err == nil {
		return v.redirect("/endpoints/" + e.ID + "?done=saved")
	}
	if err := v.blame(err); err != nil {
		return err
	}
	return p.showForm(v, &e, nil)
}

// tryFilter shows the form again, unsaved, with what its filter would do to the latest events of the chosen types.
func (p *Portal) tryFilter(v *visit, tenant string, existing *client.Endpoint) error {
	var result client.FilterResult
	spec, err := specOf(input(v.Form))
	if err == nil {
		err = event.ValidateTenant(tenant)
	}
	if err == nil {
		scope := operations.Scope{Tenant: tenant, Customer: !v.grant.Operator}
		result, err = p.Ops.TryFilter(v.Context(), scope, &client.FilterTrial{Filter: *spec.Filter, Events: *spec.Events, Limit: triedEvents})
	}
	if err == nil {
		return p.showForm(v, existing, &result)
	}
	if err := v.blame(err); err != nil {
		return err
	}
	return p.showForm(v, existing, nil)
}
