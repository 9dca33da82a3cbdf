package api

import (
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/web/budget"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

func filterRoutes(r *router, ops *operations.Service) {
	try := operation{route: "POST /v1/filters/try", summary: "Show which recent events a content filter would take", access: tenantKey, lane: budget.Count}
	try.scope, try.record = client.ScopeRead, onlyWrites()
	add(r, try, func(c *call, trial *client.FilterTrial) (client.FilterResult, error) {
		return ops.TryFilter(c.Context(), c.scope(), trial)
	})
}
