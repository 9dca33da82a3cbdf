package delivery

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func TestHoweverTenantsHangThePoolsHoldAndANewcomerCanSend(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		const memory = 400 << 20
		c := newCapacity(&Config{MaxInFlight: 2048, TenantBudget: leastBudget}, memory, 4096)
		tenants, each := rapid.IntRange(1, 30).Draw(t, "tenants"), rapid.IntRange(1, 25).Draw(t, "endpoints of each")
		request := requestBytes(rapid.IntRange(64<<10, largestEvent).Draw(t, "event size"))
		var hanging []*shares
		for n := range tenants * each {
			hanging = append(hanging, c.newShares(fmt.Sprint("t", n%tenants)))
		}
		for took := true; took; {
			took = false
			for _, s := range hanging {
				tookBytes, tookRequest := s.sending.take(request), s.requests.take(1)
				took = took || tookBytes || tookRequest
			}
		}
		require.LessOrEqual(t, c.sending.used.Load(), int64(memory/4))
		require.LessOrEqual(t, c.requests.used.Load(), int64(2048))
		if tenants == 1 {
			require.LessOrEqual(t, c.sending.used.Load(), c.sending.size*2/3+request)
		}
		newcomer := c.newShares("quiet")
		require.True(t, newcomer.sending.take(requestBytes(4<<10)) && newcomer.requests.take(1))
	})
}
