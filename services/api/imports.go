package api

import (
	"errors"
	"net/http"

	"github.com/ledgerhook/ledgerhook/internal/balances/monitor"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/hook"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/imported"
)

// importRoutes are the only routes on which the caller chooses an id.
func importRoutes(r *router, hooks *hook.Importer, monitors *monitor.Store) {
	respond := func(result imported.ImportResult, err error) (imported.ImportResult, error) {
		if errors.Is(err, imported.ErrIDTaken) {
			err = refuse(http.StatusConflict, "%v", imported.ErrIDTaken)
		}
		return result, err
	}
	importHook := operation{route: "PUT /v1/imports/hooks/{id}", summary: "Import a hook with its id", record: onlyWrites()}
	add(r, importHook, func(c *call, request *hook.ImportRequest) (imported.ImportResult, error) {
		return respond(hooks.Import(c.Context(), c.tenant, c.PathValue("id"), request))
	})
	importMonitor := operation{route: "PUT /v1/imports/monitors/{id}", summary: "Import a monitor with its id", record: onlyWrites()}
	add(r, importMonitor, func(c *call, request *monitor.ImportRequest) (imported.ImportResult, error) {
		return respond(monitors.Import(c.Context(), c.tenant, c.PathValue("id"), request))
	})
}
