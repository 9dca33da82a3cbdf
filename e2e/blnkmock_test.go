package e2e

import (
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/hook"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

const mockBlnkKey = "key-of-the-mock-blnk"

// A blnkCall is a line of testdata/blnk/api.jsonl.
type blnkCall struct {
	Step   string `json:"step"`
	Method string `json:"method"`
	Path   string `json:"path"`
	Auth   string `json:"auth"`
	Status int    `json:"status"`
	Body   string `json:"response_body"`
}

// recordedBlnkCall returns the first GET that a real Blnk responded to in a step, with the key and at a path that starts as given.
func recordedBlnkCall(t *testing.T, step, auth, path string) blnkCall {
	t.Helper()
	for _, call := range testbed.ReadLines[blnkCall](t, "blnk/api.jsonl") {
		if call.Method == http.MethodGet && call.Step == step && call.Auth == auth && strings.HasPrefix(call.Path, path) {
			return call
		}
	}
	t.Fatalf("no GET %s is recorded in the step %s", path, step)
	return blnkCall{}
}

// A mockBlnk serves hooks and monitors in the shapes that were recorded from a real Blnk.
type mockBlnk struct {
	URL string

	mu sync.Mutex
	// key is empty for a Blnk that asks for none.
	key      string
	hooks    map[string][]string
	monitors map[string]string
	// scripted has responses that are sent once each, before the usual one for their path and query.
	scripted map[string][]blnkCall
	keysSeen map[string]bool
}

func newMockBlnk(t *testing.T, key string) *mockBlnk {
	t.Helper()
	b := &mockBlnk{key: key, hooks: map[string][]string{}, monitors: map[string]string{}, scripted: map[string][]blnkCall{}, keysSeen: map[string]bool{}}
	noKey, wrongKey := recordedBlnkCall(t, "hooks-errors", "none", "/hooks"), recordedBlnkCall(t, "hooks-errors", "wrong", "/hooks")
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		assert.Equal(t, http.MethodGet, r.Method, "an import only reads from Blnk")
		assert.Empty(t, r.Header.Get("Authorization"))
		b.mu.Lock()
		defer b.mu.Unlock()
		given := r.Header.Get("X-Blnk-Key")
		b.keysSeen[given] = true
		call := wrongKey
		if b.key == "" || given == b.key {
			call = b.respond(r)
		} else if given == "" {
			call = noKey
		}
		w.WriteHeader(call.Status)
		_, _ = io.WriteString(w, call.Body)
	}))
	t.Cleanup(server.Close)
	b.URL = server.URL
	return b
}

var conditionNumbers = regexp.MustCompile(`"precision":[^,]*,"precise_value":[^,]*`)

func (b *mockBlnk) respond(r *http.Request) blnkCall {
	queue := b.scripted[r.RequestURI]
	if len(queue) > 0 {
		b.scripted[r.RequestURI] = queue[1:]
		return queue[0]
	}
	body := b.monitors[strings.TrimPrefix(r.URL.Path, "/balance-monitors/")]
	switch {
	case r.URL.Path == "/hooks":
		// As in Blnk's releases, a list without a type is empty.
		body = "[" + strings.Join(b.hooks[r.URL.Query().Get("type")], ",") + "]"
	case r.URL.Path == "/balance-monitors" && len(b.monitors) == 0:
		body = "null"
	case r.URL.Path == "/balance-monitors":
		body = "[" + strings.Join(slices.Collect(maps.Values(b.monitors)), ",") + "]"
		body = conditionNumbers.ReplaceAllString(body, `"precision":0,"precise_value":null`)
	case body == "":
		return blnkCall{Status: http.StatusNotFound, Body: "404 page not found"}
	}
	return blnkCall{Status: http.StatusOK, Body: body}
}

func (b *mockBlnk) script(uri string, calls ...blnkCall) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.scripted[uri] = append(b.scripted[uri], calls...)
}

func (b *mockBlnk) addHook(id, hookType, url string, timeout, retries int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.hooks[hookType] = append(b.hooks[hookType], fmt.Sprintf(`{"id":%q,"name":"ledger \u001b[31m","url":%q,"type":%q,"active":true,"timeout":%d,"retry_count":%d,`+
		`"created_at":"2026-12-20T00:05:47.931545419Z","last_run":"0001-01-01T00:00:00Z","last_success":false}`, id, url, hookType, timeout, retries))
}

func (b *mockBlnk) addPostHook(id, url string) { b.addHook(id, hook.Post, url, 10, 1) }

// addMonitor takes the numbers as JSON text.
func (b *mockBlnk) addMonitor(id, balanceID, operator, value, precision, preciseValue string) {
	b.setMonitor(id, fmt.Sprintf(`{"monitor_id":%q,"balance_id":%q,"created_at":"2026-12-20T00:07:43.905518Z",`+
		`"condition":{"value":%s,"precision":%s,"precise_value":%s,"field":"balance","operator":%q}}`, id, balanceID, value, precision, preciseValue, operator))
}

func (b *mockBlnk) setMonitor(id, body string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.monitors[id] = body
}

// takeKeysSeen returns the keys that were sent since it was last called.
func (b *mockBlnk) takeKeysSeen() []string {
	b.mu.Lock()
	defer b.mu.Unlock()
	keys := slices.Sorted(maps.Keys(b.keysSeen))
	clear(b.keysSeen)
	return keys
}
