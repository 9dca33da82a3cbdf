package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/balances/monitor"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/hook"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/imported"
	"github.com/ledgerhook/ledgerhook/internal/tools/blnkimport"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

func (a *app) runImport(blnk *mockBlnk, args ...string) result {
	a.t.Helper()
	return a.run("", append([]string{"blnk", "import", "--from", blnk.URL}, args...)...)
}

// importReport runs an import that must end with the exit code, and returns its report.
func (a *app) importReport(blnk *mockBlnk, code int, args ...string) (report blnkimport.Report) {
	a.t.Helper()
	r := a.runImport(blnk, append(args, "--json")...)
	require.Equal(a.t, code, r.code, r.stderr)
	require.NoError(a.t, json.Unmarshal([]byte(r.stdout), &report), r.stdout)
	return report
}

func importedItems(report blnkimport.Report) map[string]blnkimport.Item {
	items := map[string]blnkimport.Item{}
	for _, item := range slices.Concat(report.Hooks, report.Monitors) {
		items[item.ID] = item
	}
	return items
}

func TestImportedHooksAndMonitorsWorkUnderTheirOldIDs(t *testing.T) {
	t.Parallel()
	receiver, blnk := testbed.NewReceiver(t, nil), newMockBlnk(t, mockBlnkKey)
	a := serve(t, env{"BLNK_SECRET": mockBlnkKey})
	const active, inactive = "hook_b46845ee-1bd0-4a69-aec6-9cf8231d1486", "hook_5308a78a-e227-45f8-b760-b30b0c32936a"
	for _, path := range []string{"/hooks?type=" + hook.Pre, "/hooks?type=" + hook.Post} {
		call := recordedBlnkCall(t, "hooks-crud", "master", path)
		call.Body = strings.ReplaceAll(call.Body, "http://127.0.0.1:19900", receiver.URL)
		blnk.script(path, call)
	}
	// Blnk shows this monitor's value as 1000 after an update, and still compares with 100.
	const stale, account = "mon_0e165f75-5fb1-4868-bd80-de4eb208e52c", "bln_98409b73-c1ba-4fc2-8118-5f4770c1bd88"
	blnk.setMonitor(stale, recordedBlnkCall(t, "monitor-update-to-1000", "master", "/balance-monitors/").Body)
	blnk.addMonitor("mon_other", "bln_other", "<", "5", "100", "500")

	r := a.runImport(blnk)
	require.Zero(t, r.code, r.stderr)
	assert.Contains(t, r.stdout, "Hooks: 3 created. Monitors: 2 created.")
	assert.Contains(t, r.stderr, stale+": Blnk shows the value 1000 but compares with 100,")
	assert.Contains(t, r.stderr, "register Ledgerhook's /ingest/blnk as a PRE_TRANSACTION hook")
	assert.Equal(t, 1, strings.Count(r.stderr, monitor.DerivedWarning))
	assert.False(t, a.hook(inactive).Active)
	view := get[monitor.View](a, "/balance-monitors/"+stale)
	assert.Equal(t, "over 1000", view.Description)
	assert.Equal(t, "2026-12-20 00:07:43.905518 +0000 UTC", view.Created.String())

	a.open(account, 0)
	a.pay(account, 10000, 1, 1)
	assert.Equal(t, map[string][]string{stale: {"10001", "10002"}}, a.alerts())
	for _, request := range receiver.Wait(3) {
		assert.Equal(t, "/post", request.Path)
		assert.Equal(t, active, request.Header.Get("X-Hook-Id"))
	}
}

func TestAnImportKeepsTheThresholdThatBlnkComparesWith(t *testing.T) {
	t.Parallel()
	a, blnk := serve(t, nil), newMockBlnk(t, "")
	cases := []struct{ operator, value, precision, threshold, wantValue, warning string }{
		{operator: ">", value: "-25", precision: "100", threshold: "-2500", wantValue: "-25"},
		{operator: "=", value: "10", precision: "100", threshold: "1000", wantValue: "10", warning: "never fires in Blnk"},
		{operator: ">", value: "5", precision: "0", threshold: "0", wantValue: "0", warning: "the precision 0"},
		{operator: ">", value: "5", precision: "2.5", threshold: "12", wantValue: "12", warning: "the precision 2.5"},
		{operator: ">", value: "5", precision: "3", threshold: "10", wantValue: "10", warning: "the precision 3"},
		{operator: ">", value: "90071992547410", precision: "100", threshold: "9007199254740993", wantValue: "90071992547409.93", warning: "rounded"},
		{operator: ">", value: "1", precision: "1e+21", threshold: "-9223372036854775808", wantValue: "-0.009223372036854775808", warning: "overflowed"},
	}
	for n, c := range cases {
		blnk.addMonitor(fmt.Sprint("mon_", n), "bln_a", c.operator, c.value, c.precision, c.threshold)
	}
	items := importedItems(a.importReport(blnk, 0, "--trigger", "edge"))
	for n, c := range cases {
		view := get[monitor.View](a, fmt.Sprint("/balance-monitors/mon_", n))
		assert.Equal(t, c.threshold, view.Condition.Threshold.String())
		assert.Equal(t, c.wantValue, string(view.Condition.Value))
		assert.Equal(t, monitor.Edge, view.Trigger)
		warnings := strings.Join(items[view.ID].Warnings, "\n")
		assert.Contains(t, warnings, c.warning)
		assert.Equal(t, c.warning == "", warnings == "", warnings)
	}
}

