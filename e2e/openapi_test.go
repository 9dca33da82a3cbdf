package e2e

import (
	"encoding/json"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

type openAPI struct {
	Paths map[string]map[string]struct {
		Description string
		Security    []json.RawMessage
		Parameters  []parameter
	}
	Components struct{ Schemas map[string]json.RawMessage }
}

type parameter struct{ Name, In string }

func (a *app) openAPI() openAPI {
	a.t.Helper()
	answer := a.request(http.MethodGet, a.env["URL"]+"/openapi.json", "")
	document := decode[openAPI](a.t, answer, http.StatusOK)
	for _, ref := range regexp.MustCompile(`"#/components/schemas/(\w+)"`).FindAllStringSubmatch(answer.body, -1) {
		require.Contains(a.t, document.Components.Schemas, ref[1])
	}
	return document
}

// The names come from Go types, and generated clients name their own after them.
func TestTheSchemasKeepTheirNames(t *testing.T) {
	t.Parallel()
	assert.Subset(t, slices.Collect(maps.Keys(serve(t, nil).openAPI().Components.Schemas)), strings.Fields(`
		Attempt AuditAccount AuditRange AuditReport BalanceProgress BalanceView BlnkErrorDetail BlnkProblem BlnkReceipt Condition ConditionSpec
		CreatedEndpoint Decision Delivery DeliveryDetail Done Endpoint EndpointSpec EndpointStatus Event EventType EventTypeRequest FieldProblem
		HookSpec HookView Key KeySpec LogStatus MonitorSpec MonitorView Notice PageAttempt PageDelivery PageEvent PageReplay PageSetAside PortalLink
		Problem Queued RebuildRequest Receipt Replay ReplayRequest Resealed RetryRequest Secret SetAside ShortEvent Status TestRequest Trace TracedEvent`))
}

func TestNoRouteIgnoresAParameter(t *testing.T) {
	t.Parallel()
	a, routes := serve(t, nil), 0
	for route, methods := range a.openAPI().Paths {
		for method, op := range methods {
			if op.Security == nil {
				continue
			}
			routes++
			queries := map[string]string{"x=1;tenant=acme": "semicolon"}
			if !slices.Contains(op.Parameters, parameter{"tenant", "query"}) {
				queries["tenant=acme"] = "X-Ledgerhook-Tenant"
			}
			if strings.HasPrefix(route, "/v1/") {
				queries["dry_run=true"] = "dry_run"
			}
			for query, cause := range queries {
				got := a.call(strings.ToUpper(method), regexp.MustCompile(`\{\w+\}`).ReplaceAllString(route, "1")+"?"+query, `{"event":"a.b","data":{}}`)
				assert.Equal(t, http.StatusBadRequest, got.status, "%s %s?%s", method, route, query)
				assert.Contains(t, got.body, cause, "%s %s?%s", method, route, query)
			}
		}
	}
	assert.Greater(t, routes, 25)
	assert.Zero(t, a.status().Log.Events)
	assert.Equal(t, http.StatusBadRequest, a.call(http.MethodGet, "/v1/events?forwards=perhaps", "").status)
}
