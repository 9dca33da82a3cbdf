package forecast_test

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/ops/forecast"
)

const (
	day   = 24 * time.Hour
	seeds = 40
)

// A world is a log that is simulated a minute at a time. It shares no arithmetic with the package.
type world struct {
	// total[m] is how many events were stored in the first m minutes.
	total []float64
}

func newWorld() *world { return &world{total: []float64{0}} }

func (w *world) minute() int { return len(w.total) - 1 }

func (w *world) mark(minute int) forecast.Mark {
	return forecast.Mark{Time: time.Unix(1e9, 0).Add(time.Duration(minute) * time.Minute), Count: uint64(w.total[minute])}
}

func (w *world) run(span time.Duration, perSecond float64) {
	for range span / time.Minute {
		w.total = append(w.total, w.total[w.minute()]+60*perSecond)
	}
}

// kept returns how many events are younger than keep.
func (w *world) kept(keep time.Duration) float64 {
	return w.total[w.minute()] - w.total[max(w.minute()-int(keep/time.Minute), 0)]
}

// history is what a new process reads from a log with that retention.
func (w *world) history(retention time.Duration) forecast.History {
	life := min(w.minute(), int(retention/time.Minute))
	h := forecast.History{w.mark(w.minute() - life)}
	for _, age := range forecast.Ages(time.Duration(life) * time.Minute) {
		minute := w.minute() - int(age/time.Minute)
		mark, part := w.mark(minute), age%time.Minute
		mark.Time = mark.Time.Add(-part)
		mark.Count -= uint64((w.total[minute] - w.total[minute-1]) * part.Minutes())
		h = h.With(mark, retention)
	}
	return h.With(w.mark(w.minute()), retention)
}

func eachSeed(t *testing.T, test func(seed uint64, r *rand.Rand)) {
	t.Helper()
	for seed := range uint64(seeds) {
		test(seed, rand.New(rand.NewPCG(seed, 1)))
	}
}

func between(r *rand.Rand, low, high time.Duration) time.Duration {
	return (low + time.Duration(r.Int64N(int64(high-low)))).Truncate(time.Minute)
}

func TestASharedStoreFillsWhenTheSimulatedOneDoes(t *testing.T) {
	var filled, levelled int
	eachSeed(t, func(seed uint64, r *rand.Rand) {
		w, retention, rate := newWorld(), between(r, 3*day, 30*day), 1+1000*r.Float64()
		w.run(between(r, time.Hour, 40*day), rate*(0.1+2*r.Float64()))
		w.run(between(r, 2*day, 5*day), rate)
		keeps := []time.Duration{retention, between(r, day, retention), 10 * time.Minute}
		perEvent := []float64{100 + 900*r.Float64(), 300 * r.Float64(), 128}
		const other = 1e9
		size := func() float64 {
			bytes := other
			for i, keep := range keeps {
				bytes += perEvent[i] * w.kept(keep)
			}
			return bytes
		}
		h, store := w.history(retention), forecast.Store{Used: size(), Limit: size() * (1.05 + r.Float64())}
		for i, keep := range keeps {
			store.Flows = append(store.Flows, h.Flow(perEvent[i]*w.kept(keep), retention, keep))
		}
		got := store.Forecast()

		// The marks are coarse, so the forecast may be off by what 4% of the limit makes.
		early, late, peak := forecast.Never, forecast.Never, size()
		for passed := time.Duration(0); passed <= retention; passed += 10 * time.Minute {
			peak = max(peak, size())
			if size() >= 0.96*store.Limit {
				early = min(early, passed-10*time.Minute)
			}
			if size() >= 1.04*store.Limit {
				late = min(late, passed)
			}
			w.run(10*time.Minute, rate)
		}
		require.True(t, early <= got.Left && got.Left <= late, "seed %d: %s is not from %s to %s", seed, got.Left, early, late)
		require.InEpsilon(t, peak, got.Peak, 0.04, "seed %d", seed)
		if got.Left == forecast.Never {
			levelled++
		} else {
			filled++
		}
	})
	assert.Greater(t, min(filled, levelled), seeds/6, "both outcomes are tried")
}

// follow runs the world, and adds a mark each minute as a running process does.
func follow(w *world, h forecast.History, span time.Duration, perSecond float64, each func(forecast.History)) forecast.History {
	for range span / time.Minute {
		w.run(time.Minute, perSecond)
		h = h.With(w.mark(w.minute()), 30*day)
		each(h)
	}
	return h
}

func TestATenfoldRiseShowsWithinAQuarterOfAnHourAndStays(t *testing.T) {
	eachSeed(t, func(seed uint64, r *rand.Rand) {
		w, rate := newWorld(), 1+100*r.Float64()
		w.run(between(r, time.Hour, time.Duration(1+seed%2*40)*day), rate)
		h := follow(w, w.history(30*day), 15*time.Minute, 10*rate, func(forecast.History) {})
		require.InEpsilon(t, 10*rate, w.history(30*day).Rate(), 0.01, "seed %d, after a restart", seed)
		follow(w, h, time.Duration(1+seed%10/9*50)*time.Hour, 10*rate, func(h forecast.History) {
			require.InEpsilon(t, 10*rate, h.Rate(), 0.1, "seed %d", seed)
		})
	})
}

