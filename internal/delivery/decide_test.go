package delivery

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/delivery/outbound"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	_ "github.com/ledgerhook/ledgerhook/internal/tools/testbed" // seeds rapid
)

func TestADeliveryWaitsAsItsScheduleSaysAndFailsOnlyAtItsEnd(t *testing.T) {
	t.Parallel()
	schedule := endpoint.Schedule{5 * time.Second, 5 * time.Minute, 24 * time.Hour}
	rapid.Check(t, func(t *rapid.T) {
		number := rapid.IntRange(1, 5).Draw(t, "number")
		response := outbound.Response{
			Status:     rapid.SampledFrom([]int{0, 200, 204, 299, 301, 400, 410, 429, 500}).Draw(t, "status"),
			RetryAfter: rapid.SampledFrom([]time.Duration{0, time.Second, time.Minute, outbound.MaxRetryAfter}).Draw(t, "after"),
		}
		switch v := decide(response, plan{number: number, schedule: schedule}); {
		case response.Status >= 200 && response.Status <= 299:
			require.Equal(t, attempt.Delivered, v.state)
		case number > 3:
			require.Equal(t, attempt.Failed, v.state)
		default:
			step := schedule[number-1]
			require.Equal(t, attempt.Waiting, v.state)
			require.GreaterOrEqual(t, v.wait, max(step*9/10, response.RetryAfter))
			require.LessOrEqual(t, v.wait, max(step*11/10, response.RetryAfter))
			require.InEpsilon(t, v.queue, v.wait, 0.5, "waits in one queue are alike")
		}
	})
}
