package e2e

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/ops/capacity"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

func TestARestartedProcessSaysAtOnceWhenTheLogWillBeFull(t *testing.T) {
	t.Parallel()
	a := serve(t, env{"MAX_BYTES": "4MiB", "BALANCE_VOLUME_SIZE": "1GiB"})
	a.flood("default", "payout.new", "any", 500)
	a.stop()
	a.start()

	stores := map[string]capacity.StoreOutlook{}
	testbed.Eventually(t, "a forecast", func() bool {
		for _, s := range a.status().Capacity.Stores {
			stores[s.Name] = s
		}
		return stores["balances"].Limit == 1<<30
	})
	require.Equal(t, capacity.Filling, stores["log"].State)
	assert.Less(t, *stores["log"].DaysLeft, 1.0)
	for _, name := range []string{"server", "disk", "memory"} {
		assert.Positive(t, stores[name].Limit, name)
	}
	status := a.run("", "status")
	assert.Zero(t, status.code, "a forecast is not a failure")
	assert.Regexp(t, `log +[\d.]+ KiB +4.0 MiB +[\d.]+ (min|hours) +LEDGERHOOK_MAX_BYTES`, status.stderr)
	assert.Contains(t, status.stderr, `Warning: "log" will be full in`)
	assert.Less(t, a.metric(`ledgerhook_days_until_full{store="log"}`), 1.0)
	assert.Contains(t, a.stderr.String(), `"store":"log","days_left":0.`)
}
