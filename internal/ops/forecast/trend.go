package forecast

import (
	"math"
	"slices"
	"time"
)

// A Trend compares trendWindows windows, and keeps at most windowSamples samples of each.
const trendWindows, windowSamples = 4, 20

// A Trend measures the lasting growth of a size that is read again and again.
type Trend struct {
	// Window is the longest spell of growth that is ignored.
	Window  time.Duration
	samples []sample
}

type sample struct {
	time  time.Time
	bytes float64
}

// Add notes a size, and returns its growth in bytes a second. That is the least by which the lowest size has risen
// from one window to the next, so a step, a burst and the sawtooth of a garbage collector all count as no growth.
// It is 0 until the samples cover four windows.
func (t *Trend) Add(now time.Time, bytes float64) float64 {
	t.samples = slices.DeleteFunc(t.samples, func(s sample) bool {
		return s.time.After(now) || now.Sub(s.time) >= trendWindows*t.Window
	})
	if len(t.samples) == 0 || now.Sub(t.samples[len(t.samples)-1].time) >= t.Window/windowSamples {
		t.samples = append(t.samples, sample{time: now, bytes: bytes})
	}
	var lowest [trendWindows]sample
	for _, s := range t.samples {
		if low := &lowest[now.Sub(s.time)/t.Window]; low.time.IsZero() || s.bytes < low.bytes {
			*low = s
		}
	}
	growth := math.Inf(1)
	for i := range trendWindows - 1 {
		newer, older := lowest[i], lowest[i+1]
		if newer.time.IsZero() || older.time.IsZero() {
			return 0
		}
		growth = min(growth, (newer.bytes-older.bytes)/max(newer.time.Sub(older.time), t.Window).Seconds())
	}
	return max(growth, 0)
}
