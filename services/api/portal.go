package api

import (
	"net/http"

	"github.com/ledgerhook/ledgerhook/internal/ops/changes"
	"github.com/ledgerhook/ledgerhook/internal/web/portal"
	"github.com/ledgerhook/ledgerhook/internal/web/session"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// addPortal makes the portal, and adds the routes that lead to it.
func addPortal(r *router, config *Config, shared portal.Services) (*portal.Portal, error) {
	shared.Sessions = session.NewStore(r.process.JetStream, r.keys, string(config.Key))
	shared.IsMasterKey, shared.Available = r.isMaster, r.process.Available
	shared.Admit, shared.Changes, shared.Config = r.portalTurn, r.changes, &config.Portal
	shared.Explain = func(err error) (int, string) {
		p := r.explain(err, &operation{route: "the portal", missing: "it does not exist, or has been deleted"})
		return p.status, p.Message
	}
	site, err := portal.New(config.PublicURL.Get(), string(config.Endpoints.DefaultFormat), shared)
	if err != nil {
		return nil, err
	}
	r.mux.Handle("GET /{$}", http.RedirectHandler(site.Path(), http.StatusFound))
	addRaw[none, client.PortalLink](r, operation{
		route: "GET " + endpointsPath + "/portal-access", summary: "Make a link that opens the portal once", access: tenantKey, query: []string{"read_only"},
		stores: true, record: changes.Rule{Action: "portal_link.create", Object: changes.Tenant},
	}, func(w http.ResponseWriter, c *call) (err error) {
		grant := session.Grant{Tenant: c.tenant}
		if c.key != nil {
			grant.Key = c.key.ID
		}
		if grant.ReadOnly, err = c.flag("read_only"); err != nil {
			return err
		}
		if c.key != nil && !grant.ReadOnly && !c.key.Has(client.ScopeManage) {
			return refuse(http.StatusForbidden, "%v; with read_only=true, the scope read is enough", lacksScope(client.ScopeManage))
		}
		link, err := site.Link(c.Request, grant)
		if err == nil {
			w.Header().Set("Cache-Control", "no-store")
			writeJSON(w, http.StatusOK, link)
		}
		return err
	})
	return site, nil
}
