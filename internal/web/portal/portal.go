// Package portal serves the pages on which customers manage and debug their webhooks.
//
// The portal has no rules of its own about endpoints or deliveries: it turns forms into the same calls that the
// API makes, and their results into HTML. Every page works without JavaScript, which is used only to refresh and
// to copy.
package portal

import (
	"cmp"
	"embed"
	"fmt"
	"html/template"
	"io/fs"
	"net/http"
	"net/url"
	"path"
	"strings"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/balances/monitor"
	"github.com/ledgerhook/ledgerhook/internal/delivery/outbound"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/catalogue"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/hook"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/tenantendpoint"
	"github.com/ledgerhook/ledgerhook/internal/ops/changes"
	"github.com/ledgerhook/ledgerhook/internal/ops/feed"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/web/session"
)

//go:embed templates static snippets
var files embed.FS

const (
	mount  = "/portal"
	policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
		"form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
	// maxForm bounds the form of a visitor who is signed in, and maxOpenForm that of anyone else.
	maxForm, maxOpenForm = 128 << 10, 16 << 10
)

// Services are what the portal shares with the API.
type Services struct {
	Ops       *operations.Service
	Endpoints *tenantendpoint.Store
	Feeds     *feed.Service
	Catalogue *catalogue.Catalogue
	Hooks     *hook.Store
	Monitors  *monitor.Store
	Balances  *balance.Store
	Sessions  *session.Store
	Changes   *changes.Recorder

	Config *Config

	IsMasterKey func(string) bool
	// Available returns an error while NATS is unavailable.
	Available func() error
	// Admit calls resume to look up the session that has the token, and waits until that session's budget has room
	// for the request. done gives the room back.
	Admit func(w http.ResponseWriter, r *http.Request, token string, resume func() (session.Grant, error)) (done func(), err error)
	// Explain returns the HTTP status for an error, and a message that is safe to show to the visitor.
	Explain func(error) (status int, message string)
}

// A Portal is safe for concurrent use.
type Portal struct {
	Services
	// public is nil if browsers reach the API directly.
	public *url.URL
	// base is the path under which browsers see the portal.
	base          string
	defaultFormat string
	look          look
	pages         map[string]*template.Template
	handler       http.Handler
}

// New returns a Portal that is seen under the public URL, which may be nil.
func New(public *url.URL, defaultFormat string, services Services) (*Portal, error) {
	p := &Portal{Services: services, public: public, base: mount, defaultFormat: defaultFormat}
	sameOrigin := http.NewCrossOriginProtection()
	sameOrigin.SetDenyHandler(p.open(func(*visit) error { return errForeignForm }))
	if public != nil {
		p.base = strings.TrimSuffix(public.EscapedPath(), "/") + mount
		if err := sameOrigin.AddTrustedOrigin(outbound.Origin(public)); err != nil {
			return nil, fmt.Errorf("trust the public URL's origin: %w", err)
		}
	}
	p.look = p.newLook()
	p.handler = http.MaxBytesHandler(sameOrigin.Handler(p.routes()), maxForm)
	return p, p.parse()
}

