package e2e

import (
	"encoding/json"
	"maps"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/hook"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

type blnkError struct {
	Detail struct{ Code, Message string } `json:"error_detail"`
}

// requireHas checks that our answer has all that Blnk's has, but for times and known faults.
func requireHas(t *testing.T, ours, theirs any, path string) {
	t.Helper()
	switch theirs := theirs.(type) {
	case map[string]any:
		require.IsType(t, theirs, ours, path)
		for _, name := range slices.Sorted(maps.Keys(theirs)) {
			// Blnk's lists of monitors forget the precision.
			if name == "created_at" || strings.HasPrefix(name, "last_") || theirs[name] == nil || name == "precision" && theirs[name] == 0.0 {
				require.Contains(t, ours, name, path)
			} else {
				requireHas(t, ours.(map[string]any)[name], theirs[name], path+"."+name)
			}
		}
	case []any:
		require.Len(t, ours, len(theirs), path)
		for _, item := range theirs {
			i := slices.IndexFunc(ours.([]any), func(our any) bool { return our.(map[string]any)["id"] == item.(map[string]any)["id"] })
			requireHas(t, ours.([]any)[i], item, path)
		}
	case nil:
		require.Equal(t, []any{}, ours, "%s: an empty list is []", path)
	default:
		require.Equal(t, theirs, ours, path)
	}
}

func TestRecordedCallsOfBlnksAPIGetBlnksAnswersWithoutItsFaults(t *testing.T) {
	t.Parallel()
	type call struct {
		Step, Method, Path, Auth string
		Request                  string `json:"request_body"`
		Status                   int
		Response                 string `json:"response_body"`
	}
	a, receiver := serve(t, nil), testbed.NewReceiver(t, nil)
	id := regexp.MustCompile(`(hook|mon)_[0-9a-f-]{36}`)
	renamed := []string{"http://127.0.0.1:19900", receiver.URL}
	for _, c := range testbed.ReadLines[call](t, "blnk/api.jsonl") {
		rename := strings.NewReplacer(renamed...).Replace
		key := map[string]string{"master": apiKey, "wrong": "wrong"}[c.Auth]
		got := a.request(c.Method, a.env["URL"]+rename(c.Path), rename(c.Request), "X-Blnk-Key", key)
		label := c.Method + " " + c.Path + " " + c.Request
		has := func(text string) bool { return strings.Contains(c.Request, text) }
		switch {
		case c.Status >= 400 && (has("19.99") || has(`"value": 0`) || has(`"=="`) || has("bln_unknown")):
			a.mustCall(http.MethodDelete, "/balance-monitors/"+decode[struct {
				ID string `json:"monitor_id"`
			}](t, got, http.StatusCreated).ID, "")
		case c.Status == 500 || has("bad type on update"):
			assert.Contains(t, []string{"HOOK_INVALID", "GEN_VALIDATION_ERROR"}, decode[blnkError](t, got, 400).Detail.Code, label)
		case c.Status >= 400:
			want := decode[blnkError](t, response{status: c.Status, body: c.Response}, c.Status)
			assert.Equal(t, want.Detail.Code, decode[blnkError](t, got, c.Status).Detail.Code, label)
		default:
			if c.Status == http.StatusCreated {
				renamed = append(renamed, id.FindString(c.Response), id.FindString(got.body))
			}
			var theirs any
			require.NoError(t, json.Unmarshal([]byte(strings.NewReplacer(renamed...).Replace(c.Response)), &theirs))
			// Blnk's updated monitor keeps its old precise_value.
			if c.Step != "monitor-update-to-1000" || c.Method != http.MethodGet {
				requireHas(t, decode[any](t, got, c.Status), theirs, label)
			} else {
				assert.Contains(t, got.body, `"precise_value":100000,`)
			}
		}
	}
}

func TestBadHooksAndMonitorsGet400NamingTheFieldAndChangeNothing(t *testing.T) {
	t.Parallel()
	a, url := serve(t, nil), testbed.NewReceiver(t, nil).URL
	condition := func(members string) string { return `{"balance_id":"b","condition":{` + members + `}}` }
	for path, c := range map[string]struct {
		id     string
		bodies map[string]string
	}{
		"/hooks": {a.createHook(hookBody(url, hook.Post, "")), map[string]string{
			hookBody("/relative", hook.Pre, ""):                        "url:",
			hookBody("ftp://example.com", hook.Pre, ""):                "url:",
			hookBody(url, "pre", ""):                                   "type:",
			hookBody(url, hook.Pre, `,"timeout":-1`):                   "timeout:",
			hookBody(url, hook.Pre, `,"timeout":"10"`):                 "timeout: must be a whole number",
			hookBody(url, hook.Pre, `,"timeout":1.5`):                  "timeout: must be a whole number",
			hookBody(url, hook.Pre, `,"timeout":31,"blocking":true`):   "timeout:",
			hookBody(url, hook.Pre, `,"retry_count":11`):               "retry_count:",
			hookBody(url, hook.Pre, `,"events":["balance.created"]`):   "events:",
			hookBody(url, hook.Pre, `,"events":["*"]`):                 "events:",
			hookBody(url, hook.Pre, `,"events":["transaction.>"]`):     "events:",
			hookBody(url, hook.Pre, `,"events":"transaction.applied"`): "events: must be an array",
			hookBody(url, hook.Post, `,"blocking":true`):               "blocking:",
		}},
		"/balance-monitors": {a.createMonitor(monitorBody("b", "<", "1", "")), map[string]string{
			monitorBody("", "<", "1", ""):                                            "balance_id:",
			monitorBody("b", "=>", "1", ""):                                          "condition.operator:",
			monitorBody("b", "<", "19.999", ""):                                      "condition.value: 19.999 is finer than the precision 100",
			monitorBody("b", "<", `"ten"`, ""):                                       "condition.value:",
			monitorBody("b", "<", "null", ""):                                        "condition.value: is required",
			monitorBody("b", "<", "1", `,"trigger":"always"`):                        "trigger:",
			monitorBody("b", "<", "1", `,"meta_data":[]`):                            "meta_data:",
			monitorBody("b", "<", "1", `,"meta_data":{"a":`+nested(63)+`}`):          "meta_data:",
			condition(`"field":"total","operator":"<","value":1,"precision":1`):      "condition.field:",
			condition(`"field":"balance","operator":"<","value":1`):                  "condition.precision: is required",
			condition(`"field":"balance","operator":"<","value":1,"precision":0.01`): "condition.precision:",
		}},
	} {
		before := a.mustCall(http.MethodGet, path, "").body
		for body, names := range c.bodies {
			assert.Contains(t, decode[blnkError](t, a.call(http.MethodPost, path, body), 400).Detail.Message, names)
			assert.Contains(t, decode[blnkError](t, a.call(http.MethodPut, path+"/"+c.id, body), 400).Detail.Message, names)
		}
		assert.Equal(t, before, a.mustCall(http.MethodGet, path, "").body)
	}
}

// node runs a script of the node folder, whose packages `npm ci` installs, and returns its output.
func node(t *testing.T, stdin, script string, args ...string) string {
	t.Helper()
	if _, err := os.Stat(filepath.Join("node", "node_modules")); err != nil {
		testbed.Missing(t, "e2e/node/node_modules")
	}
	cmd := exec.CommandContext(t.Context(), testbed.Tool(t, "node"), append([]string{script}, args...)...)
	cmd.Dir, cmd.Stdin = "node", strings.NewReader(stdin)
	output, err := cmd.CombinedOutput()
	require.NoError(t, err, string(output))
	return string(output)
}

func TestBlnksTypeScriptSDKManagesHooksAndMonitors(t *testing.T) {
	t.Parallel()
	assert.Contains(t, node(t, "", "blnk-sdk.js", serve(t, nil).env["URL"], apiKey, testbed.NewReceiver(t, nil).URL), "hooks and monitors work")
}
