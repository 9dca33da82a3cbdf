package main

import (
	"encoding/json"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
)

// variables reads "A=1 B=2" as an environment of LEDGERHOOK_ variables.
func variables(text string) (environ []string) {
	for variable := range strings.FieldsSeq(text) {
		environ = append(environ, settings.Prefix+variable)
	}
	return environ
}

func TestSettingsThatNameTwoInstallationsGetAWarning(t *testing.T) {
	for _, c := range []struct{ environ, nats, api string }{
		{environ: ""},
		{environ: "URL=http://localhost:8080"},
		{environ: "URL=http://127.0.0.1:9090 HTTP_ADDR=:9090"},
		{environ: "URL=http://127.0.0.1:9090 NATS_LISTEN=127.0.0.1:4333"},
		{environ: "URL=https://hooks.example NATS_URL=nats://nats.example:4222"},
		{environ: "URL=https://hooks.example PUBLIC_URL=https://hooks.example/"},
		{environ: "NATS_URL=nats://nats.example:4222 API_KEY=k VERSION=1"},
		{environ: "URL=https://u:p@hooks.example/x DATA_DIR=/d", nats: "names https://hooks.example, but this command does not use it: it uses the NATS on this machine, or the folder /d"},
		{environ: "URL=http://127.0.0.1:9090 HTTP_ADDR=:9091 NATS_LISTEN=127.0.0.1:4333", nats: "names http://127.0.0.1:9090"},
		{environ: "URL=https://hooks.example NATS_URL=localhost:4222", nats: "that LEDGERHOOK_NATS_URL names"},
		{environ: "URL=http://127.0.0.1:9090", nats: "names http://127.0.0.1:9090"},
		{environ: "HTTP_ADDR=:9090", api: "not the port 9090"},
		{environ: "NATS_URL=nats://nats.example:4222", api: "may not be the installation"},
		{environ: "TENANT=acme", nats: "only --tenant", api: "only --tenant"},
		{environ: "API_URL=https://hooks.example", nats: "mean LEDGERHOOK_URL?", api: "mean LEDGERHOOK_URL?"},
		{environ: "NATS_URI=nats://nats.example", nats: "mean LEDGERHOOK_NATS_URL?", api: "mean LEDGERHOOK_NATS_URL?"},
	} {
		check := func(warnings []string, want string) {
			if want == "" {
				assert.Empty(t, warnings, c.environ)
			} else if assert.Len(t, warnings, 1, c.environ) {
				assert.Contains(t, warnings[0], want)
			}
		}
		check(natsTargetWarnings(variables(c.environ), ""), c.nats)
		check(apiTargetWarnings(variables(c.environ)), c.api)
	}
}

func TestTheShellsSettingsSayWhereEachCameFromAndCreateNothing(t *testing.T) {
	folder := t.TempDir()
	described, err := shellSettings(t.Context(), variables("DATA_DIR="+folder+" TIMEOUT=soon RETENTOIN=9d"))
	require.NoError(t, err)
	assert.Subset(t, described.Settings, []operations.Setting{
		{Name: "LEDGERHOOK_DATA_DIR", Value: folder, From: "LEDGERHOOK_DATA_DIR"},
		{Name: "LEDGERHOOK_RETRY_SCHEDULE", Value: "standard", From: "default"},
		{Name: "LEDGERHOOK_API_KEY", Value: "(hidden)", From: "not generated yet"},
	})
	assert.Len(t, described.Settings, len(allKeys()))
	assert.Regexp(t, `would refuse to start: LEDGERHOOK_TIMEOUT.*did you mean LEDGERHOOK_RETENTION`, strings.Join(described.Warnings, " "))
	created, err := os.ReadDir(folder)
	require.NoError(t, err)
	assert.Empty(t, created)
}

func TestNoSecretIsShownAmongTheSettings(t *testing.T) {
	secrets := "API_KEY SIGNING_SECRET ENCRYPTION_KEY DECRYPTION_KEYS BLNK_SECRET NATS_PASSWORD NATS_CREDS WEBHOOK_HEADERS WEBHOOK_SECRET " +
		"WEBHOOK_TLS WEBHOOK_TLS_KEY WEBHOOK_OAUTH2 WEBHOOK_OAUTH2_CLIENT_SECRET"
	urls := "URL NATS_URL NATS_MONITOR_URL WEBHOOK_URL WEBHOOK_OAUTH2_TOKEN_URL SMTP_URL EGRESS_PROXY BLNK_DATABASE_URL OUTBOX_DATABASE_URL"
	for _, text := range []string{
		"7357", "https://u:7357@h", "nats://7357@a,nats://7357@b", "https://h/7357", "https://h?token=7357", "https://h#7357",
		"postgres://u:7357/x@h", "nats://u:7357,x@h", "nats://u:7357?x@h", "host=h password=7357", "u:7357@h:4222",
	} {
		environ := []string{"LEDGERHOOK_WEBHOOK_TLS_CERTIFICATE=-----BEGIN PRIVATE KEY-----7357"}
		for key := range strings.FieldsSeq(secrets + " " + urls) {
			environ = append(environ, settings.Prefix+key+"="+text)
		}
		source, err := settings.NewSource(environ)
		require.NoError(t, err)
		shown, err := json.Marshal(describeSettings(source, allServices(), operatorConfig{}).Settings)
		require.NoError(t, err)
		assert.NotContains(t, string(shown), "7357", text)
	}
}
