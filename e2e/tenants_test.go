package e2e

import (
	"cmp"
	"fmt"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// A victim is the tenant globex, with one object of each kind.
type victim struct {
	*app
	site string
	ids  map[string]string
	// private matches whatever no other tenant may be shown.
	private *regexp.Regexp
}

func newVictim(t *testing.T) *victim {
	t.Helper()
	receiver := testbed.NewReceiver(t, testbed.Status(500))
	a := serveUnderLoad(t, env{"RETRY_SCHEDULE": "1h,1h,1h,1h", "TENANT_REQUEST_RATE": "10000", "TENANT_CHANGE_RATE": "10000"})
	header := []string{"X-Ledgerhook-Tenant", "globex"}
	id := a.createEndpoint("globex", receiver.URL+"/their-path", "")
	pull := decode[client.CreatedEndpoint](t, a.call(http.MethodPost, endpointsOf("globex"), `{"mode":"pull"}`), http.StatusOK).ID
	require.EqualValues(t, 1, a.emitFor("globex", "a.b", `{"transaction_id":"globex-transaction"}`))
	a.emitFor("globex", "balance.created", `{"balance_id":"bln_1","balance":0,"credit_balance":0,"debit_balance":0}`)
	a.waitForState(id, attempt.Waiting, 2)
	a.waitUntilFolded()
	keyID, _ := a.createKey("globex")
	v := &victim{app: a, site: receiver.URL, ids: map[string]string{
		"endpoint": id, "pull": pull, "key": keyID, "balance": "bln_1", "unused": "imported",
		"replay": decode[operations.Replay](t, a.call(http.MethodPost, "/v1/replays", `{"endpoint_id":"`+id+`","from_seq":1,"rate":0.01}`), http.StatusOK).ID,
		"hook":   a.createHook(`{"url":"`+receiver.URL+`/their-hook","type":"POST_TRANSACTION"}`, header...),
		"monitor": decode[struct {
			ID string `json:"monitor_id"`
		}](t, a.call(http.MethodPost, "/balance-monitors", strings.Replace(monitorJSON, "bln_2", "bln_1", 1), header...), http.StatusCreated).ID,
	}}
	v.private = regexp.MustCompile(strings.Join([]string{"globex", "their-", regexp.QuoteMeta(a.secret("globex", id)), id, pull, keyID, v.ids["replay"], v.ids["hook"], v.ids["monitor"]}, "|"))
	return v
}

// callOf returns a call of the route on the victim's objects, with the tenant in its path.
func (v *victim) callOf(route string, row routeRow, tenant string) (method, path, body string) {
	replacer := strings.NewReplacer("{tenant}", tenant, "{id}", v.ids[cmp.Or(row.id, "endpoint")], "{sequence}", "1", "{seq}", "1",
		"{name}", "x.y", "{balance_id}", "bln_1", "{$}", "", "ENDPOINT", v.ids["endpoint"], "SITE", v.site)
	method, path, _ = strings.Cut(replacer.Replace(route+"?"+row.query), " ")
	return method, path, replacer.Replace(row.body)
}

// state is everything about the victim that only a change can alter.
func (v *victim) state() []string {
	settings := v.endpoint("globex", v.ids["endpoint"])
	return []string{
		fmt.Sprint(settings.URL, settings.UpdatedAt, settings.Active), v.mustCall(http.MethodGet, "/v1/changes?tenant=globex&refused=true&limit=1000", "").body,
		v.mustCall(http.MethodGet, "/v1/events?tenant=globex", "").body,
	}
}

func namesAnObject(route string, row routeRow) bool {
	return strings.Contains(route, "{id}") || strings.Contains(row.query+row.body, "ENDPOINT")
}

func (a *app) keyWith(tenant string, scopes ...client.Scope) client.Key {
	a.t.Helper()
	key, err := a.goClient(tenant, a.key).CreateKey(a.t.Context(), client.KeySpec{Scopes: &scopes})
	require.NoError(a.t, err)
	return key
}

// endedKeys returns a revoked key and an expired one, both with every scope, and a session of each.
func (a *app) endedKeys(t *testing.T) (keys []string, sessions []*visitor) {
	t.Helper()
	spec := client.KeySpec{Scopes: &[]client.Scope{"publish", "read", "manage"}, ExpiresAt: new(time.Now().Add(3 * time.Second))}
	expired, err := a.goClient("acme", a.key).CreateKey(t.Context(), spec)
	require.NoError(t, err)
	sessions = append(sessions, a.visit(t, a.link("acme", expired.Key, false)))
	revoked := a.keyWith("acme", *spec.Scopes...)
	sessions = append(sessions, a.visit(t, a.link("acme", revoked.Key, false)))
	require.NoError(t, a.goClient("acme", a.key).RevokeKey(t.Context(), revoked.ID))
	testbed.Eventually(t, "the key to expire", func() bool {
		return strings.Contains(a.callWithKey(expired.Key, http.MethodGet, "/v1/status", "").body, "expired at")
	})
	return []string{revoked.Key, expired.Key}, sessions
}

// assertRecorded makes each call in an order in which it can succeed, and checks what the record of changes gets. It
// also proves that the table's calls would have reached the victim's objects.
func (v *victim) assertRecorded(t *testing.T, routes map[string]routeRow, actor string, call func(route string, row routeRow) response) {
	t.Helper()
	stage := func(route string) int {
		for i, last := range []string{`DELETE .*webhook-endpoints|POST .*/delete`, "^DELETE", "/activate|/resume", "/pause", "/retry$", "/skip"} {
			if regexp.MustCompile(last).MatchString(route) {
				return -i
			}
		}
		return -100
	}
	newest := func() client.Change { return get[client.ChangePage](v.app, "/v1/changes?limit=1").Data[0] }
	for _, route := range slices.SortedFunc(maps.Keys(routes), func(a, b string) int { return cmp.Or(stage(a)-stage(b), strings.Compare(a, b)) }) {
		row, before := routes[route], newest()
		if row.needs == needsNothing {
			continue
		}
		answer := call(route, row)
		assert.Less(t, answer.status, http.StatusBadRequest, "%s: %.300s", route, answer.body)
		after := newest()
		if row.action == "" {
			assert.Equal(t, before.ID, after.ID, "%s is recorded as %s", route, after.Action)
			continue
		}
		wantActor := actor
		if actor == client.ActorSession && row.needs == needsMaster {
			wantActor = client.ActorOperatorSession
		}
		assert.NotEqual(t, before.ID, after.ID, route)
		assert.Equal(t, []string{row.action, "done", wantActor, "127.0.0.1"}, []string{after.Action, string(after.Outcome), after.Actor.Type, after.Actor.Address}, route)
		if row.needs != needsMaster {
			assert.Equal(t, "globex", after.Tenant, route)
		}
	}
}

func TestEveryAPIRouteKeepsEveryKindOfKeyToItsTenantAndScopes(t *testing.T) {
	t.Parallel()
	v := newVictim(t)
	var declared []string
	for path, methods := range v.openAPI().Paths {
		for method := range methods {
			declared = append(declared, strings.ToUpper(method)+" "+path)
		}
	}
	require.ElementsMatch(t, declared, slices.Collect(maps.Keys(apiRoutes)), "every route needs a row in apiRoutes")

	var keys []client.Key
	for _, scopes := range [][]client.Scope{{"publish"}, {"read"}, {"manage"}, {"read", "manage"}, {"publish", "read", "manage"}} {
		keys = append(keys, v.keyWith("acme", scopes...))
	}
	ended, _ := v.endedKeys(t)
	session := v.visit(t, v.link("globex", v.key, false))
	cookie := session.client.Jar.Cookies(must(http.NewRequestWithContext(t.Context(), http.MethodGet, session.at, nil)).URL)[0]
	before := v.state()
	for route, row := range apiRoutes {
		if row.needs == needsNothing {
			continue
		}
		call := func(key, tenant, query string, headers ...string) response {
			method, path, body := v.callOf(route, row, tenant)
			return v.request(method, v.env["URL"]+path+query, body, append(headers, "Authorization", "Bearer "+key)...)
		}
		for _, key := range append(ended, "", cookie.Value) {
			assert.Equal(t, http.StatusUnauthorized, call(key, "acme", "", "Cookie", cookie.String()).status, route)
		}
		for _, key := range keys {
			label := fmt.Sprint(route, " with ", *key.Scopes)
			assert.Equal(t, http.StatusForbidden, call(key.Key, "globex", "", "X-Ledgerhook-Tenant", "globex").status, label)
			assert.Equal(t, http.StatusForbidden, call(key.Key, "system", "", "X-Ledgerhook-Tenant", "system").status, label)
			assert.Contains(t, []int{http.StatusBadRequest, http.StatusForbidden}, call(key.Key, "acme", "&tenant=globex").status, label)
			own := call(key.Key, "acme", "")
			assert.NotRegexp(t, v.private, own.body, label)
			switch {
			case !key.Has(client.Scope(row.needs)):
				assert.Equal(t, http.StatusForbidden, own.status, label)
			case namesAnObject(route, row):
				assert.Equal(t, http.StatusNotFound, own.status, label)
			default:
				assert.Less(t, own.status, http.StatusMultipleChoices, "%s: %s", label, own.body)
			}
		}
	}
	assert.Equal(t, before, v.state())

	v.assertRecorded(t, apiRoutes, client.ActorMasterKey, func(route string, row routeRow) response {
		method, path, body := v.callOf(route, row, "globex")
		if row.needs == needsManage {
			return v.call(method, path, body) // the entry must find its tenant from the object
		}
		return v.call(method, path, body, "X-Ledgerhook-Tenant", "globex")
	})
}

func TestEveryPortalRouteKeepsEveryKindOfSessionToItsTenantAndRights(t *testing.T) {
	t.Parallel()
	declared := map[string]bool{}
	for _, name := range must(filepath.Glob("../internal/web/portal/*.go")) {
		for _, match := range regexp.MustCompile(`"((?:GET|POST|PUT|PATCH|DELETE) /[^"]*)"`).FindAllSubmatch(must(os.ReadFile(name)), -1) {
			declared[string(match[1])] = true
		}
	}
	require.ElementsMatch(t, slices.Collect(maps.Keys(declared)), slices.Collect(maps.Keys(portalRoutes)), "every route needs a row in portalRoutes")

	v := newVictim(t)
	_, fullKey := v.createKey("acme")
	readKey := v.keyWith("acme", "read").Key
	for _, key := range []string{readKey, v.keyWith("acme", "publish").Key, v.keyWith("acme", "manage").Key} {
		assert.Equal(t, http.StatusForbidden, v.callWithKey(key, http.MethodGet, endpointsOf("acme")+"/portal-access", "").status)
	}
	sessions := map[*visitor][]right{
		v.visit(t, v.link("acme", fullKey, false)): {needsRead, needsManage},
		v.visit(t, v.link("acme", v.key, false)):   {needsRead, needsManage},
		v.visit(t, v.link("acme", fullKey, true)):  {needsRead},
		v.visit(t, v.link("acme", readKey, true)):  {needsRead},
	}
	_, ended := v.endedKeys(t)
	call := func(s *visitor, route string, row routeRow, query string, headers ...string) response {
		method, path, body := v.callOf(route, row, "")
		if method == http.MethodPost {
			body += "&token=" + s.token
		}
		return s.do(method, s.base+path+query, body, headers...)
	}
	before := v.state()
	for route, row := range portalRoutes {
		if row.needs == needsNothing {
			continue
		}
		for _, s := range append(ended, newVisitor(t, v.env["URL"], v.client.Transport)) {
			assert.Equal(t, http.StatusUnauthorized, call(s, route, row, "", "Authorization", "Bearer "+fullKey).status, route)
		}
		for s, rights := range sessions {
			label := fmt.Sprint(route, " with ", rights)
			answer := call(s, route, row, "&tenant=globex", "X-Ledgerhook-Tenant", "globex")
			// A page may repeat what its own address says.
			assert.NotRegexp(t, v.private, strings.NewReplacer("tenant=globex", "", "endpoint="+v.ids["endpoint"], "").Replace(answer.body), label)
			switch {
			case !slices.Contains(rights, row.needs):
				assert.Equal(t, http.StatusForbidden, answer.status, label)
			case strings.Contains(row.query, "ENDPOINT"):
				assert.Contains(t, []int{http.StatusNotFound, http.StatusUnprocessableEntity}, answer.status, label)
			case namesAnObject(route, row):
				assert.Equal(t, http.StatusNotFound, answer.status, label)
			default:
				assert.Equal(t, http.StatusOK, answer.status, label)
			}
		}
	}
	assert.Equal(t, before, v.state())

	operator, own := newVisitor(t, v.env["URL"], v.client.Transport), v.visit(t, v.link("globex", v.key, false))
	require.Equal(t, http.StatusOK, operator.post("/sign-in", "key", v.key).status)
	v.assertRecorded(t, portalRoutes, client.ActorSession, func(route string, row routeRow) response {
		if row.needs == needsMaster {
			return call(operator, route, row, "")
		}
		return call(own, route, row, "")
	})
}

// must is for a call that fails only if the test itself is wrong.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
