package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/streams"
)

// payMany publishes the same n transactions at every call, each of which adds 1, under new event ids.
func (a *app) payMany(account string, n int) {
	a.t.Helper()
	a.serial++
	events := make([]event.Event, n)
	for i := range events {
		events[i] = event.Event{Source: "test", ID: fmt.Sprint(a.serial, "-", i), Type: "transaction.applied", Data: []byte(payment(fmt.Sprint("many_", i), account, 1))}
	}
	_, err := a.publisher("").PublishBatch(a.t.Context(), events)
	require.NoError(a.t, err)
	a.waitUntilFolded()
}

func TestALostPackOfTransactionsIsRepairedOrReported(t *testing.T) {
	t.Parallel()
	for _, outcome := range []string{"repaired", "lost"} {
		t.Run(outcome, func(t *testing.T) {
			t.Parallel()
			a := serve(t, nil)
			a.emit("other.thing", `{"name":"TARGET"}`)
			a.open("b", 0)
			a.payMany("b", 600)
			require.NoError(t, store.NewStream(a.nats(), streams.Balances).Purge(t.Context(), streams.BalanceSubject("0.pack.0")))
			a.stop()
			if outcome == "lost" {
				a.spoil(streams.Log, "TARGET", blank) // so the balances cannot be rebuilt
			}
			a.start()
			a.pay("b", 5)
			assert.Equal(t, "605", a.balance("b"))
			testbed.Eventually(t, "the incident", func() bool { return slices.Contains(a.outcomes(), streams.Balances+" "+outcome) })
			if outcome == "repaired" {
				a.payMany("b", 600)
				assert.Equal(t, "605", a.balance("b"))
			}
		})
	}
}

func TestAFolderOfFormat1IsMigratedByItselfAndClosedToEarlierReleases(t *testing.T) {
	t.Parallel()
	a := fixtureApp(t, testbed.NewReceiver(t, nil))
	a.key = unpackFixture(t, 1, a.env["DATA_DIR"]).APIKey
	balances := store.NewStream(a.start().nats(), streams.Balances)
	testbed.Eventually(t, "the stream's format to be raised", func() bool {
		info, err := balances.Info(t.Context())
		return err == nil && info.Config.Metadata["ledgerhook.format"] == "2"
	})
	subjects, err := balances.Subjects(t.Context(), ">")
	require.NoError(t, err)
	for subject := range subjects {
		assert.Regexp(t, `\.(head|outbox|balance|tail)\b`, subject)
	}
	format, err := os.ReadFile(filepath.Join(a.env["DATA_DIR"], "format"))
	require.NoError(t, err)
	assert.Equal(t, "2\n", string(format))
}
