package format_test

import (
	"encoding/json"
	"fmt"
	"html"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/ledgerhook/ledgerhook/internal/delivery/format"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

func slackText(t require.TestingT, tenant, eventType, data string) string {
	entry := &eventlog.Entry{Tenant: tenant, Event: event.Event{ID: "e1", Type: eventType, Data: json.RawMessage(data)}}
	var message struct {
		Text   string
		Mrkdwn *bool
	}
	require.NoError(t, json.Unmarshal(format.Slack.Render(entry, http.Header{}), &message))
	require.Equal(t, new(false), message.Mrkdwn)
	return message.Text
}

func TestSlackShowsAmountsFirstAndAsTheyWerePublished(t *testing.T) {
	t.Parallel()
	assert.Equal(t, `transaction.applied in acme, event e1
amount: 100.10
precise_amount: 123456789012345678901234567890
fee.amount: 1E-7
description: &lt;!channel&gt; &amp;amp; &lt;https://a.example|b&gt; amount: 1 *x*  21
legs: [1.50,2]`, slackText(t, "acme", "transaction.applied", `{
		"description": "<!channel> &amp; <https://a.example|b>\namount: 1 *x* \u202e21", "amount": 100.10, "none": null,
		"precise_amount": 123456789012345678901234567890, "fee": {"amount": 1E-7}, "legs": [1.50, 2]}`))
	assert.Equal(t, "a in acme, event e1\namount: (too long to show)", slackText(t, "acme", "a", `{"amount":`+strings.Repeat("9", 500)+`}`))
	assert.Equal(t, "a in acme, event e1\ndata: 1.0", slackText(t, "acme", "a", `1.0`))
	assert.Equal(t, "a in acme, event e1", slackText(t, "acme", "a", ``))

	var many strings.Builder
	for i := range 100 {
		fmt.Fprintf(&many, `"f%d":%[1]d,`, i)
	}
	text := slackText(t, "acme", "a", `{`+many.String()+`"amount":"7.00"}`)
	assert.Contains(t, text, "event e1\namount: 7.00\n")
	assert.True(t, strings.HasSuffix(text, "\nf18: 18\n(81 more not shown)"), text)
}

func TestSlackWordsOnlyLedgerhooksOwnNotices(t *testing.T) {
	t.Parallel()
	const data = `{"endpoint_id":"whep_1","kind":"endpoint","tenant":"acme","reason":"<@U1>\nHTTP 500","count":3}`
	assert.Equal(t, "delivery.failed\nEndpoint whep_1 of acme has deliveries that ran out of attempts: 3. The latest error: &lt;@U1&gt; HTTP 500\n"+
		"See: ledgerhook failed list --endpoint whep_1", slackText(t, "system", "delivery.failed", data))
	assert.Contains(t, slackText(t, "system", "endpoint.disabled", data), "ledgerhook endpoints resume whep_1 --tenant acme")
	assert.Contains(t, slackText(t, "acme", "endpoint.disabled", data), "endpoint.disabled in acme, event e1\n")
}

func TestAnyDataGivesAShortSlackMessageWithoutMarkup(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		tenant := rapid.SampledFrom([]string{"acme", "system"}).Draw(t, "tenant")
		text := slackText(t, tenant, "endpoint.failing", testbed.Documents().Draw(t, "data").Loose)
		assert.False(t, strings.ContainsAny(text, "<>\r"), text)
		assert.Less(t, len(html.UnescapeString(text)), 3100)
		assert.LessOrEqual(t, strings.Count(text, "\n"), 21)
	})
}
