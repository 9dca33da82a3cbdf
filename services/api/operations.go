package api

import (
	"cmp"
	"slices"
	"strconv"

	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/ops/audit"
	"github.com/ledgerhook/ledgerhook/internal/ops/changes"
	"github.com/ledgerhook/ledgerhook/internal/ops/feed"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
	"github.com/ledgerhook/ledgerhook/internal/web/budget"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// scope returns what the caller may see. A tenant's key sees that tenant's own endpoints. The master key sees
// every tenant, unless the request names one.
func (c *call) scope() operations.Scope {
	if c.key == nil && !c.named {
		return operations.Scope{}
	}
	return operations.Scope{Tenant: c.tenant, Customer: c.key != nil}
}

func (c *call) param(name string) string { return c.URL.Query().Get(name) }

// flag reads a boolean query parameter. A parameter that is given without a value is true.
func (c *call) flag(name string) (bool, error) {
	on, err := settings.ParseSwitch(cmp.Or(c.param(name), strconv.FormatBool(c.URL.Query().Has(name))))
	if err != nil {
		return false, field.Invalid(name, "must be true or false")
	}
	return on, nil
}

func (c *call) query() operations.Query { return operations.ReadQuery(c.URL.Query().Get) }

func listRoutes(r *router, ops *operations.Service) {
	list := func(path, summary string, who access, without ...string) operation {
		names := slices.DeleteFunc(append(operations.QueryNames(), "tenant"), func(name string) bool { return slices.Contains(without, name) })
		return operation{route: "GET " + path, summary: summary, access: who, lane: budget.Costly, query: names, missing: "endpoint not found"}
	}
	events := list("/v1/events", "List events, newest first; or follow the log from since, cursor or now with forwards=true", master, "endpoint", "outcome")
	events.query = append(events.query, "forwards")
	add(r, events, func(c *call, _ *none) (operations.Page[operations.Event], error) {
		forwards, err := c.flag("forwards")
		if err != nil {
			return operations.Page[operations.Event]{}, err
		}
		return ops.Events(c.Context(), c.scope(), c.query(), forwards)
	})
	add(r, list("/v1/deliveries", "List deliveries, the newest event first", tenantKey), func(c *call, _ *none) (operations.Page[operations.Delivery], error) {
		return ops.Deliveries(c.Context(), c.scope(), c.query())
	})
	add(r, list("/v1/attempts", "List attempts, the latest first", tenantKey, "id"), func(c *call, _ *none) (operations.Page[client.Attempt], error) {
		return ops.Attempts(c.Context(), c.scope(), c.query())
	})
	aside := operation{route: "GET /v1/set-aside", summary: "List the messages that were set aside", query: []string{"since", "cursor", "limit"}}
	add(r, aside, func(c *call, _ *none) (operations.Page[eventlog.SetAside], error) {
		return ops.SetAside(c.Context(), c.query())
	})

	status := operation{route: "GET /v1/status", summary: "Report each endpoint's backlog and state", access: tenantKey, query: []string{"tenant", "endpoint"}}
	status.missing, status.lane = "endpoint not found", budget.Costly
	add(r, status, func(c *call, _ *none) (operations.Status, error) {
		status, err := ops.Status(c.Context(), c.scope(), c.param("endpoint"))
		if c.key == nil {
			status.Halted = r.process.Halts()
		}
		return status, err
	})
	add(r, operation{
		route: "GET /v1/trace", summary: "Follow an event by its id or webhook-id, or by the transaction_id, id or reference in its data", lane: budget.Costly, query: []string{"id", "tenant"},
		missing: "no event in the log, and no check, has that id, transaction_id or reference",
	}, func(c *call, _ *none) (operations.Trace, error) {
		return ops.Trace(c.Context(), c.scope(), c.param("id"))
	})
	add(r, operation{
		route: "GET /v1/audit", summary: "Account for every delivery that is owed", slow: true, missing: "endpoint not found",
		query: []string{"tenant", "endpoint", "from_seq", "to_seq", "since", "until"},
	}, func(c *call, _ *none) (report audit.Report, err error) {
		span := operations.Span{Since: c.param("since"), Until: c.param("until")}
		if span.From, err = feed.ParseSequence("from_seq", c.param("from_seq")); err != nil {
			return report, err
		}
		if span.To, err = feed.ParseSequence("to_seq", c.param("to_seq")); err != nil {
			return report, err
		}
		return ops.Audit(c.Context(), c.scope(), c.param("endpoint"), span)
	})
}

func resendRoutes(r *router, ops *operations.Service) {
	op := func(route, summary, missing string) operation {
		return operation{route: route, summary: summary, access: tenantKey, missing: missing + " not found"}
	}
	const one = "/v1/endpoints/{id}/deliveries/{sequence}"
	read := op("GET "+one, "Read a delivery, with its body and attempts", "delivery")
	read.lane = budget.Costly
	add(r, read, func(c *call, _ *none) (operations.Detail, error) {
		sequence, err := feed.ParseSequence("sequence", c.PathValue("sequence"))
		if err != nil {
			return operations.Detail{}, err
		}
		return ops.Delivery(c.Context(), c.scope(), c.PathValue("id"), sequence)
	})
	again := op("POST "+one+"/retry", "Send one delivery again", "delivery")
	now := op("POST /v1/endpoints/{id}/retry-now", "Send the endpoint's waiting retries now", "endpoint")
	again.slow, now.slow = true, true
	again.record.Action, now.record.Action = "delivery.retry", "deliveries.retry_now"
	add(r, again, func(c *call, _ *none) (operations.Queued, error) {
		sequence, err := feed.ParseSequence("sequence", c.PathValue("sequence"))
		if err != nil {
			return operations.Queued{}, err
		}
		return ops.Retry(c.Context(), c.scope(), c.PathValue("id"), sequence)
	})
	skip := op("POST "+one+"/skip", "Give up on a waiting delivery, which is then failed and no longer holds up others", "delivery")
	skip.slow, skip.record.Action = true, "delivery.skip"
	add(r, skip, func(c *call, _ *none) (operations.Detail, error) {
		sequence, err := feed.ParseSequence("sequence", c.PathValue("sequence"))
		if err != nil {
			return operations.Detail{}, err
		}
		return ops.Skip(c.Context(), c.scope(), c.PathValue("id"), sequence)
	})
	add(r, now, func(c *call, _ *none) (operations.Queued, error) {
		return ops.RetryNow(c.Context(), c.scope(), c.PathValue("id"))
	})
	failed := op("POST /v1/deliveries/retry", "Give failed deliveries one more attempt", "endpoint")
	failed.slow, failed.record = true, changes.Rule{Action: "deliveries.retry", HasDryRun: true}
	add(r, failed, func(c *call, request *operations.RetryRequest) (operations.Queued, error) {
		return ops.RetryFailed(c.Context(), c.scope(), request)
	})

	recovery := op("POST /v1/endpoints/{id}/recover", "Send everything that is not delivered yet, whether failed, waiting or unaccounted for", "endpoint")
	recovery.slow, recovery.lane = true, budget.Count
	recovery.record = changes.Rule{Action: "endpoint.recover", HasDryRun: true}
	add(r, recovery, func(c *call, request *operations.RecoverRequest) (operations.Recovery, error) {
		return ops.Recover(c.Context(), c.scope(), c.PathValue("id"), request)
	})

	start, list := op("POST /v1/replays", "Send a range of the log again", "endpoint"), op("GET /v1/replays", "List replays", "endpoint")
	start.slow, start.lane, list.query = true, budget.Count, []string{"tenant", "endpoint"}
	start.record = changes.Rule{Action: "replay.start", HasDryRun: true}
	add(r, start, func(c *call, request *operations.ReplayRequest) (operations.Replay, error) {
		return ops.StartReplay(c.Context(), c.scope(), request)
	})
	add(r, list, func(c *call, _ *none) (page operations.Page[operations.Replay], err error) {
		page.Data, err = ops.Replays(c.Context(), c.scope(), c.param("endpoint"))
		return page, err
	})
	add(r, op("GET /v1/replays/{id}", "Read a replay's progress", "replay"), func(c *call, _ *none) (operations.Replay, error) {
		return ops.Replay(c.Context(), c.scope(), c.PathValue("id"))
	})
	cancel := op("POST /v1/replays/{id}/cancel", "Cancel a replay", "replay")
	cancel.slow, cancel.record = true, changes.Rule{Action: "replay.cancel", Object: changes.Replay}
	add(r, cancel, func(c *call, _ *none) (operations.Replay, error) {
		return ops.CancelReplay(c.Context(), c.scope(), c.PathValue("id"))
	})
}
