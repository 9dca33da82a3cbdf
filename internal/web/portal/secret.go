package portal

import (
	"fmt"

	"github.com/ledgerhook/ledgerhook/internal/delivery/format"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/tenantendpoint"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

type secretPage struct {
	Endpoint *client.Endpoint
	// Address is the endpoint's URL as it may be displayed.
	Address             string
	Secret, Fingerprint string
	Stage               secretStage
	Snippets            []snippet
}

// A secretStage says why a secret is being shown.
type secretStage string

const (
	secretFirst secretStage = "first"
	// The current secret is shown because the visitor has asked for it.
	secretCurrent secretStage = "current"
	// A pending secret signs nothing until it is activated.
	secretPending secretStage = "pending"
	// A secret that has replaced one of another kind signs already.
	secretReplaced secretStage = "replaced"
)

type snippet struct{ Language, Code string }

// showSecret renders the secret as the direct response to a form, without a redirect, so that there is no URL that
// shows the secret.
func showSecret(v *visit, e *client.Endpoint, secret string, stage secretStage) error {
	data := secretPage{Endpoint: e, Address: shownURL(e), Secret: secret, Fingerprint: tenantendpoint.Fingerprint(secret), Stage: stage}
	scheme := string(format.Format(e.Format).Scheme())
	if e.PublicKey != "" {
		scheme = e.Signing
	}
	for _, language := range [][2]string{{"Node.js", "mjs"}, {"Python", "py"}} {
		code, err := files.ReadFile(fmt.Sprintf("snippets/%s.%s", scheme, language[1]))
		if err != nil {
			return err
		}
		data.Snippets = append(data.Snippets, snippet{Language: language[0], Code: string(code)})
	}
	return render(v, "secret", "Signing secret", data)
}

// readSecret shows the current secret. Its route is a POST, so that no link, prefetch or history entry can ask for it.
func (p *Portal) readSecret(v *visit) error {
	e, err := p.findOwn(v)
	if err != nil {
		return err
	}
	return p.showCurrentSecret(v, &e, secretCurrent)
}

func (p *Portal) showCurrentSecret(v *visit, e *client.Endpoint, stage secretStage) error {
	secret, err := p.Endpoints.Secret(v.Context(), e.Tenant, e.ID)
	if err != nil {
		return err
	}
	return showSecret(v, e, secret, stage)
}

func (p *Portal) rotateSecret(v *visit) error {
	e, err := p.findOwn(v)
	if err != nil {
		return err
	}
	var own *string
	if v.value("rotate.secret") != "" {
		own = new(v.value("rotate.secret"))
		v.Form.Set("rotate.secret", "") // a page that refuses the secret must not repeat it
	}
	secret, err := p.Endpoints.Rotate(v.Context(), e.Tenant, e.ID, own)
	if err != nil {
		return err
	}
	return showSecret(v, &e, secret, secretPending)
}

func (p *Portal) activateSecret(v *visit) error {
	e, err := p.findOwn(v)
	if err == nil {
		_, err = p.Endpoints.Activate(v.Context(), e.Tenant, e.ID, v.value("fingerprint"))
	}
	return v.done(err, "activated", 0)
}
