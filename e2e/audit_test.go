package e2e

import (
	"math/rand/v2"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/ops/audit"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

// figures are an account's owed, delivered, waiting, failed, expired and unaccounted.
type figures [6]uint64

func (a *app) audit(id string, flags ...string) figures {
	a.t.Helper()
	c := printed[audit.Report](a, append([]string{"audit", "--endpoint", id}, flags...)...).Endpoints[0]
	return figures{c.Owed, c.Delivered, c.Waiting, c.Failed, c.Expired, c.Unaccounted}
}

func TestAuditCountsFailuresAndRetryMendsThem(t *testing.T) {
	t.Parallel()
	eachKind(t, env{"RETRY_SCHEDULE": "100ms"}, func(t *testing.T, a *app, id string, receiver *testbed.Receiver) {
		t.Helper()
		receiver.SetResponder(refusing("bad", http.StatusUnprocessableEntity))
		a.flood("default", "transaction.applied", "good", 90)
		a.flood("default", "transaction.applied", "bad", 10)
		a.waitForState(id, attempt.Delivered, 90)
		a.waitForState(id, attempt.Failed, 10)
		testbed.Eventually(t, "the retries to be acknowledged", func() bool { return a.audit(id) == figures{100, 90, 0, 10} })
		assert.Equal(t, figures{3, 1, 0, 2}, a.audit(id, "--from-seq", "90", "--to-seq", "92"))
		require.Len(t, printed[[]operations.Delivery](a, "failed", "list"), 10)

		receiver.SetResponder(nil)
		assert.EqualValues(t, 1, printed[operations.Queued](a, "failed", "retry", "--endpoint", id, "--seq", "95").Count)
		assert.Len(t, printed[[]operations.Delivery](a, "failed", "list"), 9)
		assert.Zero(t, printed[operations.Queued](a, "failed", "retry", "--until", "1h").Count)
		assert.EqualValues(t, 9, printed[operations.Queued](a, "failed", "retry", "--since", "1h").Count)
		assert.Equal(t, figures{100, 100}, a.audit(id))
		assert.Empty(t, printed[[]operations.Delivery](a, "failed", "list"))
		last := a.waitForState(id, attempt.Delivered, 100)[99]
		assert.Equal(t, attempt.Manual, last.Cause)
		assert.Equal(t, 3, last.Number)
	})
}

func TestAuditNamesAMessageAcknowledgedBehindTheEnginesBack(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, nil)
	a := serve(t, env{"AUDIT_INTERVAL": "1h"}) // the continuous audit would send them again first
	a.flood("acme", "a.b", "never owed", 10)
	id := a.createEndpoint("acme", receiver.URL, "")
	a.flood("acme", "a.b", "x", 2)
	a.waitForState(id, attempt.Delivered, 2)
	a.stop()
	a.services = []string{"api"}
	a.start().flood("acme", "a.b", "x", 3)
	assert.Equal(t, figures{5, 2, 3}, a.audit(id))

	consumer, err := a.nats().Consumer(t.Context(), "LEDGER", "live-"+id)
	require.NoError(t, err)
	for range 2 {
		stolen, err := consumer.Next()
		require.NoError(t, err)
		require.NoError(t, stolen.DoubleAck(t.Context()))
	}
	assert.EqualValues(t, 2, a.replay(id, "--only-missing", "--dry-run").Total, "the third is still to come")
	a.stop()
	a.services = nil
	a.start().waitForState(id, attempt.Delivered, 3)

	r := a.run("", "audit")
	assert.Equal(t, 1, r.code)
	assert.Contains(t, r.stdout, id+": unaccounted for: 13-14\n")
	printed[operations.Queued](a, "failed", "retry", "--endpoint", id, "--seq", "13")
	assert.EqualValues(t, 1, a.replay(id, "--only-missing").Delivered)
	assert.Equal(t, figures{5, 5}, a.audit(id))
	requireOnceEach(t, receiver, 5)
}

func TestAuditFollowsCreationAndSubscriptions(t *testing.T) {
	t.Parallel()
	a := serve(t, nil)
	both := func() {
		a.flood("acme", "a.b", "x", 1)
		a.flood("acme", "c.d", "x", 10)
		a.flood("other", "a.b", "x", 1)
	}
	both()
	id := a.createEndpoint("acme", testbed.NewReceiver(t, nil).URL, `,"events":["a.b"]`)
	both()
	a.patch("acme", id, `{"events":["c.*"]}`)
	both()
	a.waitForState(id, attempt.Delivered, 11)
	a.patch("acme", id, `{"active":false}`)
	both()
	assert.Equal(t, figures{21, 11, 10}, a.audit(id))
}

