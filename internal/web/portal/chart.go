package portal

import (
	"fmt"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/ops/index"
)

// A chart is an endpoint's activity as bars. Heights are percentages of the tallest.
type chart struct {
	Bars              []bar
	Successes, Errors int
	// Most is the number of attempts in the busiest period, and Slowest is the highest mean duration of any
	// period.
	Most          int
	Slowest, Mean time.Duration
	From          time.Time
}

type bar struct {
	index.Activity
	// Good, All and Slow are the heights for the successes, for all attempts and for the mean duration. The errors
	// are stacked on the successes, so they fill the space between Good and All.
	Good, All, Slow float64
	Mean            time.Duration
}

func newChart(periods []index.Activity) chart {
	c := chart{From: periods[0].Start}
	var busy time.Duration
	for _, period := range periods {
		b, attempts := bar{Activity: period}, period.Successes+period.Errors
		b.Mean = period.Busy / time.Duration(max(attempts, 1))
		c.Bars, c.Most, c.Slowest = append(c.Bars, b), max(c.Most, attempts), max(c.Slowest, b.Mean)
		c.Successes, c.Errors, busy = c.Successes+period.Successes, c.Errors+period.Errors, busy+period.Busy
	}
	c.Mean = busy / time.Duration(max(c.Attempts(), 1))
	for i := range c.Bars {
		b := &c.Bars[i]
		b.All, b.Slow = height(float64(b.Successes+b.Errors), float64(c.Most)), height(float64(b.Mean), float64(c.Slowest))
		if b.Successes > 0 {
			b.Good = b.All * float64(b.Successes) / float64(b.Successes+b.Errors)
		}
		if b.Errors > 0 {
			b.Good = max(min(b.Good, b.All-minHeight), 0)
		}
	}
	return c
}

// minHeight is the smallest height of a bar that is not empty, so that one error among thousands of successes is
// still visible.
const minHeight = 3

func height(value, most float64) float64 {
	if value == 0 {
		return 0
	}
	return max(100*value/most, minHeight)
}

// Attempts returns the number of attempts in all periods.
func (c chart) Attempts() int { return c.Successes + c.Errors }

// Rate is the share of attempts that succeeded. It rounds down, so 100% means all.
func (c chart) Rate() string {
	switch {
	case c.Attempts() == 0:
		return "–"
	case c.Errors == 0:
		return "100%"
	default:
		permille := c.Successes * 1000 / c.Attempts()
		return fmt.Sprintf("%d.%d%%", permille/10, permille%10)
	}
}
