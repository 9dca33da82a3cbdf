package e2e

import (
	"encoding/json"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

// A typedCall is a request, and perhaps its real response, for the TypeScript compiler to check.
type typedCall struct {
	Method   string            `json:"method"`
	Path     string            `json:"path"`
	Headers  map[string]string `json:"headers,omitempty"`
	Body     string            `json:"body"`
	Response string            `json:"response"`
}

// curlCommands returns the requests that the docs make of the API with curl.
func curlCommands(t *testing.T) (calls []typedCall) {
	t.Helper()
	pages, err := filepath.Glob("../docs/*.md")
	require.NoError(t, err)
	command := regexp.MustCompile(`\bcurl (?:'[^']*'|\\\n|[^'\n])+`)
	address := regexp.MustCompile(`^curl [^{]*?http://127\.0\.0\.1:8080(/[^\s'"]*)`)
	// The OpenAPI document describes neither itself nor the health probes. A shell's semicolon can follow the path.
	undescribed := regexp.MustCompile(`^/(openapi\.json|healthz|readyz);?$`)
	method, body := regexp.MustCompile(`-X (\w+)`), regexp.MustCompile(`-d '([^']*)'`)
	for _, page := range append(pages, "../README.md") {
		text, err := os.ReadFile(page)
		require.NoError(t, err)
		for _, curl := range command.FindAllString(string(text), -1) {
			path := address.FindStringSubmatch(curl)
			if path == nil || undescribed.MatchString(path[1]) {
				continue
			}
			call := typedCall{Method: http.MethodGet, Path: path[1]}
			if strings.Contains(curl, " -d ") {
				call.Method = http.MethodPost
			}
			if found := body.FindStringSubmatch(curl); found != nil {
				call.Body = found[1]
			}
			if found := method.FindStringSubmatch(curl); found != nil {
				call.Method = found[1]
			}
			calls = append(calls, call)
		}
	}
	require.GreaterOrEqual(t, len(calls), 4)
	return calls
}

// describedCalls makes a request in each form that the docs describe in words, and returns them with their responses.
func describedCalls(t *testing.T, a *app) (calls []typedCall) {
	t.Helper()
	do := func(method, path, body string, headers ...string) (created struct{ ID string }) {
		got := a.call(method, path, body, headers...)
		require.Equal(t, 2, got.status/100, "%s %s: %s", method, path, got.body)
		call := typedCall{Method: method, Path: path, Body: body, Response: got.body, Headers: map[string]string{}}
		for i := 0; i < len(headers); i += 2 {
			call.Headers[headers[i]] = headers[i+1]
		}
		calls = append(calls, call)
		_ = json.Unmarshal([]byte(got.body), &created) // a list has no id
		return created
	}
	const endpoints = "/v1/instances/default/webhook-endpoints"
	url := testbed.NewReceiver(t, nil).URL
	id := do("POST", endpoints, `{"url":"`+url+`","events":["payout.*"],"retry_schedule":["5s","5m"],"timeout":"1500ms"}`, "Idempotency-Key", "k").ID
	for _, change := range []string{
		`{"retry_schedule":[5,300],"timeout":2.5}`, `{"retry_schedule":"svix","headers":{"X-Key":"k"},"rate_limit":100}`,
		`{"order_by":["data.source"],"format":"cloudevents","active":true}`, `{"order_by":[],"filter":{"data":{"amount":{"$gte":"1"}}}}`, `{"filter":{}}`,
	} {
		do("PATCH", endpoints+"/"+id, change)
	}
	const short = `{"event":"payout.new","eventId":"po_1:new","timestamp":"2026-01-02T15:04:05Z","data":{"id":"po_1"}}`
	const structured = `{"specversion":"1.0","id":"1","source":"/core","type":"payout.new","region":"eu","data":{"amount":5}}`
	for _, body := range []string{short, structured, "[" + short + "," + structured + "]"} {
		do("POST", "/v1/events", body, "X-Ledgerhook-Tenant", "default")
	}
	do("POST", "/v1/events", `{"amount":5}`, "ce-specversion", "1.0", "ce-id", "2", "ce-source", "/core", "ce-type", "payout.new")
	a.waitUntilIdle(id)

	do("POST", endpoints+"/"+id+"/test", `{"event":"payout.new"}`)
	do("POST", endpoints+"/"+id+"/secret/rotate", "")
	do("POST", "/v1/instances/default/keys", `{"name":"shop"}`)
	do("PUT", "/v1/event-types/urn:bank%2Fv1", `{"description":"A payout.","example":{"id":1}}`)
	do("POST", "/v1/replays", `{"endpoint_id":"`+id+`","from_seq":1,"events":["payout.*"],"rate":50,"dry_run":true}`)
	do("POST", "/v1/deliveries/retry", `{"endpoint_id":"`+id+`","since":"2h"}`)
	do("POST", "/v1/transactions/check", `{"transaction_id":"txn_1","precise_amount":5}`)
	do("POST", "/hooks", `{"url":"`+url+`","type":"PRE_TRANSACTION","active":true,"blocking":true,"timeout":5}`)
	do("POST", "/balance-monitors", `{"balance_id":"b","meta_data":{"a":1},"condition":{"field":"balance","operator":"<","value":"19.99","precision":100}}`)
	for _, path := range []string{
		endpoints, endpoints + "/portal-access?read_only=true", "/v1/events?forwards=true&cursor=0&limit=10", "/v1/deliveries?outcome=delivered&limit=5",
		"/v1/attempts?since=2h", "/v1/endpoints/" + id + "/deliveries/1", "/v1/audit?from_seq=1&to_seq=2", "/v1/status", "/v1/trace?id=po_1:new",
		"/v1/set-aside", "/v1/damage", "/v1/balance-status", "/hooks?type=PRE_TRANSACTION", "/balance-monitors",
	} {
		do("GET", path, "")
	}
	return append(calls, typedCall{
		Method: "POST", Path: "/ingest/blnk", Headers: map[string]string{"X-Blnk-Timestamp": "1", "X-Blnk-Signature": "a"},
		Body: `{"transaction_id":"txn_1","hook_type":"POST_TRANSACTION","timestamp":"2026-01-02T15:04:05Z","data":{"status":"APPLIED"}}`,
	})
}

func TestAGeneratedTypeScriptClientTakesTheDocumentedRequests(t *testing.T) {
	t.Parallel()
	a := serve(t, env{"ALLOW_HTTP": "true", "ALLOW_NETWORKS": "127.0.0.1"})
	// The first call is wrong, to show that the compiler is checking.
	calls := []typedCall{{Method: "POST", Path: "/v1/instances/acme/webhook-endpoints", Body: `{"retry_schedule":true}`}}
	calls = append(append(calls, curlCommands(t)...), describedCalls(t, a)...)
	input, err := json.Marshal(struct {
		Document json.RawMessage `json:"document"`
		Calls    []typedCall     `json:"calls"`
	}{[]byte(a.mustCall(http.MethodGet, "/openapi.json", "").body), calls})
	require.NoError(t, err)

	var problems []struct {
		Call    int
		Message string
	}
	output := node(t, string(input), "typescript-client.js")
	require.NoError(t, json.Unmarshal([]byte(output), &problems), output)
	require.NotEmpty(t, problems)
	for _, problem := range problems {
		require.GreaterOrEqual(t, problem.Call, 0, problem.Message)
		assert.Zero(t, problem.Call, "%s %s: %s", calls[problem.Call].Method, calls[problem.Call].Path, problem.Message)
	}
}

// In binary mode the body may be any JSON, so the compiler cannot tell whether the other forms are described.
func TestTheOpenAPIDocumentNamesEachFormOfAnEvent(t *testing.T) {
	t.Parallel()
	document := serve(t, nil).mustCall(http.MethodGet, "/openapi.json", "").body
	const short, structured = `{"$ref":"#/components/schemas/ShortEvent"}`, `{"$ref":"#/components/schemas/CloudEvent"}`
	assert.Contains(t, document, `{"anyOf":[`+short+`,`+structured+`,{"items":{"anyOf":[`+short+`,`+structured+`]},"type":"array"}`)
	assert.Contains(t, document, `"application/cloudevents+json":{"schema":`+structured+`}`)
}
