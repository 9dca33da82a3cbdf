package portal

import (
	"errors"
	"net/http"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/delivery/outbound"
	"github.com/ledgerhook/ledgerhook/internal/web/session"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

const cookieName = "ledgerhook_session"

// Link creates a one-time portal link with the given grant, for the API request r. The link uses the public URL
// or, if there is none, the host of r.
func (p *Portal) Link(r *http.Request, grant session.Grant) (client.PortalLink, error) {
	token, err := p.Sessions.Link(r.Context(), grant)
	origin := "http://" + r.Host
	if p.public != nil {
		origin = outbound.Origin(p.public)
	}
	return client.PortalLink{URL: origin + p.base + "/open?token=" + token.Text, ExpiresAt: token.Expires}, err
}

func (p *Portal) openLink(v *visit) error {
	if v.Method == http.MethodHead {
		return nil // a check of the link must not use it up
	}
	token, err := p.Sessions.Open(v.Context(), v.value("token"))
	if errors.Is(err, session.ErrEnded) {
		_ = v.resume() // if there is a session, the page leads back to it
		return errLinkEnded
	}
	if err != nil {
		return err
	}
	v.setCookie(token.Text, session.Life)
	return v.redirect("/endpoints")
}

func (p *Portal) signInForm(v *visit) error { return render(v, "sign-in", "Sign in", struct{}{}) }

func (p *Portal) signIn(v *visit) error {
	if !p.IsMasterKey(v.PostForm.Get("key")) {
		v.problems["key"], v.status = "that is not the master key", http.StatusUnauthorized
		return p.signInForm(v)
	}
	token, err := p.Sessions.Start(v.Context(), session.Grant{Operator: true})
	if err != nil {
		return err
	}
	v.setCookie(token.Text, session.Life)
	return v.redirect("/endpoints")
}

func (p *Portal) signOut(v *visit) error {
	if err := p.Sessions.End(v.Context(), v.token); err != nil && !errors.Is(err, session.ErrEnded) {
		return err
	}
	v.setCookie("", -time.Second)
	return v.redirect("/endpoints")
}

// setCookie sets the session cookie. It uses SameSite=Lax because, when a link is opened from another site, a
// browser does not send a Strict cookie with the redirect that follows.
//
// A frame on another site gets no Lax cookie, so there the cookie is partitioned instead: the browser keeps it for the
// site that embeds the portal, and sends it under no other site, even if it blocks third-party cookies.
func (v *visit) setCookie(value string, life time.Duration) {
	public := v.portal.public
	wanted := http.Cookie{ //nolint:gosec // Secure wherever there is TLS
		Name: cookieName, Path: v.portal.base, HttpOnly: true, SameSite: http.SameSiteLaxMode,
		Secure: (public != nil && public.Scheme == "https") || v.Header.Get("X-Forwarded-Proto") == "https",
	}
	if len(v.portal.Config.EmbedOrigins) > 0 {
		other := wanted //nolint:gosec // a partitioned cookie is not sent from other sites
		other.SameSite, other.Secure, other.Partitioned = http.SameSiteNoneMode, true, true
		if v.isFramed() {
			wanted, other = other, wanted
		}
		// A frame on the portal's own site is sent both kinds, and could show the session of the older one.
		other.MaxAge = -1
		http.SetCookie(v.w, &other)
	}
	wanted.Value, wanted.MaxAge = value, int(life.Seconds())
	http.SetCookie(v.w, &wanted)
}
