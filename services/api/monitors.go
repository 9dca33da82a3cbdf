package api

import (
	"errors"
	"net/http"
	"time"

	"golang.org/x/time/rate"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/balances/monitor"
	"github.com/ledgerhook/ledgerhook/internal/ops/changes"
)

func monitorRoutes(r *router, monitors *monitor.Store) {
	op := func(route, summary string) operation {
		return operation{
			route: route, summary: summary, missing: "monitor not found", record: onlyWrites(),
			blnk: &blnkCodes{malformed: "GEN_MALFORMED_REQUEST", invalid: "GEN_VALIDATION_ERROR", missing: "BAL_MONITOR_NOT_FOUND"},
		}
	}
	list := func(c *call, _ *none) ([]monitor.View, error) {
		return monitors.List(c.Context(), c.tenant, c.PathValue("balance_id"))
	}
	warned := rate.Sometimes{Interval: time.Minute}
	create := op("POST /balance-monitors", "Create a monitor")
	create.status = http.StatusCreated
	add(r, create, func(c *call, spec *monitor.Spec) (monitor.View, error) {
		view, err := monitors.Create(c.Context(), c.tenant, spec)
		if err == nil && len(view.Warnings) > 0 {
			// An SDK written for Blnk does not show the response's warnings.
			warned.Do(func() {
				r.process.Log.Warn("a new monitor has warnings", "monitor", view.ID, "tenant", c.tenant, "warnings", view.Warnings)
			})
		}
		return view, err
	})
	add(r, op("GET /balance-monitors", "List monitors"), list)
	add(r, op("GET /balance-monitors/balances/{balance_id}", "List a balance's monitors"), list)
	add(r, op("GET /balance-monitors/{id}", "Read a monitor"), func(c *call, _ *none) (monitor.View, error) {
		return monitors.Get(c.Context(), c.tenant, c.PathValue("id"))
	})
	add(r, op("PUT /balance-monitors/{id}", "Replace a monitor"), func(c *call, spec *monitor.Spec) (notice, error) {
		return notice{Message: "BalanceMonitor updated successfully"}, monitors.Update(c.Context(), c.tenant, c.PathValue("id"), spec)
	})
	add(r, op("DELETE /balance-monitors/{id}", "Delete a monitor"), func(c *call, _ *none) (notice, error) {
		return notice{Message: "BalanceMonitor deleted successfully"}, monitors.Delete(c.Context(), c.tenant, c.PathValue("id"))
	})
}

func balanceRoutes(r *router, balances *balance.Store) {
	add(r, operation{route: "GET /v1/balances/{id}", summary: "Read a balance as the log gives it"}, func(c *call, _ *none) (balance.View, error) {
		view, err := balances.View(c.Context(), c.tenant, c.PathValue("id"))
		if unknown, ok := errors.AsType[*balance.UnknownError](err); ok {
			err = refuse(http.StatusNotFound, "%v", unknown)
		}
		return view, err
	})
	add(r, operation{route: "GET /v1/balance-status", summary: "Read how far the balances have followed the log"}, func(c *call, _ *none) (balance.Progress, error) {
		return balances.Progress(c.Context())
	})
	rebuild := operation{route: "POST /v1/balance-rebuild", status: http.StatusAccepted, summary: "Rebuild every balance from the log"}
	rebuild.record = changes.Rule{Action: "balances.rebuild", Object: changes.Installation}
	add(r, rebuild, func(c *call, request *balance.RebuildRequest) (balance.Progress, error) {
		progress, err := balances.Rebuild(c.Context(), request.Force)
		if lossy, ok := errors.AsType[*balance.IncompleteLogError](err); ok {
			err = refuse(http.StatusConflict, "%v; nothing was changed, and force goes ahead all the same", lossy)
		}
		return progress, err
	})
}