func (p *Portal) routes() http.Handler {
	mux := http.NewServeMux()
	for route, handle := range map[string]func(*visit) error{
		"GET /open": p.openLink, "GET /sign-in": p.signInForm, "POST /sign-in": p.signIn,
		"GET /logo": p.serveLogo, "GET /brand.css": p.serveColors,
		"GET /static/{name}": serveStatic, "/": func(*visit) error { return errNoPage },
	} {
		mux.Handle(route, p.open(handle))
	}
	for route, handle := range map[string]func(*visit) error{
		"GET /{$}":                      func(v *visit) error { return v.redirect("/endpoints") },
		"POST /sign-out":                p.signOut,
		"GET /endpoints":                p.listEndpoints,
		"GET /endpoints/{id}":           p.showEndpoint,
		"GET /deliveries":               p.listDeliveries,
		"GET /deliveries/{id}/{seq}":    p.showDelivery,
		"GET /endpoints/{id}/statement": p.showStatement,
		"GET /deliveries.csv":           p.exportDeliveries,
		"GET /catalogue":                p.showCatalogue,
		"GET /changes":                  p.listChanges,
	} {
		mux.Handle(route, p.signedIn(anyone, handle))
	}
	for route, handle := range map[string]func(*visit) error{
		"GET /endpoints/new":                p.newEndpointForm,
		"POST /endpoints/new":               p.createEndpoint,
		"GET /endpoints/{id}/edit":          p.editEndpointForm,
		"POST /endpoints/{id}/edit":         p.updateEndpoint,
		"GET /endpoints/{id}/delete":        p.confirmDeletion,
		"POST /endpoints/{id}/delete":       p.deleteEndpoint,
		"POST /endpoints/{id}/pause":        p.setActive(false),
		"POST /endpoints/{id}/resume":       p.setActive(true),
		"POST /endpoints/{id}/secret":       p.readSecret,
		"POST /endpoints/{id}/rotate":       p.act(p.rotateSecret),
		"POST /endpoints/{id}/activate":     p.act(p.activateSecret),
		"POST /endpoints/{id}/test":         p.act(p.sendTest),
		"POST /endpoints/{id}/retry-failed": p.act(p.retryFailed),
		"POST /endpoints/{id}/retry-now":    p.act(p.retryNow),
		"POST /endpoints/{id}/replay":       p.startReplay,
		"GET /endpoints/{id}/replay":        p.previewReplay,
		"GET /endpoints/{id}/recover":       p.previewRecovery,
		"POST /endpoints/{id}/recover":      p.recoverEndpoint,
		"GET /replays/{id}/cancel":          p.confirmCancellation,
		"GET /deliveries/retry":             p.confirmRetries,
		"POST /deliveries/retry":            p.retryListed,
		"GET /deliveries/{id}/{seq}/retry":  p.confirmRetry,
		"GET /deliveries/{id}/{seq}/skip":   p.confirmSkip,
		"POST /replays/{id}/cancel":         p.cancelReplay,
		"POST /deliveries/{id}/{seq}/retry": p.retryDelivery,
		"POST /deliveries/{id}/{seq}/skip":  p.skipDelivery,
	} {
		mux.Handle(route, p.signedIn(writers, handle))
	}
	for route, handle := range map[string]func(*visit) error{
		"GET /set-aside": p.listSetAside, "GET /audit": p.showAudit, "GET /events": p.listEvents, "GET /events/{seq}": p.showEvent,
	} {
		mux.Handle(route, p.signedIn(operators, handle))
	}
	p.hookAndMonitorRoutes(mux)
	return mux
}

// Path returns the path at which browsers open the portal.
func (p *Portal) Path() string { return p.base + "/" }

// Beside returns a handler that serves the portal's paths, and passes every other request to api. It works whether
// a proxy strips the public URL's path or keeps it.
func (p *Portal) Beside(api http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		for _, prefix := range [...]string{p.base, mount} {
			rest, found := strings.CutPrefix(r.URL.EscapedPath(), prefix)
			if !found || (rest != "" && rest[0] != '/') {
				continue
			}
			header := w.Header()
			header.Set("Content-Security-Policy", policy)
			header.Set("X-Content-Type-Options", "nosniff")
			header.Set("Referrer-Policy", "same-origin")
			header.Set("Cache-Control", "no-store")
			inner := r.Clone(r.Context())
			// Treat a path that is not clean as not found. The mux would redirect it to a location that lacks the
			// portal's prefix.
			inner.URL.Path, inner.URL.RawPath = cmp.Or(rest, "/"), ""
			if path.Clean(inner.URL.Path) != inner.URL.Path {
				inner.URL.Path = "/no-such-page"
			}
			p.handler.ServeHTTP(w, inner)
			return
		}
		api.ServeHTTP(w, r)
	})
}

func serveStatic(v *visit) error {
	name := "static/" + v.PathValue("name")
	if _, err := fs.Stat(files, name); err != nil {
		return errNoPage
	}
	v.w.Header().Set("Cache-Control", "max-age=31536000, immutable") // its URL has a digest
	http.ServeFileFS(v.w, v.Request, files, name)
	return nil
}