func TestARepeatedImportKeepsEditsUnlessToldToOverwrite(t *testing.T) {
	t.Parallel()
	a, blnk, receiver := serve(t, nil), newMockBlnk(t, ""), testbed.NewReceiver(t, nil)
	assert.Contains(t, a.runImport(blnk).stdout, "Hooks: none. Monitors: none.")
	blnk.addHook("hook_a", hook.Pre, receiver.URL, 10, 1)
	blnk.addMonitor("mon_a", "bln_a", ">", "1", "100", "100")
	a.importReport(blnk, 0)
	assert.Equal(t, "Tenant default. Hooks: 1 unchanged. Monitors: 1 unchanged.\n", a.runImport(blnk).stdout)

	a.mustCall(http.MethodPut, "/hooks/hook_a", hookBody(receiver.URL+"/new", hook.Pre, `,"timeout":10,"retry_count":1,"blocking":true`))
	a.mustCall(http.MethodPut, "/balance-monitors/mon_a", monitorBody("bln_a", ">", "2", `,"meta_data":{"team":"risk"}`))
	for _, step := range []struct {
		args            []string
		outcome         imported.Outcome
		path, threshold string
	}{
		{outcome: imported.Kept, path: "/new", threshold: "200"},
		{args: []string{"--overwrite", "--dry-run"}, outcome: imported.Overwritten, path: "/new", threshold: "200"},
		{args: []string{"--overwrite"}, outcome: imported.Overwritten, threshold: "100"},
	} {
		items := importedItems(a.importReport(blnk, 0, step.args...))
		assert.Equal(t, step.outcome, items["hook_a"].Outcome)
		assert.Equal(t, []string{"name", "url"}, items["hook_a"].Differences)
		assert.Equal(t, step.outcome, items["mon_a"].Outcome)
		assert.Equal(t, []string{"condition"}, items["mon_a"].Differences)
		assert.Equal(t, receiver.URL+step.path, a.hook("hook_a").URL)
		assert.Equal(t, step.threshold, get[monitor.View](a, "/balance-monitors/mon_a").Condition.Threshold.String())
	}
	assert.True(t, a.hook("hook_a").Blocking, "what Blnk does not have is not overwritten")
	assert.JSONEq(t, `{"team":"risk"}`, string(get[monitor.View](a, "/balance-monitors/mon_a").MetaData))
}

func TestABadItemDoesNotStopAnImportAndADryRunReportsTheSame(t *testing.T) {
	t.Parallel()
	a, blnk, receiver := serve(t, nil), newMockBlnk(t, ""), testbed.NewReceiver(t, nil)
	withPassword := strings.Replace(receiver.URL, "://", "://user:hunter2@", 1)
	blnk.addHook("hook_limits", hook.Post, withPassword, 600, 25)
	blnk.addHook("hook_zero", hook.Post, receiver.URL, 0, -1)
	blnk.addHook("hook_loop", hook.Pre, a.env["URL"]+"/ingest/blnk/?x=1", 10, 1)
	blnk.addPostHook("hook_url", withPassword+"/a b")
	blnk.addMonitor("mon_good", "bln_a", ">", "1", "100", "100")
	blnk.addMonitor("mon_old", "bln_a", ">", "1", "100", "null")
	blnk.addMonitor("mon_operator", "bln_a", "~", "1", "100", "100")
	blnk.addMonitor("mon_unreadable", "bln_a", ">", "1", "100", "100")
	blnk.addMonitor("mon_deleted", "bln_a", ">", "1", "100", "100")
	blnk.addMonitor("../hooks", "bln_a", ">", "1", "100", "100")
	failures := map[string]string{
		"hook_url": "url", "mon_old": "no precise_value", "mon_operator": "condition.operator", "mon_unreadable": "HTTP 500", "../hooks": "1 to 128",
	}
	for id, reason := range map[string]string{"global": "reserved", "whep_abc": "reserved", "a.>": "1 to 128", "a\nb": "1 to 128"} {
		blnk.addPostHook(id, receiver.URL)
		failures[id] = reason
	}
	for range 3 {
		blnk.script("/balance-monitors/mon_unreadable", blnkCall{Status: http.StatusInternalServerError, Body: `{"error":"no \u001b[2J"}`})
		blnk.script("/balance-monitors/mon_deleted", recordedBlnkCall(t, "monitor-delete", "master", "/balance-monitors/"))
	}
	blnk.script("/balance-monitors/mon_good", blnkCall{Status: http.StatusTooManyRequests})

	dry := a.importReport(blnk, 1, "--dry-run")
	assert.Empty(t, get[[]hook.View](a, "/hooks"))
	assert.Empty(t, get[[]monitor.View](a, "/balance-monitors"))
	text := a.runImport(blnk, "--dry-run")
	assert.Contains(t, text.stdout, "Hooks: 2 created, 1 skipped, 5 failed. Monitors: 1 created, 1 skipped, 4 failed.")
	assert.NotContains(t, text.stdout+text.stderr+fmt.Sprint(dry), "hunter2")
	assert.NotContains(t, text.stdout+text.stderr, "\x1b")
	assert.Contains(t, text.stdout, `a\nb`)

	items := importedItems(a.importReport(blnk, 1))
	assert.Equal(t, importedItems(dry), items)
	for id, reason := range failures {
		assert.Equal(t, blnkimport.Failed, items[id].Outcome, id)
		assert.Contains(t, items[id].Reason, reason, id)
	}
	assert.Contains(t, items["hook_loop"].Reason, "loop")
	assert.Len(t, get[[]hook.View](a, "/hooks"), 2)
	for id, want := range map[string][]int{"hook_limits": {300, 10}, "hook_zero": {30, 0}} {
		assert.Equal(t, want, []int{a.hook(id).Timeout, a.hook(id).RetryCount})
		assert.Len(t, items[id].Warnings, 2)
	}
	assert.Equal(t, withPassword, a.hook("hook_limits").URL)
}

