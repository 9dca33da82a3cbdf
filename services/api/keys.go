package api

import (
	"github.com/ledgerhook/ledgerhook/internal/web/apikey"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

func keyRoutes(r *router, keys *apikey.Store) {
	const path = instancePath + "/keys"
	add(r, operation{route: "POST " + path, summary: "Make a key for the tenant", record: onlyWrites()}, func(c *call, request *client.KeySpec) (client.Key, error) {
		return keys.Create(c.Context(), c.tenant, *request)
	})
	add(r, operation{route: "GET " + path, summary: "List the tenant's keys"}, func(c *call, _ *none) ([]client.Key, error) {
		return keys.List(c.Context(), c.tenant)
	})
	add(r, operation{route: "DELETE " + path + "/{id}", summary: "Revoke a key", missing: "key not found", record: onlyWrites()}, func(c *call, _ *none) (done, error) {
		return done{Success: true}, keys.Revoke(c.Context(), c.tenant, c.PathValue("id"))
	})
}
