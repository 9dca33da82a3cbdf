package delivery

import (
	"slices"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
)

func taskOf(tenant string, sequence uint64) *task {
	return &task{retry: &attempt.Retry{Tenant: tenant, Type: "a.b", Sequence: sequence}}
}

// awaitProbe waits until the breaker lets one of the tenants' topics be probed, and returns that tenant.
func awaitProbe(b *breaker, tenants ...string) string {
	var waiting []topic
	for _, tenant := range tenants {
		waiting = append(waiting, taskOf(tenant, 0).topic())
	}
	for {
		granted, again := b.claimProbe(slices.Values(waiting), true)
		if granted != nil {
			return granted.topic.tenant
		}
		time.Sleep(time.Until(again))
	}
}

func TestAfterAnOutageOfAnyLengthTheNextProbeIsSecondsAway(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		b := newBreaker()
		for range 20 {
			assert.Equal(t, unchanged, b.fail(taskOf("acme", 1), 0), "one event cannot put an endpoint down")
		}
		for sequence := range uint64(downAfter - 1) {
			assert.Equal(t, sequence == downAfter-2, b.fail(taskOf("acme", sequence+2), 0) == wentDown)
		}
		began, probes := time.Now(), 0
		for last := began; time.Since(began) < 24*time.Hour; last = time.Now() {
			awaitProbe(b, "acme")
			require.LessOrEqual(t, time.Since(last), maxProbeGap+probeCourtesy)
			require.False(t, b.allows(taskOf("other", 9)))
			probes++
		}
		assert.InEpsilon(t, int(24*time.Hour/maxProbeGap), probes, 0.01)

		changes := b.changes()
		assert.Equal(t, cameUp, b.succeed(taskOf("acme", 9)))
		assert.True(t, isClosed(changes) && b.allows(taskOf("acme", 10)), "full speed returns with the first response")
	})
}

func TestATopicThatHasNotFailedIsProbedFirstAndOnlyOnceAheadOfTime(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		b := newBreaker()
		for sequence := range uint64(downAfter) {
			b.fail(taskOf("noisy", sequence), 429)
		}
		for range 10 {
			awaitProbe(b, "noisy")
		}
		began := time.Now()
		require.Equal(t, "quiet", awaitProbe(b, "noisy", "quiet"))
		assert.Less(t, time.Since(began), 2*firstProbeGap)
		awaitProbe(b, "noisy", "quiet")
		assert.Greater(t, time.Since(began), maxProbeGap)

		assert.Equal(t, cameUpInPart, b.succeed(taskOf("quiet", 20)))
		for sequence := range uint64(100) {
			require.Equal(t, unchanged, b.fail(taskOf("noisy", sequence), 429))
		}
		assert.True(t, b.allows(taskOf("quiet", 21)))
		assert.False(t, b.allows(taskOf("noisy", 22)))
	})
}

func TestARefusedTenantWithManyTypesDoesNotTakeEveryProbe(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		b := newBreaker()
		for sequence := range uint64(downAfter) {
			b.fail(taskOf("noisy", sequence), 429)
		}
		awaitProbe(b, "noisy")
		var waiting []topic
		for n := range 500 {
			waiting = append(waiting, topic{tenant: "noisy", eventType: strconv.Itoa(n)})
		}
		time.Sleep(time.Second)
		granted, _ := b.claimProbe(slices.Values(append(waiting, topic{tenant: "quiet"})), true)
		require.NotNil(t, granted)
		assert.Equal(t, "quiet", granted.topic.tenant)
	})
}
