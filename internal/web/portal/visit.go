package portal

import (
	"crypto/subtle"
	"errors"
	"net/http"
	"net/url"

	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/internal/web/session"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

// A refusal is an error with a page of its own.
type refusal struct {
	status      int
	Title, Text string
	// SignIn is true if the page links to the operator's sign-in form.
	SignIn bool
}

func (r *refusal) Error() string { return r.Title }

const anotherLink = "To get a new link, open your webhook settings again in the dashboard that sent you here, or ask its support."

var (
	errNoPage      = &refusal{status: http.StatusNotFound, Title: "There is no such page", Text: "Check the address, or go back to your endpoints."}
	errBadForm     = &refusal{status: http.StatusBadRequest, Title: "The form could not be read", Text: "It may be too large. Nothing was changed."}
	errForeignForm = &refusal{status: http.StatusForbidden, Title: "This form is not from your session", Text: "Nothing was changed. Load the page again, and repeat what you did."}
	errReadOnly    = &refusal{status: http.StatusForbidden, Title: "This session is read-only", Text: "To make changes, ask for a link that allows them."}
	errOperators   = &refusal{status: http.StatusForbidden, Title: "This page is for the operator", Text: "It needs the master key.", SignIn: true}
	errSignedOut   = &refusal{status: http.StatusUnauthorized, Title: "You are not signed in", Text: "Your session has ended, or has not begun. " + anotherLink, SignIn: true}
	errLinkEnded   = &refusal{status: http.StatusGone, Title: "This link has expired", Text: "A link works once, for 15 minutes. " + anotherLink}
)

// An audience says which of the signed-in visitors may use a route.
type audience int

const (
	anyone audience = iota
	writers
	operators
)

// A visit is one request.
type visit struct {
	*http.Request
	w      http.ResponseWriter
	portal *Portal
	// token is empty until the session has been found.
	token string
	grant session.Grant
	// problems are a form's errors, by the name of their field.
	problems map[string]string
	status   int
	// result is what a form has done, for the record of changes.
	result client.ChangeValues
}

// serve returns a handler that shows a page for any error of handle.
func (p *Portal) serve(handle func(*visit) error) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		v := &visit{Request: r, w: w, portal: p, status: http.StatusOK, problems: map[string]string{}}
		if err := handle(v); err != nil {
			v.fail(err)
		}
	})
}

// open serves a route that needs no session.
func (p *Portal) open(handle func(*visit) error) http.Handler {
	return http.MaxBytesHandler(p.serve(func(v *visit) error {
		if v.ParseForm() != nil {
			return errBadForm
		}
		return handle(v)
	}), maxOpenForm)
}

// signedIn reads the form only once the session's budget has room for it.
func (p *Portal) signedIn(who audience, handle func(*visit) error) http.Handler {
	return p.serve(func(v *visit) error {
		cookie, err := v.Cookie(cookieName)
		if err != nil {
			return errSignedOut
		}
		done, err := p.Admit(v.w, v.Request, cookie.Value, func() (session.Grant, error) {
			err := v.resume()
			return v.grant, err
		})
		if err != nil {
			return err
		}
		defer done()
		if v.ParseForm() != nil {
			return errBadForm
		}
		// Besides forged forms, the form token stops a form that was loaded before the same browser opened another
		// tenant's link.
		own := subtle.ConstantTimeCompare([]byte(v.PostForm.Get("token")), []byte(p.Sessions.FormToken(v.token))) == 1
		switch {
		case v.Method == http.MethodPost && !own:
			return errForeignForm
		case who == writers && v.grant.ReadOnly:
			return errReadOnly
		case who == operators && !v.grant.Operator:
			return errOperators
		default:
			return p.recorded(v, ruleOf(v.Pattern), handle)
		}
	})
}

func (v *visit) resume() error {
	cookie, err := v.Cookie(cookieName)
	if err != nil {
		return errSignedOut
	}
	if err := v.portal.Available(); err != nil {
		return err
	}
	v.grant, err = v.portal.Sessions.Resume(v.Context(), cookie.Value)
	if errors.Is(err, session.ErrEnded) {
		return errSignedOut
	}
	if err == nil {
		v.token = cookie.Value
	}
	return err
}

func (v *visit) scope() operations.Scope {
	return operations.Scope{Tenant: v.grant.Tenant, Customer: !v.grant.Operator}
}

// filteredScope is like scope, but lets the operator narrow the scope to the tenant in the parameter "tenant".
func (v *visit) filteredScope() (operations.Scope, error) {
	if tenant := v.value("tenant"); v.grant.Operator && tenant != "" {
		return operations.Scope{Tenant: tenant}, event.ValidateTenant(tenant)
	}
	return v.scope(), nil
}

func (v *visit) value(name string) string { return input(v.Form).value(name) }

// blame records every invalid field that err reports, so that the page shows each beside its control, and then returns
// nil. It returns any other error unchanged.
func (v *visit) blame(err error) error {
	fields := field.All(err)
	if len(fields) == 0 {
		return err
	}
	for _, wrong := range fields {
		v.problems[wrong.Field] = wrong.Err.Error()
	}
	v.status = http.StatusUnprocessableEntity
	return nil
}

func (v *visit) redirect(path string) error {
	v.w.Header().Set("Location", v.portal.base+path)
	v.w.WriteHeader(http.StatusSeeOther)
	return nil
}

// query returns the parameters of the current page, without those that report what a form has done.
func (v *visit) query() url.Values {
	query := v.URL.Query()
	query.Del("done")
	query.Del("n")
	return query
}

// withParam returns the URL of the current page with one query parameter set, or removed if value is empty.
func (v *visit) withParam(name, value string) string {
	query := v.query()
	query.Set(name, value)
	if value == "" {
		query.Del(name)
	}
	return v.portal.base + (&url.URL{Path: v.URL.Path, RawQuery: query.Encode()}).String()
}

func (v *visit) fail(err error) {
	page, known := errors.AsType[*refusal](err)
	if !known {
		status, message := v.portal.Explain(err)
		page = &refusal{status: status, Title: "That did not work", Text: sentence(message)}
		if status == http.StatusNotFound {
			page.Title = "Not found"
		}
	}
	v.status = page.status
	if render(v, "message", page.Title, page) != nil {
		http.Error(v.w, page.Text, page.status)
	}
}