func TestAuditReportsWhatRetentionRemovedWhileItWasOwed(t *testing.T) {
	t.Parallel()
	a := serve(t, env{"RETRY_SCHEDULE": "1h"})
	id := a.createEndpoint("acme", testbed.NewReceiver(t, refusing("bad", http.StatusBadRequest)).URL, "")
	a.flood("acme", "a.b", "good", 2)
	a.flood("acme", "a.b", "bad", 1)
	a.waitForState(id, attempt.Delivered, 2)
	a.waitForState(id, attempt.Waiting, 1)
	a.patch("acme", id, `{"active":false}`)
	a.flood("acme", "a.b", "held", 3)
	get[operations.Page[operations.Event]](a, "/v1/events") // the index has seen them
	assert.Equal(t, figures{6, 2, 4}, a.audit(id))
	a.shortenRetention()
	a.waitForState(id, attempt.Expired, 4)
	assert.Equal(t, figures{6, 2, 0, 0, 4}, a.audit(id))
	assert.Equal(t, figures{6, 2, 0, 0, 4}, a.audit(id, "--since", "3h"))
	assert.Zero(t, a.audit(id, "--since", "now"))
	assert.Zero(t, a.audit(id, "--until", "1h"))
	assert.Contains(t, a.run("", "audit").stdout, "retention removed these while they were owed: 3-6")
	assert.Len(t, get[operations.Page[operations.Delivery]](a, "/v1/deliveries?outcome=expired").Data, 4)
}

func TestAuditIsRightWhileTrafficFlows(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, func(w http.ResponseWriter, r testbed.Request) {
		if rand.New(rand.NewPCG(r.Sequence(), uint64(r.Attempt()))).IntN(3) == 0 {
			w.WriteHeader(http.StatusBadRequest)
		}
	})
	a := serve(t, env{"WEBHOOK_URL": receiver.URL, "WEBHOOK_EVENTS": "*", "RETRY_SCHEDULE": "50ms,200ms"})
	traffic := startLoad(a)
	var last audit.Account
	for round := range 40 {
		// Each audit reads the whole log, which grows meanwhile. On a slow machine, later rounds would take minutes.
		if round >= 10 && last.Delivered > 3000 {
			break
		}
		traffic.waitForMore(t, 10)
		report := get[audit.Report](a, "/v1/audit")
		last = report.Endpoints[0]
		require.Empty(t, last.UnaccountedSequences)
		require.Equal(t, report.Range.To, last.Delivered+last.Waiting+last.Failed)
	}
	traffic.end()
	assert.Positive(t, last.Delivered)
}

func TestRetriesThatMoveDuringTheCountAreNotMissing(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, testbed.Status(http.StatusInternalServerError))
	a := serve(t, env{"WEBHOOK_URL": receiver.URL, "RETRY_SCHEDULE": strings.Repeat("300ms,", 15) + "1h"})
	a.flood("default", "a.b", "x", 200)
	for range 10 {
		require.Zero(t, a.replay("global", "--only-missing", "--dry-run").Total)
	}
}

func TestAuditRemembersWhatExpiredUnseenOnceTheSenderHasMovedOn(t *testing.T) {
	t.Parallel()
	for name, loseConsumer := range map[string]bool{"with its consumer": false, "with a new one": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a := serve(t, env{"NATS_URL": testbed.StartNATS(t).URL, "WEBHOOK_URL": testbed.NewReceiver(t, nil).URL})
			a.flood("default", "a.b", "first", 1)
			a.waitForState("global", attempt.Delivered, 1)
			a.stop()
			a.flood("default", "a.b", "unseen", 5)
			usual := a.shortenRetention()
			if loseConsumer {
				require.NoError(t, a.nats().DeleteConsumer(t.Context(), "LEDGER", "live-global"))
			}
			// With no sender running, the api notes that the retention was short.
			a.services = []string{"api"}
			require.Zero(t, a.start().run("", "damage").code)
			a.stop()
			_, err := a.nats().UpdateStream(t.Context(), usual)
			require.NoError(t, err)
			a.flood("default", "a.b", "last", 1)
			a.services = []string{"api", "global-webhook"}
			a.start().waitForState("global", attempt.Delivered, 2)
			a.waitUntilIdle("global")
			assert.Equal(t, figures{7, 2, 0, 0, 5}, a.audit("global"))
		})
	}
}
