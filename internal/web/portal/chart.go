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
	// Most is the attempts of the busiest period, and Slowest the highest mean duration.
	Most          int
	Slowest, Mean time.Duration
	From          time.Time
}

type bar struct {
	index.Activity
	// The errors are stacked on the successes.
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

// minHeight keeps one error among thousands of successes in sight.
const minHeight = 3

func height(value, most float64) float64 {
	if value == 0 {
		return 0
	}
	return max(100*value/most, minHeight)
}

// Attempts is how many were made.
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
