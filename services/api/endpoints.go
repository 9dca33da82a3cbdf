package api

import (
	"bytes"
	"net/http"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/tenantendpoint"
	"github.com/ledgerhook/ledgerhook/internal/ops/changes"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

const (
	instancePath  = "/v1/instances/{tenant}"
	endpointsPath = instancePath + "/webhook-endpoints"
)

type done struct {
	Success bool `json:"success"`
}

type secret struct {
	Key string `json:"key"`
}

type rotateRequest struct {
	Secret *string `json:"secret,omitzero" doc:"The caller's own secret or private key. By default, a new one is made."`
}

// decode implements lenientBody. The first release took any body here, so only one that names a secret is read.
func (r *rotateRequest) decode(text []byte) error {
	if !bytes.Contains(bytes.ToLower(text), []byte("secret")) {
		return nil
	}
	return decodeText(text, r, false)
}

type testRequest struct {
	Event string `json:"event,omitzero" doc:"The type to send an example of. By default, one that the endpoint wants."`
}

func endpointRoutes(r *router, endpoints *tenantendpoint.Store) {
	op := func(method, path, summary string) operation {
		return operation{route: method + " " + endpointsPath + path, summary: summary, access: tenantKey, missing: "endpoint not found", record: onlyWrites()}
	}
	create := op(http.MethodPost, "", "Create an endpoint")
	create.headers = []string{"Idempotency-Key"}
	add(r, create, func(c *call, spec *client.EndpointSpec) (client.CreatedEndpoint, error) {
		return endpoints.Create(c.Context(), c.tenant, spec, c.Header.Get("Idempotency-Key"))
	})
	add(r, op(http.MethodGet, "", "List endpoints"), func(c *call, _ *none) ([]client.Endpoint, error) {
		return endpoints.List(c.Context(), c.tenant)
	})
	add(r, op(http.MethodGet, "/{id}", "Read an endpoint"), func(c *call, _ *none) (client.Endpoint, error) {
		return endpoints.Get(c.Context(), c.tenant, c.PathValue("id"))
	})
	add(r, op(http.MethodPatch, "/{id}", "Change, pause or resume an endpoint"), func(c *call, spec *client.EndpointSpec) (client.Endpoint, error) {
		return endpoints.Update(c.Context(), c.tenant, c.PathValue("id"), spec)
	})
	add(r, op(http.MethodDelete, "/{id}", "Delete an endpoint"), func(c *call, _ *none) (done, error) {
		return done{Success: true}, endpoints.Delete(c.Context(), c.tenant, c.PathValue("id"))
	})
	secretOp := func(method, path, summary string, record changes.Rule) operation {
		o := op(method, "/{id}/secret"+path, summary)
		o.scope, o.record, o.stores = client.ScopeManage, record, true
		return o
	}
	read := secretOp(http.MethodGet, "", "Read the signing secret, or the public key", changes.Rule{Action: "secret.read"})
	rotate := secretOp(http.MethodPost, "/rotate", "Make a new secret, which signs nothing yet", changes.Rule{Action: "secret.rotate", OnlyWrites: true})
	activate := secretOp(http.MethodPost, "/activate", "Sign with the new secret", changes.Rule{Action: "secret.activate", OnlyWrites: true})
	add(r, read, func(c *call, _ *none) (s secret, err error) {
		s.Key, err = endpoints.Secret(c.Context(), c.tenant, c.PathValue("id"))
		return s, err
	})
	add(r, rotate, func(c *call, request *rotateRequest) (s secret, err error) {
		s.Key, err = endpoints.Rotate(c.Context(), c.tenant, c.PathValue("id"), request.Secret)
		return s, err
	})
	add(r, activate, func(c *call, _ *none) (s secret, err error) {
		s.Key, err = endpoints.Activate(c.Context(), c.tenant, c.PathValue("id"), "")
		return s, err
	})
	add(r, op(http.MethodPost, "/{id}/test", "Send a sample event to this endpoint alone"), func(c *call, request *testRequest) (client.Attempt, error) {
		return endpoints.Test(c.Context(), c.tenant, c.PathValue("id"), request.Event)
	})
	reseal := operation{route: "POST /v1/encryption/reseal", slow: true, summary: "Encrypt every stored secret with the current key"}
	reseal.record = changes.Rule{Action: "encryption_key.reseal", Object: changes.EncryptionKey}
	add(r, reseal, func(c *call, _ *none) (tenantendpoint.Resealed, error) { return endpoints.Reseal(c.Context()) })
}
