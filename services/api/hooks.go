package api

import (
	"encoding/json"
	"errors"
	"net/http"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/hook"
	"github.com/ledgerhook/ledgerhook/internal/platform/telemetry"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/pkg/publisher"
)

// A notice is the response that Blnk gives to an update or a deletion.
type notice struct {
	Message string `json:"message"`
}

func hookRoutes(r *router, hooks *hook.Store, pub *publisher.Publisher) {
	op := func(route, summary string) operation {
		return operation{
			route: route, summary: summary, missing: "hook not found", record: onlyWrites(),
			blnk: &blnkCodes{malformed: "HOOK_INVALID", invalid: "HOOK_INVALID", missing: "HOOK_NOT_FOUND"},
		}
	}
	create := op("POST /hooks", "Create a hook")
	create.status = http.StatusCreated
	add(r, create, func(c *call, spec *hook.Spec) (hook.View, error) {
		return hooks.Create(c.Context(), c.tenant, spec)
	})
	list := op("GET /hooks", "List hooks")
	list.query = []string{"type"}
	add(r, list, func(c *call, _ *none) ([]hook.View, error) {
		return hooks.List(c.Context(), c.tenant, c.URL.Query().Get("type"))
	})
	add(r, op("GET /hooks/{id}", "Read a hook"), func(c *call, _ *none) (hook.View, error) {
		return hooks.Get(c.Context(), c.tenant, c.PathValue("id"))
	})
	add(r, op("PUT /hooks/{id}", "Replace a hook"), func(c *call, spec *hook.Spec) (hook.View, error) {
		return hooks.Update(c.Context(), c.tenant, c.PathValue("id"), spec)
	})
	add(r, op("DELETE /hooks/{id}", "Delete a hook"), func(c *call, _ *none) (notice, error) {
		return notice{Message: "hook deleted successfully"}, hooks.Delete(c.Context(), c.tenant, c.PathValue("id"))
	})

	check := operation{route: "POST /v1/transactions/check", summary: "Ask the blocking hooks whether a transaction may be applied", record: onlyWrites()}
	add(r, check, func(c *call, transaction *json.RawMessage) (client.Decision, error) {
		if _, err := hook.CheckEvent(*transaction); err != nil {
			return client.Decision{}, err
		}
		tenant, err := pub.ForTenant(c.tenant)
		if err != nil {
			return client.Decision{}, err
		}
		decision, err := tenant.Check(telemetry.Extract(c.Context(), c.Header), *transaction)
		if err != nil && !errors.Is(err, publisher.ErrAboveMaxPayload) {
			return decision, refuse(http.StatusServiceUnavailable, "%v", err)
		}
		return decision, err
	})
}
