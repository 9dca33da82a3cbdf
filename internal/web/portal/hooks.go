package portal

import (
	"errors"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/hook"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

type hookRow struct {
	operations.EndpointStatus
	Settings hook.View
}

func (p *Portal) listHooks(v *visit) error {
	var status operations.Status
	scope, err := v.filteredScope()
	if err == nil {
		status, err = p.Ops.Status(v.Context(), scope, "")
	}
	if err := v.blame(err); err != nil {
		return err
	}
	hooks, links := pageOf(v, slices.DeleteFunc(status.Endpoints, func(e operations.EndpointStatus) bool { return e.Kind != endpoint.Hook }))
	data := list[hookRow]{Pager: links}
	for _, e := range hooks {
		settings, err := p.Hooks.Get(v.Context(), e.Tenant, e.ID)
		if errors.Is(err, store.ErrNotFound) {
			continue // it was deleted a moment ago
		}
		if err != nil {
			return err
		}
		data.Rows = append(data.Rows, hookRow{EndpointStatus: e, Settings: settings})
	}
	return render(v, "hooks", "Hooks", data)
}

// findHook returns the hook in the path, of whichever tenant it is.
func (p *Portal) findHook(v *visit) (*hookRow, error) {
	e, err := p.find(v)
	if err != nil {
		return nil, err
	}
	settings, err := p.Hooks.Get(v.Context(), e.Tenant, e.ID)
	return &hookRow{EndpointStatus: *e, Settings: settings}, err
}

type hookForm struct {
	// Existing is nil on the form that adds a hook.
	Existing *hookRow
	Auth     authForm
}

func showHookForm(v *visit, existing *hookRow) error {
	v.dropSecrets()
	if existing == nil {
		return render(v, "hook-form", "Add a hook", hookForm{Auth: newAuthForm(v, nil, nil)})
	}
	return render(v, "hook-form", "Edit the hook", hookForm{Existing: existing, Auth: newAuthForm(v, existing.Settings.TLS, existing.Settings.OAuth2)})
}

func newHookForm(v *visit) error {
	v.Form = url.Values{"tenant": {v.tenantOrDefault()}, "type": {hook.Post}, "active": {ticked(true)}}
	return showHookForm(v, nil)
}

func (p *Portal) editHookForm(v *visit) error {
	h, err := p.findHook(v)
	if err != nil {
		return err
	}
	values := hookValues(&h.Settings)
	values.Set("url", h.URL) // without its password
	v.Form = editable(values)
	return showHookForm(v, h)
}

func (p *Portal) createHook(v *visit) error {
	tenant := v.value("tenant")
	spec, err := hookSpecOf(input(v.Form))
	err = field.Join(event.ValidateTenant(tenant), err, p.Hooks.Check(v.Context(), tenant, "", spec))
	if err == nil {
		_, err = p.Hooks.Create(v.Context(), tenant, spec)
	}
	if err == nil {
		return v.redirectToList("/hooks", tenant, "hook-added")
	}
	if err := v.blame(err); err != nil {
		return err
	}
	return showHookForm(v, nil)
}

func (p *Portal) updateHook(v *visit) error {
	h, err := p.findHook(v)
	if err != nil {
		return err
	}
	stored := hookValues(&h.Settings)
	spec, err := hookSpecOf(input(v.Form).over(stored))
	if sameOAuth2(&spec.OAuth2.OAuth2, oauth2Of(input(stored))) {
		spec.OAuth2 = nil
	}
	// url.URL.Redacted writes this in place of a password.
	isMasked := spec.URL != h.Settings.URL && strings.Contains(spec.URL, ":xxxxx@")
	err = field.Join(err, field.InvalidIf(isMasked, "url", "has a password that is hidden; enter the whole URL to change it"),
		p.Hooks.Check(v.Context(), h.Tenant, h.ID, spec))
	if err == nil {
		_, err = p.Hooks.Update(v.Context(), h.Tenant, h.ID, spec)
	}
	if err == nil {
		return v.redirectToList("/hooks", h.Tenant, "saved")
	}
	if err := v.blame(err); err != nil {
		return err
	}
	return showHookForm(v, h)
}

type hookDeletion struct {
	deletionPage
	Settings hook.View
}

func (p *Portal) confirmHookDeletion(v *visit) error {
	counted, err := p.countDeletion(v, endpoint.Hook)
	if err != nil {
		return err
	}
	settings, err := p.Hooks.Get(v.Context(), counted.Tenant, counted.ID)
	if err != nil {
		return err
	}
	return render(v, "hook-delete", "Delete the hook", hookDeletion{deletionPage: counted, Settings: settings})
}

func (p *Portal) deleteHook(v *visit) error {
	h, err := p.findHook(v)
	if err == nil {
		err = p.Hooks.Delete(v.Context(), h.Tenant, h.ID)
	}
	if err != nil {
		return err
	}
	return v.redirectToList("/hooks", h.Tenant, "hook-deleted")
}

// hookValues returns a hook as the controls of its form.
func hookValues(h *hook.View) url.Values {
	values := url.Values{
		"name": {h.Name}, "url": {h.URL}, "type": {h.Type}, "events": {strings.Join(h.Events, ", ")},
		"timeout": {strconv.Itoa(h.Timeout)}, "retry_count": {strconv.Itoa(h.RetryCount)},
		"active": {ticked(h.Active)}, "blocking": {ticked(h.Blocking)}, "fail_open": {ticked(h.FailOpen)},
	}
	setOAuth2(values, h.OAuth2)
	return values
}

// hookSpecOf reads a hook's form. Like specOf, it returns a spec even with an error.
func hookSpecOf(v input) (*hook.Spec, error) {
	timeout, timeoutErr := integerOf(v, "timeout")
	retries, retriesErr := integerOf(v, "retry_count")
	spec := &hook.Spec{
		Name: url.Values(v).Get("name"), URL: v.value("url"), Type: v.value("type"), Events: new(endpoint.Patterns(splitList(v.value("events")))),
		Timeout: timeout, RetryCount: retries, OAuth2: &hook.OAuth2Spec{OAuth2: *oauth2Of(v)},
		Active: new(v.value("active") != ""), Blocking: new(v.value("blocking") != ""), FailOpen: new(v.value("fail_open") != ""),
	}
	tls, tlsErr := tlsOf(v)
	if tls != nil {
		spec.TLS = &hook.TLSSpec{TLS: *tls}
	}
	return spec, field.Join(timeoutErr, retriesErr, tlsErr)
}

// integerOf parses the named control as a whole number, and returns 0 if it is empty.
func integerOf(v input, name string) (int, error) {
	if v.value(name) == "" {
		return 0, nil
	}
	n, err := strconv.Atoi(v.value(name))
	if err != nil {
		return 0, field.Invalid(name, "must be a whole number, such as 5")
	}
	return n, nil
}
