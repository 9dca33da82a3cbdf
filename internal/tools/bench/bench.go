// Package bench measures the real binary against two baselines from the same run:
// signed POSTs with no queue, and a bare loop around JetStream.
package bench

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/ledgerhook/ledgerhook/internal/tools/scratchdb"
)

// Soak is the name of the long-running case. It runs only if Config.Cases names it, and only once whatever
// Config.Runs is.
const Soak = "soak"

// Config chooses what to measure.
type Config struct {
	// Program is the path of the binary.
	Program string
	// Cases are names from Names. None means all but Soak, Cost and Scale.
	Cases []string
	Runs  int
	// Events is the number of events in one run. Cases that are slow by nature use a fraction of it, and "memory"
	// uses a multiple.
	Events int
	// Report is called with each case's result as soon as it is ready.
	Report func(Result)
	// LeftOut is called for a case that cannot run on this machine. If Cases names that case, Run fails instead.
	LeftOut func(name string, reason error)
}

// A Result is the outcome of one case. Of the case's runs, it is the one with the median ratio.
type Result struct {
	Case string `json:"case"`
	// Ratio is Measured divided by Baseline, which are both in Unit.
	Ratio    float64 `json:"ratio"`
	Measured float64 `json:"measured"`
	Baseline float64 `json:"baseline"`
	Unit     string  `json:"unit"`
	Against  string  `json:"against"`
	Note     string  `json:"note,omitzero"`

	// second is an optional second figure, whose median over the runs is taken separately. If it is set, Note is
	// the format string with which Run prints that median.
	second *float64
}

// Names lists the cases.
func Names() (names []string) {
	for _, c := range cases() {
		names = append(names, c.name)
	}
	return names
}

// Run measures the cases that config selects. It fails if an event does not arrive, or arrives with a wrong
// signature.
func Run(ctx context.Context, config Config) error {
	for _, c := range cases() {
		runs, unasked := config.Runs, len(config.Cases) == 0
		if c.name == Soak || c.name == Cost || c.name == Scale {
			runs, unasked = 1, false
		}
		if !unasked && !slices.Contains(config.Cases, c.name) {
			continue
		}
		if _, err := scratchdb.Programs(); err != nil && c.name == BlnkDatabase && unasked {
			config.LeftOut(c.name, err)
			continue
		}
		var results []Result
		for range runs {
			result, err := runOnce(ctx, config, c.measure)
			if err != nil {
				return fmt.Errorf("%s: %w", c.name, err)
			}
			result.Case, result.Ratio = c.name, result.Measured/result.Baseline
			results = append(results, result)
		}
		result := median(results, func(r Result) float64 { return r.Ratio })
		if result.second != nil {
			result.Note = fmt.Sprintf(result.Note, *median(results, func(r Result) float64 { return *r.second }).second)
		}
		config.Report(result)
	}
	return nil
}

func median[T any](items []T, figure func(T) float64) T {
	sorted := slices.SortedFunc(slices.Values(items), func(a, b T) int { return cmp.Compare(figure(a), figure(b)) })
	return sorted[(len(sorted)-1)/2]
}

// A trial is one run of a case. The first error cancels the trial's context, which makes every later step end
// early.
type trial struct {
	ctx      context.Context //nolint:containedctx // see above
	fail     context.CancelCauseFunc
	config   Config
	receiver *receiver
	cleanups []func()
}

func runOnce(ctx context.Context, config Config, measure func(*trial) Result) (Result, error) {
	t := &trial{config: config}
	t.ctx, t.fail = context.WithCancelCause(ctx)
	defer t.fail(nil)
	defer t.cleanUp()
	var err error
	if t.receiver, err = newReceiver(t); err != nil {
		return Result{}, err
	}
	defer t.receiver.server.Close()
	result := measure(t)
	t.cleanUp()
	return result, context.Cause(t.ctx)
}

// check fails the trial if err is not nil, and reports whether the trial is still running.
func (t *trial) check(err error) bool {
	if err != nil {
		t.fail(err)
	}
	return t.ctx.Err() == nil
}

func (t *trial) later(cleanup func()) { t.cleanups = append(t.cleanups, cleanup) }

// cleanUp stops everything that the trial has started, in reverse order, so that it does not slow down the next
// measurement.
func (t *trial) cleanUp() {
	for _, cleanup := range slices.Backward(t.cleanups) {
		cleanup()
	}
	t.cleanups = nil
}
