package delivery

import (
	"log/slog"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/format"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

func TestAnIDThatTwoSourcesShareIsReportedForBluvoOnly(t *testing.T) {
	t.Parallel()
	var shared sharedIDs
	var logged strings.Builder
	log, sequence := slog.New(slog.NewTextHandler(&logged, nil)), uint64(0)
	check := func(to *endpoint.Endpoint, tenant, source, id string) bool {
		sequence++
		e := event.Event{Source: source, ID: id}
		return shared.check(log, to, &eventlog.Entry{Event: e, Sequence: sequence, WebhookID: e.WebhookID(tenant)})
	}
	bluvo := &endpoint.Endpoint{ID: "a", Webhook: &endpoint.WebhookSettings{Format: format.Bluvo}}
	global := &endpoint.Endpoint{ID: "global", Global: &endpoint.GlobalSettings{Format: format.Bluvo}}
	standard := &endpoint.Endpoint{ID: "b", Webhook: &endpoint.WebhookSettings{Format: format.Standard}}

	assert.False(t, check(bluvo, "acme", "cards", "1"))
	assert.False(t, check(bluvo, "acme", "cards", "1"), "the same event again")
	assert.False(t, check(global, "acme", "loans", "1"), "another endpoint")
	assert.False(t, check(standard, "acme", "cards", "1"))
	assert.False(t, check(standard, "acme", "loans", "1"))
	assert.Empty(t, logged.String())

	assert.True(t, check(bluvo, "acme", "loans", "1"))
	assert.Regexp(t, `same eventId .* endpoint=a sequence=6 .* other_sequence=1\n`, logged.String())
	assert.True(t, check(global, "other", "loans", "1"), "the global webhook gets every tenant's events")

	for i := range 2*sharedIDMemory + 10 {
		require.False(t, check(bluvo, "acme", "cards", "n"+strconv.Itoa(i)))
	}
	assert.True(t, check(bluvo, "acme", "loans", "n"+strconv.Itoa(sharedIDMemory+10)))
	assert.LessOrEqual(t, len(shared.recent)+len(shared.older), 2*sharedIDMemory)
}
