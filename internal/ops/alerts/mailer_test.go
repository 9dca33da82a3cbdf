package alerts

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
)

func TestSeveralReplicasMailEachChangeOnce(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.server.Start()
	s.create("whep_a", "a@acme.example", "b@acme.example")
	s.create("whep_quiet")
	stop := s.start()
	s.settle(waiting(0))
	s.start()
	s.start()
	s.announce("whep_quiet", endpoint.Failing)
	s.announce("whep_a", endpoint.Failing)
	s.server.Wait(2)
	stop()
	s.announce("whep_a", endpoint.Recovered)
	s.settle(waiting(0))

	var got []string
	for _, m := range s.server.Mails() {
		got = append(got, fmt.Sprint(m.From, m.To, m.Header.Get("Subject")))
	}
	assert.ElementsMatch(t, []string{
		"webhooks@pay.example[a@acme.example]Webhook endpoint whep_a is failing", "webhooks@pay.example[a@acme.example]Webhook endpoint whep_a has recovered",
		"webhooks@pay.example[b@acme.example]Webhook endpoint whep_a is failing", "webhooks@pay.example[b@acme.example]Webhook endpoint whep_a has recovered",
	}, got)
}

func TestAnOutageAndARestartLoseNoAlert(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.create("whep_a", "a@acme.example")
	stop := s.start()
	s.announce("whep_a", endpoint.Failing)
	status := s.settle(func(s MailStatus) bool { return s.Problem != "" })
	assert.Contains(t, status.Problem, "connection refused")
	assert.Equal(t, 1, status.Waiting)
	assert.Contains(t, s.logged(), "cannot send alert mail")
	stop()

	s.announce("whep_a", endpoint.Disabled)
	s.server.Start()
	s.start()
	assert.Equal(t, MailStatus{}, s.settle(waiting(0)))
	mails := s.server.Mails()
	require.Len(t, mails, 1)
	assert.Contains(t, mails[0].Header.Get("Subject"), "is disabled")
	assert.Contains(t, mails[0].Body, "Reason:      reason 2.")
	assert.Contains(t, mails[0].Body, "failing  reason 1.")
}

func TestARefusedAddressHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.server.Start().Refuse("gone@acme.example", 550)
	s.server.Refuse("full@acme.example", 452)
	s.create("whep_a", "gone@acme.example", "full@acme.example", "ok@acme.example")
	s.start()
	s.announce("whep_a", endpoint.Failing)
	status := s.settle(waiting(2))
	assert.Empty(t, status.Problem)
	require.Len(t, status.Refused, 2)
	assert.Contains(t, status.Refused[1].Reason, "no such mailbox")
	assert.Equal(t, []string{"ok@acme.example"}, s.server.Wait(1)[0].To)

	s.server.Refuse("full@acme.example", 0)
	assert.Equal(t, []string{"full@acme.example"}, s.server.Wait(2)[1].To)
	_, err := s.registry.Update(t.Context(), "whep_a", func(e *endpoint.Endpoint) error {
		e.AlertEmails = e.AlertEmails[1:]
		return nil
	})
	require.NoError(t, err)
	assert.Empty(t, s.settle(waiting(0)).Refused)
}

func TestTheRateLimitOutlastsARestartAndKeepsTheLastState(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.server.Start()
	s.create("whep_a", "a@acme.example")
	stop := s.start()
	for i := range 4 {
		s.announce("whep_a", endpoint.Failing)
		s.server.Wait(i + 1)
	}
	stop()
	stop = s.start()
	s.announce("whep_a", append(slices.Repeat([]endpoint.State{endpoint.Failing}, 11), endpoint.Recovered)...)
	s.settle(waiting(1))
	stop()
	require.Len(t, s.server.Mails(), 4)

	require.NoError(t, section[allowance](s.js).Forget(t.Context(), allowancesKey)) // as happens when their time is over
	s.start()
	last := s.server.Wait(5)[4]
	assert.Contains(t, last.Header.Get("Subject"), "has recovered")
	assert.Contains(t, last.Body, "failing  reason 7.\n  and 2 before those")
}

func TestTurningMailOnSendsNoOldNotice(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.server.Start()
	s.create("whep_a", "a@acme.example")
	for round := 1; round <= 2; round++ {
		s.mailer(&Config{}).Run(t.Context())
		status, err := ReadStatus(t.Context(), s.js, s.registry)
		require.NoError(t, err)
		assert.Contains(t, status.Problem, "LEDGERHOOK_SMTP_URL")
		assert.Contains(t, s.logged(), "alerts are not mailed")
		s.announce("whep_a", endpoint.Disabled)

		stop := s.start()
		s.announce("whep_a", endpoint.Recovered)
		s.settle(waiting(0))
		stop()
		require.Len(t, s.server.Mails(), round)
		assert.NotContains(t, s.server.Mails()[round-1].Body, "disabled")
	}
}

func TestNoEndpointMailboxOrTenantExceedsItsRate(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		endpoints, mailboxes := rapid.IntRange(1, 60).Draw(t, "endpoints"), rapid.IntRange(1, 20).Draw(t, "mailboxes")
		step := time.Duration(rapid.IntRange(0, 20_000).Draw(t, "step")) * time.Millisecond
		used, start, sent := allowances{}, time.Unix(1e9, 0), map[string]int{}
		for i := range 400 {
			elapsed := time.Duration(i) * step
			e, box := tenantsEndpoint(fmt.Sprint("whep_", i%endpoints)), fmt.Sprint("box", i%mailboxes)
			limits := limitsOf(e, fmt.Sprintf("%s+%d@acme.example", box, i%endpoints))
			if !used.allow(limits, start.Add(elapsed)) {
				require.GreaterOrEqual(t, i, 4)
				continue
			}
			for _, l := range limits {
				used.charge(l, start.Add(elapsed))
			}
			for name, most := range map[string]int{
				e.ID + box: 4 + int(elapsed/(15*time.Minute)), box: 20 + int(elapsed/(3*time.Minute)), "tenant": 100 + int(elapsed/time.Minute),
			} {
				sent[name]++
				require.LessOrEqual(t, sent[name], most, name)
			}
		}
	})
}
