package e2e

import (
	"maps"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/imported"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

func TestAnImportSendsBlnkOnlyBlnksKey(t *testing.T) {
	t.Parallel()
	blnk := newMockBlnk(t, mockBlnkKey)
	config := writeFile(t, "blnk.json", []byte(`{"server":{"secret_key":"`+mockBlnkKey+`"}}`))
	for _, c := range []struct {
		settings      env
		sent, message string
	}{
		{settings: env{}, message: "Blnk asks for a key; set LEDGERHOOK_BLNK_SECRET"},
		{settings: env{"CONFIG": config}, sent: mockBlnkKey},
		{settings: env{"CONFIG": config, "_BLNK_SERVER_SECRET_KEY": "old"}, sent: "old", message: "refuses the key in BLNK_SERVER_SECRET_KEY"},
		{settings: env{"_BLNK_SERVER_SECRET_KEY": "old", "BLNK_SECRET": mockBlnkKey}, sent: mockBlnkKey},
		{settings: env{"BLNK_SECRET": "wrong"}, sent: "wrong", message: "refuses the key in LEDGERHOOK_BLNK_SECRET"},
	} {
		// This Blnk is empty, so no request goes to Ledgerhook's URL.
		maps.Copy(c.settings, env{"API_KEY": apiKey, "SIGNING_SECRET": signingSecret, "URL": testbed.NewReceiver(t, nil).URL})
		r := command(t, c.settings, "", "blnk", "import", "--from", blnk.URL)
		assert.Equal(t, c.message == "", r.code == 0, r.stderr)
		assert.Contains(t, r.stderr, c.message)
		assert.Equal(t, []string{c.sent}, blnk.takeKeysSeen())
	}
}

func TestAnImportSaysWhatIsWrongWithBlnksAddress(t *testing.T) {
	t.Parallel()
	elsewhere := testbed.NewReceiver(t, nil)
	for message, handler := range map[string]http.HandlerFunc{
		"a redirect (HTTP 307)": func(w http.ResponseWriter, r *http.Request) {
			http.Redirect(w, r, elsewhere.URL, http.StatusTemporaryRedirect)
		},
		"not the JSON that Blnk sends": func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write([]byte("<html>")) },
		"larger than 64 MiB":           func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(make([]byte, 65<<20)) },
		"cannot read from Blnk at":     func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) },
	} {
		server := httptest.NewServer(handler)
		t.Cleanup(server.Close)
		r := command(t, env{"API_KEY": apiKey, "BLNK_SECRET": mockBlnkKey, "URL": elsewhere.URL}, "", "blnk", "import", "--from", server.URL)
		assert.Equal(t, 1, r.code)
		assert.Contains(t, r.stderr, message)
		assert.Empty(t, r.stdout)
	}
	for _, flag := range []string{"--from=blnk:5001", "--trigger=both", "--only=all", "--tenant=system"} {
		r := command(t, env{"API_KEY": apiKey, "URL": elsewhere.URL}, "", "blnk", "import", "--from", elsewhere.URL, flag)
		assert.Equal(t, 2, r.code, r.stderr)
	}
	assert.Zero(t, elsewhere.Count())
}

func TestAnImportFailsWhenBlnkHidesItsHooksAndStillCopiesTheMonitors(t *testing.T) {
	t.Parallel()
	a, blnk := serve(t, nil), newMockBlnk(t, "")
	blnk.addMonitor("mon_a", "bln_a", ">", "1", "100", "100")
	forbidden := blnkCall{Status: http.StatusForbidden, Body: `{"error_detail":{"code":"AUTH_MASTER_KEY_REQUIRED","message":"not allowed"}}`}
	blnk.script("/hooks?type=PRE_TRANSACTION", forbidden, forbidden)
	r := a.runImport(blnk)
	assert.Equal(t, 1, r.code)
	assert.Contains(t, r.stderr, "server.secure")
	assert.Contains(t, r.stdout, "Hooks: not read. Monitors: 1 created.")
	assert.Equal(t, imported.Unchanged, a.importReport(blnk, 0, "--only", "monitors").Monitors[0].Outcome)

	a.env["API_KEY"] = "not-the-master-key"
	r = a.runImport(blnk, "--only", "monitors")
	assert.Equal(t, 1, r.code)
	assert.Contains(t, r.stderr, "set LEDGERHOOK_API_KEY")
}
