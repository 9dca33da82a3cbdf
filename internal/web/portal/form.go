package portal

import (
	"crypto/rand"
	"errors"
	"net/url"
	"slices"
	"strings"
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
	// Address is the URL of Existing as it may be displayed.
	Address string
	Formats []string
	// HMACOnly are those of the Formats that cannot be signed with Ed25519.
	HMACOnly []string
	Auth     authForm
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
	v.dropSecrets()
	form, title := endpointForm{Existing: existing, Formats: p.formats(existing), Families: families(types), Trial: trial}, "Add an endpoint"
	form.Auth = newAuthForm(v, nil, nil)
	if existing != nil {
		form.Address, form.Auth, title = shownURL(existing), newAuthForm(v, existing.TLS, existing.OAuth2), "Edit the endpoint"
	}
	form.HMACOnly = slices.DeleteFunc(slices.Clone(form.Formats), func(name string) bool { return endpoint.Ed25519.Check(format.Format(name)) == nil })
	form.Advanced = v.uses("headers", "timeout", "retry_schedule", "rate_limit", "ordered", "order_by")
	form.Security = form.Auth.IsUsed || v.uses("secret") || v.value("signing") == string(endpoint.Ed25519) || v.problems["signing"] != ""
	form.ShowsEmails = p.Endpoints.MailIsOn() || v.value("alert_emails") != ""
	return render(v, "form", title, form)
}

// formats returns the formats that a form offers. An existing endpoint's own format is always among them.
func (p *Portal) formats(existing *client.Endpoint) []string {
	names := p.Config.Formats.names()
	if existing != nil && !slices.Contains(names, existing.Format) {
		return append(names, existing.Format)
	}
	return names
}

// checkFormat refuses a format that the form does not offer.
func (p *Portal) checkFormat(spec *client.EndpointSpec, existing *client.Endpoint) error {
	offered := p.formats(existing)
	if spec.Format == nil || slices.Contains(offered, *spec.Format) {
		return nil
	}
	return field.Invalid("format", "%.40q is not one of %s", *spec.Format, strings.Join(offered, ", "))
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
	err = field.Join(err, event.ValidateTenant(tenant), p.checkFormat(spec, nil))
	if err == nil {
		created, err = p.Endpoints.Create(v.Context(), tenant, spec, v.value("key"))
	} else {
		err = field.Join(err, p.Endpoints.Check(v.Context(), tenant, "", spec))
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
	warnings, err := p.typeWarnings(v, e.Events)
	if err != nil {
		return err
	}
	e.Warnings = append(warnings, e.Warnings...)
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
	if spec == nil {
		return err
	}
	var updated client.Endpoint
	err = field.Join(err, p.checkFormat(spec, &e))
	if err == nil {
		updated, err = p.Endpoints.Update(v.Context(), e.Tenant, e.ID, spec)
	} else {
		err = field.Join(err, p.Endpoints.Check(v.Context(), e.Tenant, e.ID, spec))
	}
	// Another kind of signature comes with a new secret, which the receiver needs at once.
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
	events, err := eventsOf(input(v.Form))
	err = field.Join(err, event.ValidateTenant(tenant))
	if err == nil {
		scope := operations.Scope{Tenant: tenant, Customer: !v.grant.Operator}
		result, err = p.Ops.TryFilter(v.Context(), scope, &client.FilterTrial{Filter: filterOf(input(v.Form)), Events: events, Limit: triedEvents})
	}
	if err == nil {
		return p.showForm(v, existing, &result)
	}
	if err := v.blame(err); err != nil {
		return err
	}
	return p.showForm(v, existing, nil)
}
