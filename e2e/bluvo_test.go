package e2e

import (
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

func TestBluvoKeepsAnIDThatTwoSourcesShareAndWarns(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, nil)
	a := serve(t, env{"WEBHOOK_URL": receiver.URL, "WEBHOOK_FORMAT": "bluvo"})
	for _, source := range []string{"cards", "loans"} {
		got := a.call(http.MethodPost, "/v1/events", `{"specversion":"1.0","id":"1","source":"`+source+`","type":"a.b"}`)
		require.Equal(t, http.StatusAccepted, got.status, got.body)
	}
	for _, request := range receiver.Wait(2) {
		assert.Contains(t, request.Body, `"eventId":"1"`)
	}
	testbed.Eventually(t, "the warning", func() bool { return strings.Contains(a.stderr.String(), "two events have the same eventId") })
}
