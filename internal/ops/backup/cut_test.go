package backup_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/streams"
)

const readingRetries = "Reading " + streams.Retries

// A pendingDelivery is one delivery to the endpoint "ep". Its methods write what a sender would, in the same order.
type pendingDelivery struct {
	account
	retry *attempt.Retry
}

// failOnce publishes an event whose first attempt has failed.
func (a account) failOnce() *pendingDelivery {
	a.t.Helper()
	d := &pendingDelivery{account: a, retry: &attempt.Retry{Sequence: a.publish("ledger.acme.a.b", "{}", nil), Stored: 1, Tenant: "acme", Type: "a.b", Number: 1}}
	d.attempt(attempt.Waiting)
	return d
}

func (d *pendingDelivery) attempt(outcome attempt.State) {
	d.t.Helper()
	made := d.retry
	record := made.End("ep", outcome, "")
	record.Number = made.Number
	if outcome == attempt.Waiting {
		next := *made
		next.Number, next.Due, next.Queue = made.Number+1, time.Now().Add(time.Hour).UTC(), time.Hour
		d.store(&next)
		record.Next = next.Due
	}
	_, err := attempt.NewLog(d.js).Append(d.t.Context(), []*attempt.Record{record})
	require.NoError(d.t, err)
	d.remove(made)
}

// moveTo puts the retry in another queue, which leaves no record.
func (d *pendingDelivery) moveTo(queue time.Duration) {
	d.t.Helper()
	old, moved := d.retry, *d.retry
	moved.Queue = queue
	d.store(&moved)
	d.remove(old)
}

func (d *pendingDelivery) store(retry *attempt.Retry) {
	d.t.Helper()
	require.NoError(d.t, attempt.NewRetries(d.js).Add(d.t.Context(), "ep", []*attempt.Retry{retry}))
	d.retry = retry
}

func (d *pendingDelivery) remove(retry *attempt.Retry) {
	d.t.Helper()
	if retry.Place != 0 {
		require.NoError(d.t, attempt.NewRetries(d.js).Remove(d.t.Context(), retry))
	}
}

// retries describes each stored retry as "event 2, attempt 3".
func (a account) retries() (described []string) {
	a.t.Helper()
	for r, err := range attempt.NewRetries(a.js).All(a.t.Context(), "ep") {
		require.NoError(a.t, err)
		described = append(described, strings.TrimSpace(fmt.Sprintf("event %d, attempt %d %s", r.Sequence, r.Number, r.Cause)))
	}
	return described
}

func TestEachWaitingDeliveryHasOneRetryHoweverItMovesDuringTheBackup(t *testing.T) {
	t.Parallel()
	source := newInstallation(t)
	deliveredAfterItWasRead, unchanged, failedAgain, delivered, moved := source.failOnce(), source.failOnce(), source.failOnce(), source.failOnce(), source.failOnce()
	target := restored(t, source.backUp(during(t, readingRetries, func() {
		deliveredAfterItWasRead.attempt(attempt.Delivered)
		failedAgain.attempt(attempt.Waiting)
		delivered.attempt(attempt.Delivered)
		moved.moveTo(attempt.NowQueue)
		source.failOnce()
	})))
	assert.ElementsMatch(t, []string{"event 2, attempt 2", "event 3, attempt 3", "event 5, attempt 2", "event 6, attempt 2"}, target.retries())
	kept := target.messages(streams.Retries)[0]
	assert.Equal(t, unchanged.retry.Place, kept.Sequence)
	assert.Equal(t, source.messages(streams.Retries)[0], kept)
}

func TestARetryThatKeepsAheadOfTheBackupIsMadeFromItsRecord(t *testing.T) {
	t.Parallel()
	source := newInstallation(t)
	d := source.failOnce()
	// Each retry is replaced as soon as it has been read, so the last one is never seen.
	target := restored(t, source.backUp(func(step string, _, _ uint64) {
		if step == readingRetries {
			d.attempt(attempt.Waiting)
		}
	}))
	require.Greater(t, d.retry.Number, 2)
	require.Equal(t, source.retries(), target.retries())
	for r, err := range attempt.NewRetries(target.js).All(t.Context(), "ep") {
		require.NoError(t, err)
		assert.Equal(t, d.retry.Event(), r.Event())
		assert.True(t, d.retry.Due.Equal(r.Due), "it is due at %s, and was due at %s", r.Due, d.retry.Due)
	}
}

func TestARetryThatWasAskedForAfterADeliveryFailedIsKeptWhateverItsNumber(t *testing.T) {
	t.Parallel()
	source := newInstallation(t)
	d := source.failOnce()
	d.attempt(attempt.Failed)
	d.store(&attempt.Retry{Sequence: 1, Stored: 1, Number: 7, Cause: attempt.Manual})
	d.attempt(attempt.Failed)
	d.store(&attempt.Retry{Sequence: 1, Stored: 1, Number: 2, Cause: attempt.Manual})
	assert.Equal(t, []string{"event 1, attempt 2 manual"}, restored(t, source.backUp(noProgress)).retries())
}

func TestARecordThatIsRewrittenWhileItsBucketIsReadIsNotMissed(t *testing.T) {
	t.Parallel()
	for _, bucket := range []string{streams.Endpoints, streams.Positions, streams.Keys} {
		t.Run(bucket, func(t *testing.T) {
			t.Parallel()
			source := newInstallation(t)
			for _, key := range []string{"a", "b", "c"} {
				source.put(bucket, key, "former")
			}
			// The writes go on for ten reads, and each hides b and c behind the end that the backup has noted.
			writes := 0
			result := source.backUp(func(step string, _, _ uint64) {
				if step == "Reading KV_"+bucket && writes < 10 {
					writes++
					source.put(bucket, "c", "current")
					source.put(bucket, "b", "current")
				}
			})
			assert.Empty(t, result.Losses)
			assert.Equal(t, map[string]string{"a": "former", "b": "current", "c": "current"}, restored(t, result).values(bucket))
		})
	}
}

func TestEventsComeWithTheEndpointsAndBalancesOfTheirTime(t *testing.T) {
	t.Parallel()
	source := newInstallation(t)
	commit := func(figure string) {
		source.publish(streams.BalanceSubject("0.balance.a"), figure, nil)
		source.publish(streams.BalanceSubject("head"), figure, nil)
	}
	source.failOnce()
	source.put(streams.Endpoints, "ep", "former")
	commit("former")
	// The endpoints and the balances have been read once by then.
	target := restored(t, source.backUp(during(t, readingRetries, func() {
		source.put(streams.Endpoints, "ep", "current")
		source.put(streams.Monitors, "mon", "current")
		commit("current")
		source.publish("ledger.acme.balance.monitor", "an alert of the last commit", nil)
	})))
	require.Len(t, target.messages(streams.Log), 2)
	for _, name := range []string{"KV_" + streams.Endpoints, "KV_" + streams.Monitors, streams.Balances} {
		assert.Equal(t, source.messages(name), target.messages(name), name)
	}
}

func TestNothingRefersToAnEventBeyondTheBackupsLog(t *testing.T) {
	t.Parallel()
	source := newInstallation(t)
	source.failOnce()
	target := restored(t, source.backUp(during(t, "Reading "+streams.Log, func() {
		source.failOnce()
		source.put(streams.Positions, "ep", "beyond the end")
	})))
	assert.Len(t, target.messages(streams.Log), 1)
	assert.Len(t, target.messages(streams.Attempts), 1)
	assert.Equal(t, []string{"event 1, attempt 2"}, target.retries())
	assert.Empty(t, target.values(streams.Positions))
}
