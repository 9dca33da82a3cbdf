package api

import (
	"encoding/json"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/catalogue"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

type eventTypeRequest struct {
	Description string          `json:"description"`
	Example     json.RawMessage `json:"example"`
}

// catalogueRoutes takes a name to the end of the path, because a type may have a slash.
func catalogueRoutes(r *router, types *catalogue.Catalogue) {
	add(r, operation{route: "GET /v1/event-types", summary: "List the types of event", access: tenantKey}, func(c *call, _ *none) ([]client.EventType, error) {
		return types.List(c.Context())
	})
	add(r, operation{route: "PUT /v1/event-types/{name...}", summary: "Add or replace a type", record: onlyWrites()}, func(c *call, request *eventTypeRequest) (client.EventType, error) {
		t := client.EventType{Name: c.PathValue("name"), Description: request.Description, Example: request.Example}
		return t, types.Put(c.Context(), t)
	})
	remove := operation{route: "DELETE /v1/event-types/{name...}", summary: "Remove a type that was added", missing: "no such type was added", record: onlyWrites()}
	add(r, remove, func(c *call, _ *none) (done, error) {
		return done{Success: true}, types.Delete(c.Context(), c.PathValue("name"))
	})
}