// This makes over ten thousand requests, so it does not share the machine with other tests.
func TestAnImportTakesThousandsOfMonitorsAndADryRunForeseesTheLimits(t *testing.T) {
	a, blnk, receiver := serveUnderLoad(t, env{"SYNC": "2m"}), newMockBlnk(t, ""), testbed.NewReceiver(t, nil)
	for n := range 2000 {
		blnk.addMonitor(fmt.Sprint("mon_", n), fmt.Sprint("bln_", n/2), ">", "1", "100", "100")
	}
	for n := range 101 {
		blnk.addMonitor(fmt.Sprint("mon_crowded_", n), "bln_crowded", ">", "1", "100", "100")
		blnk.addPostHook(fmt.Sprint("hook_", n), receiver.URL)
	}
	dry, report := a.importReport(blnk, 1, "--dry-run"), a.importReport(blnk, 1)
	assert.Equal(t, importedItems(dry), importedItems(report))
	assert.Equal(t, 2, report.Count(blnkimport.Failed))
	assert.Len(t, get[[]monitor.View](a, "/balance-monitors"), 2100)
}

func TestAnImportNeverTakesAnotherTenantsID(t *testing.T) {
	t.Parallel()
	a, blnk, receiver := serve(t, env{"BLNK_TENANT": "acme"}), newMockBlnk(t, ""), testbed.NewReceiver(t, nil)
	blnk.addPostHook("hook_a", receiver.URL)
	blnk.addMonitor("mon_a", "bln_a", ">", "1", "100", "100")
	assert.Equal(t, "acme", a.importReport(blnk, 0).Tenant)
	items := importedItems(a.importReport(blnk, 1, "--tenant", "default", "--overwrite"))
	for path, id := range map[string]string{"/hooks/": "hook_a", "/balance-monitors/": "mon_a"} {
		assert.Contains(t, items[id].Reason, "another tenant")
		assert.Equal(t, http.StatusNotFound, a.call(http.MethodGet, path+id, "").status)
		a.mustCall(http.MethodGet, path+id, "", "X-Ledgerhook-Tenant", "acme")
	}

	for _, id := range []string{"global", "Global", "whep_a", "a.b", "%2A", "a%20b", strings.Repeat("a", 129)} {
		for path, body := range map[string]string{"hooks": hookBody(receiver.URL, hook.Post, ""), "monitors": monitorBody("bln_a", ">", "1", "")} {
			got := a.call(http.MethodPut, "/v1/imports/"+path+"/"+id, body)
			assert.Equal(t, http.StatusBadRequest, got.status, id)
			assert.Contains(t, got.body, `"field":"id"`)
		}
	}
	assert.NotEqual(t, "hook_b", a.createHook(hookBody(receiver.URL, hook.Post, `,"id":"hook_b"`)))
	for _, route := range []string{"/v1/imports/hooks/{id}", "/v1/imports/monitors/{id}"} {
		assert.Equal(t, "Needs the master key.", a.openAPI().Paths[route]["put"].Description)
	}
}