func TestABurstNeverChangesTheRate(t *testing.T) {
	eachSeed(t, func(seed uint64, r *rand.Rand) {
		w, rate := newWorld(), 1+100*r.Float64()
		w.run(between(r, time.Hour, time.Duration(1+seed%2*40)*day), rate)
		unchanged := func(h forecast.History) {
			require.InEpsilon(t, rate, h.Rate(), 0.02, "seed %d", seed)
			if w.minute()%7 == 0 {
				require.InEpsilon(t, rate, w.history(30*day).Rate(), 0.02, "seed %d, after a restart", seed)
			}
		}
		h := follow(w, w.history(30*day), between(r, time.Minute, forecast.Burst), rate*(10+1000*r.Float64()), unchanged)
		follow(w, h, time.Duration(1+seed%10/9*50)*time.Hour, rate, unchanged)
	})
}

func TestADailyPatternCountsAsItsAverage(t *testing.T) {
	patterns := map[string]func(hour int) float64{
		"office hours":    func(hour int) float64 { return 100 + 90*math.Sin(float64(hour)/24*2*math.Pi) },
		"a nightly batch": func(hour int) float64 { return map[int]float64{2: 2400}[hour] },
	}
	for name, rateAt := range patterns {
		w := newWorld()
		for hour := range 5 * 24 {
			w.run(time.Hour, rateAt(hour%24))
			if hour > 3*24 {
				assert.InEpsilon(t, 100, w.history(30*day).Rate(), 0.1, "%s, hour %d", name, hour)
			}
		}
	}
}

func TestAHistoryStaysSmallAndSurvivesAClockOrALogThatGoesBack(t *testing.T) {
	w := newWorld()
	var h forecast.History
	for range 60 * 24 * 2 {
		w.run(30*time.Minute, 10)
		h = h.With(w.mark(w.minute()), 30*day)
	}
	assert.Less(t, len(h), 400)
	assert.LessOrEqual(t, len(forecast.Ages(forecast.Never)), 28)
	assert.InEpsilon(t, 10, h.With(w.mark(w.minute()-500), 30*day).Rate(), 0.01)
	assert.Zero(t, h.With(forecast.Mark{Time: w.mark(w.minute()).Time.Add(time.Minute)}, 30*day).Rate())
}

func TestAnEmptyOrFullStoreAndDataThatNeverExpires(t *testing.T) {
	idle := forecast.History{}.Flow(50, day, day)
	assert.Equal(t, forecast.Forecast{Left: forecast.Never, Peak: 50}, forecast.Store{Used: 50, Limit: 100, Flows: []forecast.Flow{idle, {}}}.Forecast())
	assert.Zero(t, forecast.Store{Used: 100, Limit: 100}.Forecast().Left)
	endless := forecast.Store{Used: 30, Limit: 300, Flows: []forecast.Flow{forecast.Even(10, 10*day, 0).Times(3)}}
	assert.InDelta(t, 90*day, endless.Forecast().Left, float64(time.Minute))
}

func TestGrowthThatEventsDoNotExplainIsCounted(t *testing.T) {
	w := newWorld()
	w.run(40*day, 10)
	const rate = 10 * 100
	bytes := rate * (30 * day).Seconds()
	flow := w.history(30*day).Flow(bytes, 30*day, 30*day)
	left := func(growth float64) time.Duration {
		return forecast.Store{Used: bytes, Limit: 2 * bytes, Flows: []forecast.Flow{flow.Growing(growth)}}.Forecast().Left
	}
	assert.Equal(t, forecast.Never, left(rate/2))
	assert.InEpsilon(t, 3*day, left(10*rate), 0.01)
}

func TestATrendSeesALeakButNoStepBurstOrSawtooth(t *testing.T) {
	eachSeed(t, func(seed uint64, r *rand.Rand) {
		leak, at := 1+1000*r.Float64(), 3600*r.Float64()
		leaking, steady := forecast.Trend{Window: forecast.Burst}, forecast.Trend{Window: forecast.Burst}
		for s := 0; s < 7200; s += 30 {
			now, sawtooth := time.Unix(1e9+int64(s), 0), float64(s%150)*1e6
			require.Zero(t, steady.Add(now, sawtooth+1e9*min(max(float64(s)-at, 0), 120)), "seed %d", seed)
			if growth := leaking.Add(now, sawtooth+leak*float64(s)); s >= 1200 {
				require.InEpsilon(t, leak, growth, 0.01, "seed %d", seed)
			}
		}
	})
}
