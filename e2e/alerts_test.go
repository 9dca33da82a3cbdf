package e2e

import (
	"encoding/json"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

func TestAlertsReachMailAndSlackThroughAnOutageOfTheMailServer(t *testing.T) {
	t.Parallel()
	mail, slack := testbed.NewMailServer(t), testbed.NewReceiver(t, nil)
	global, receiver := testbed.NewReceiver(t, testbed.Status(http.StatusBadRequest)), testbed.NewReceiver(t, testbed.Status(http.StatusGone))
	mail.Password = "hunter2"
	a := serve(t, env{
		"SMTP_URL": "smtp://u:hunter2@" + mail.Address, "MAIL_FROM": "webhooks@pay.example", "FAILING_AFTER": "200ms", "RETRY_SCHEDULE": "100ms",
		"WEBHOOK_URL": global.URL + "/tok3n", "WEBHOOK_EVENTS": "payout.*", "WEBHOOK_ALERT_EMAILS": "oncall@pay.example",
	})
	printed[client.CreatedEndpoint](a, "endpoints", "create", "--tenant", "system", "--format", "slack", "--url", slack.URL)
	id := printed[client.CreatedEndpoint](a, "endpoints", "create", "--tenant", "acme", "--url", receiver.URL+"/tok3n", "--alert-emails", "ops@acme.example").ID
	assert.Contains(t, a.run("", "endpoints", "get", id, "--tenant", "acme").stdout, "ops@acme.example")

	a.emitFor("acme", "payout.new", `{}`)
	slack.WaitFor(id + " of acme is disabled: it answered 410 Gone")
	slack.WaitFor("The global webhook has deliveries that ran out of attempts: 1.")
	testbed.Eventually(t, "both mails to wait", func() bool { return a.status().Mail != nil && a.status().Mail.Waiting == 2 })
	assert.Contains(t, a.run("", "status").stdout, "No alert mail can be sent: the mail server "+mail.Address)
	assert.EqualValues(t, 1, a.metric("ledgerhook_mail_failing"))
	a.waitForLog("cannot send alert mail")

	mail.Start().Wait(2)
	receiver.SetResponder(testbed.Status(http.StatusOK))
	printed[client.Endpoint](a, "endpoints", "resume", id, "--tenant", "acme")
	var got []string
	for _, m := range mail.Wait(3) {
		got = append(got, m.To[0]+": "+m.Header.Get("Subject"))
		assert.NotContains(t, m.Body, "tok3n")
	}
	assert.ElementsMatch(t, []string{
		"oncall@pay.example: The global webhook is failing",
		"ops@acme.example: Webhook endpoint " + id + " is disabled", "ops@acme.example: Webhook endpoint " + id + " has recovered",
	}, got)

	path := "/v1/instances/acme/webhook-endpoints/" + id
	refusedField := func(value string) string {
		return decode[struct{ Errors []client.FieldProblem }](t, a.call(http.MethodPatch, path, `{"alert_emails":`+value+`}`), http.StatusBadRequest).Errors[0].Field
	}
	for _, bad := range []string{`["ops"]`, `["a@acme.example\r\nBcc: b@acme.example"]`, `"a@acme.example"`, `[1]`, `[null]`} {
		assert.True(t, strings.HasPrefix(refusedField(bad), "alert_emails"), bad)
	}

	a.stop()
	delete(a.env, "SMTP_URL")
	assert.Contains(t, a.run("", "serve").stderr, "LEDGERHOOK_SMTP_URL: is required")
	delete(a.env, "MAIL_FROM")
	assert.Contains(t, a.run("", "serve").stderr, "LEDGERHOOK_WEBHOOK_ALERT_EMAILS: needs LEDGERHOOK_SMTP_URL")
	delete(a.env, "WEBHOOK_ALERT_EMAILS")
	a.start()
	a.waitForLog("alerts are not mailed")
	assert.Contains(t, a.run("", "status").stdout, "mail is off, and the endpoints with alert_emails (1) get none")
	assert.Equal(t, "alert_emails", refusedField(`["new@acme.example"]`))
	for _, allowed := range []string{`["ops@acme.example"]`, `[]`} {
		changed := decode[map[string]json.RawMessage](t, a.call(http.MethodPatch, path, `{"alert_emails":`+allowed+`}`), http.StatusOK)
		require.JSONEq(t, allowed, string(changed["alert_emails"]))
	}
	assert.Nil(t, a.status().Mail)
}

func TestTheGlobalWebhookGetsDeliveryFailedOnlyIfItAsks(t *testing.T) {
	t.Parallel()
	for events, want := range map[string]int{"": 0, "*": 1} {
		global, operator := testbed.NewReceiver(t, nil), testbed.NewReceiver(t, nil)
		a := serve(t, env{"WEBHOOK_URL": global.URL, "WEBHOOK_EVENTS": events, "RETRY_SCHEDULE": "10ms"})
		a.createEndpoint("system", operator.URL, "")
		a.createEndpoint("acme", testbed.NewReceiver(t, testbed.Status(http.StatusBadRequest)).URL, "")
		a.emitFor("acme", "payout.new", `{}`)
		operator.WaitFor("delivery.failed")
		a.emit("payout.complete", `{}`)
		global.WaitFor("payout.complete")
		a.waitUntilIdle("global")
		assert.Len(t, global.With("delivery.failed"), want, events)

		a.emitFor("shop", "delivery.failed", `{"parcel":"not-a-notice"}`)
		global.WaitFor("not-a-notice")
		a.stop()
	}
}

func TestThePortalSetsAlertEmailsAndTheRecordOfChangesHasThem(t *testing.T) {
	t.Parallel()
	a := serve(t, env{"SMTP_URL": "smtp://" + testbed.NewMailServer(t).Start().Address, "MAIL_FROM": "webhooks@pay.example"})
	v := a.visit(t, a.link("acme", apiKey, false))
	assert.Contains(t, v.get("/endpoints/new").body, `name="alert_emails"`)
	form := []string{"url", testbed.NewReceiver(t, nil).URL, "format", "standard", "which", "all", "alert_emails"}
	assert.Contains(t, v.post("/endpoints/new", append(form, "ops")...).body, "is not a plain ASCII address")
	v.post("/endpoints/new", append(form, "a@acme.example, b@acme.example")...)
	e := get[[]client.Endpoint](a, endpointsOf("acme"))[0]
	assert.Equal(t, []string{"a@acme.example", "b@acme.example"}, e.AlertEmails)
	assert.Contains(t, v.get("/endpoints/"+e.ID).body, "a@acme.example, b@acme.example")
	assert.Contains(t, v.get("/endpoints/"+e.ID+"/edit").body, `value="a@acme.example, b@acme.example"`)
	assert.Contains(t, a.call(http.MethodGet, "/v1/changes", "").body, "b@acme.example")
}
