package portal

import (
	"cmp"
	"net/http"
	"net/url"

	"github.com/ledgerhook/ledgerhook/pkg/event"
)

// hookAndMonitorRoutes adds the pages of hooks and monitors. They are the operator's, as their routes in the API are.
func (p *Portal) hookAndMonitorRoutes(mux *http.ServeMux) {
	for route, handle := range map[string]func(*visit) error{
		"GET /hooks":                 p.listHooks,
		"GET /hooks/new":             newHookForm,
		"POST /hooks/new":            p.createHook,
		"GET /hooks/{id}/edit":       p.editHookForm,
		"POST /hooks/{id}/edit":      p.updateHook,
		"GET /hooks/{id}/delete":     p.confirmHookDeletion,
		"POST /hooks/{id}/delete":    p.deleteHook,
		"GET /monitors":              p.listMonitors,
		"GET /monitors/new":          p.newMonitorForm,
		"POST /monitors/new":         p.createMonitor,
		"GET /monitors/{id}/edit":    p.editMonitorForm,
		"POST /monitors/{id}/edit":   p.updateMonitor,
		"GET /monitors/{id}/delete":  p.confirmMonitorDeletion,
		"POST /monitors/{id}/delete": p.deleteMonitor,
	} {
		mux.Handle(route, p.signedIn(operators, handle))
	}
}

// tenantOrDefault returns the tenant to suggest for a new hook or monitor, which is the one that the list was narrowed to.
func (v *visit) tenantOrDefault() string { return cmp.Or(v.value("tenant"), event.DefaultTenant) }

// redirectToList redirects to a tenant's hooks or monitors, with the notice that done names.
func (v *visit) redirectToList(path, tenant, done string) error {
	return v.redirect(path + "?" + url.Values{"tenant": {tenant}, "done": {done}}.Encode())
}
