package e2e

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/events/intake"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

func TestSettingsThatWouldLoseWebhooksAreNamedInTheLogAndInStatus(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, nil)
	a := serve(t, env{
		"WEBHOOK_URL": receiver.URL, "WEBHOOK_EVENTS": "transaction,balance.*,ours.paid", "RETRY_SCHEDULE": "standard",
		"RETENTION": "12m", "MAX_BYTES": "5000", "BALANCE_HORIZON": "6m", "TIMEOUT": "30ms", "WEBHOOK_FORMT": "standard",
	})
	shown := a.run("", "status")
	assert.Zero(t, shown.code, "a warning is no reason to fail")
	for _, warning := range []string{
		`transaction\" matches no type in the catalogue; did you mean \"transaction.*`,
		"the log keeps events for 12 minutes (LEDGERHOOK_RETENTION), but retries go on for 3 days 3 hours",
		"for 12 months write 365d",
		"write 5000MiB or 5000GiB if you meant that",
		"LEDGERHOOK_BALANCE_HORIZON is 6 minutes",
		"LEDGERHOOK_TIMEOUT is 30 milliseconds",
		"LEDGERHOOK_WEBHOOK_FORMT is ignored; did you mean LEDGERHOOK_WEBHOOK_FORMAT?",
	} {
		a.waitForLog(warning)
		assert.Contains(t, shown.stdout, strings.ReplaceAll(warning, `\`, ""))
	}
	assert.NotContains(t, shown.stdout, `"balance.*"`)
	assert.Contains(t, shown.stdout, `"ours.paid" matches no type`)

	a.emit("ours.paid", `{}`)
	assert.NotContains(t, strings.Join(a.status().Warnings, "\n"), "ours.paid", "a type that is published need not be in the catalogue")
	for _, args := range [][]string{{"streams", "apply", "--dry-run"}, {"settings"}} {
		assert.Contains(t, a.run("", args...).stderr, "warning: the log keeps events for 12 minutes", args)
	}
}

func TestTheDefaultSettingsGetNoWarning(t *testing.T) {
	t.Parallel()
	a := serve(t, env{"WEBHOOK_URL": testbed.NewReceiver(t, nil).URL, "WEBHOOK_EVENTS": "transaction.*", "RETRY_SCHEDULE": "standard"})
	assert.Empty(t, a.status().Warnings)
}

func TestPublishCanGoThroughTheAPI(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, nil)
	a := serve(t, env{"WEBHOOK_URL": receiver.URL})
	data := `{"z":"<` + strings.Repeat("x", 400<<10) + `>","amount":637831257272814404.10}`
	var file strings.Builder
	for i := range 5 {
		fmt.Fprintf(&file, `{"event":"a.b","eventId":"e%d","data":%s}`+"\n", i%4, data)
	}
	published := command(t, env{"URL": a.env["URL"], "API_KEY": a.key, "NATS_URL": "not used"}, file.String(), "publish", "--api", "--json")
	require.Zero(t, published.code, published.stderr)
	var report intake.Report
	require.NoError(t, json.Unmarshal([]byte(published.stdout), &report))
	assert.Equal(t, "published 4 of 5, at sequences 1 to 4; duplicates that the log had already: 1", report.String())
	for _, request := range receiver.Wait(4) {
		assert.True(t, request.Has(data), "the data is unchanged")
	}

	refused := command(t, env{"URL": a.env["URL"], "API_KEY": "wrong"}, file.String(), "publish", "--api")
	assert.Equal(t, 1, refused.code)
	assert.Contains(t, refused.stdout, "not acknowledged: events 1 to 5")
}

func TestPublishSaysWhenTheEventsWentToAnotherInstallationThanTheAPIs(t *testing.T) {
	t.Parallel()
	local, other := serve(t, nil), serve(t, nil)
	publish := func(api *app, key string) string {
		settings := env{"NATS_LISTEN": local.env["NATS_LISTEN"], "URL": api.env["URL"], "API_KEY": key}
		published := command(t, settings, `{"event":"a.b","data":{}}`, "publish")
		require.Zero(t, published.code, published.stderr)
		return published.stderr
	}
	assert.Empty(t, publish(local, apiKey))
	// A busy machine can make the API miss the command's deadline, and the command then says nothing.
	testbed.Eventually(t, "the warning about the events", func() bool { return strings.Contains(publish(other, apiKey), "does not have these events") })
	testbed.Eventually(t, "the warning about the key", func() bool { return strings.Contains(publish(other, "another"), "refuses the API key") })
}
