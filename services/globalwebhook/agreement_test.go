package globalwebhook

import (
	"log/slog"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

func TestOnlyProcessesThatRunAtOnceWithDifferentSettingsWarn(t *testing.T) {
	t.Parallel()
	js := testbed.Streams(t, streams.Settings{})
	start := func(url, secret string, events ...string) (*agreement, *strings.Builder) {
		config := Config{Secret: settings.Secret(secret), Events: endpoint.Patterns(events)}
		require.NoError(t, config.URL.EnvDecode(url))
		log := new(strings.Builder)
		return newAgreement(js, slog.New(slog.NewTextHandler(log, nil)), &config), log
	}
	run := func(processes ...*agreement) {
		for range 3 {
			for _, a := range processes {
				require.NoError(t, a.compare(t.Context()))
			}
		}
	}
	stopped, _ := start("https://old.example/", "one")
	run(stopped)
	first, firstLog := start("https://a.example/token-1", "one", "a.*", "b.*")
	replica, replicaLog := start("https://a.example/token-1", "one", "b.*", "a.*")
	run(first, replica)
	assert.Empty(t, firstLog.String()+replicaLog.String())

	other, otherLog := start("https://a.example/token-2", "two", "a.*")
	run(other, first)
	for _, log := range []string{firstLog.String(), otherLog.String()} {
		assert.Equal(t, 1, strings.Count(log, "disagrees about the global webhook"))
		assert.Contains(t, log, "[LEDGERHOOK_WEBHOOK_URL LEDGERHOOK_WEBHOOK_EVENTS LEDGERHOOK_SIGNING_SECRET or _WEBHOOK_SECRET]")
		assert.NotContains(t, log, "token-")
	}

	successor, successorLog := start("https://a.example/token-2", "two", "a.*")
	run(successor, other)
	assert.Empty(t, successorLog.String(), "the process that objected has stopped")
}
