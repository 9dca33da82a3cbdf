package budget

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestAKeyPublishesAtItsRatesWhateverItsBatches(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ events, bytes, perMinute int }{
		{events: 1, bytes: 1, perMinute: 6000}, {events: 1000, bytes: 1, perMinute: 6}, {events: 1, bytes: 5000, perMinute: 12},
	} {
		synctest.Test(t, func(t *testing.T) {
			p, passed := NewPublishing(100, 1000), 0
			for end := time.Now().Add(time.Minute); time.Now().Before(end); passed++ {
				if over, ok := errors.AsType[*ExceededError](p.Take("acme", "key_a", c.events, c.bytes)); ok {
					require.NoError(t, p.Take("acme", "key_b", 0, 0), "another key has its own rates")
					time.Sleep(over.RetryAfter)
					require.NoError(t, p.Take("acme", "key_a", c.events, c.bytes), "the wait was long enough")
				}
			}
			assert.InDelta(t, c.perMinute*(60+publishBurstSeconds)/60, passed, 2)
		})
	}
}
