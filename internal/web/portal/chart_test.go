package portal

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"pgregory.net/rapid"

	"github.com/ledgerhook/ledgerhook/internal/ops/index"
	_ "github.com/ledgerhook/ledgerhook/internal/tools/testbed" // seeds the properties
)

func TestAChartFitsItsBoxAndHidesNoError(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		c := newChart(rapid.SliceOfN(rapid.Custom(func(t *rapid.T) index.Activity {
			a := index.Activity{Successes: rapid.IntRange(0, 1e7).Draw(t, "successes"), Errors: rapid.IntRange(0, 3).Draw(t, "errors")}
			a.Busy = time.Duration((a.Successes + a.Errors) * rapid.IntRange(0, 1e9).Draw(t, "mean"))
			return a
		}), 1, 24).Draw(t, "periods"))
		for _, b := range c.Bars {
			assert.True(t, 0 <= b.Good && b.Good <= b.All+1e-9 && b.All <= 100 && 0 <= b.Slow && b.Slow <= 100+1e-9, "%+v", b)
			assert.Equal(t, b.Errors > 0, b.All-b.Good > minHeight-1e-9)
		}
		assert.Equal(t, c.Successes > 0 && c.Errors == 0, c.Rate() == "100%" || c.Rate() == "100.0%")
	})
}
