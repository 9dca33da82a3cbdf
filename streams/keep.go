package streams

import (
	"context"
	"slices"

	"github.com/nats-io/nats.go/jetstream"
)

// NewPlanKeepingData is like NewPlan, but leaves the retention, the number of replicas and the size as they are
// wherever lowering them would remove stored messages. It also returns the differences that it has left out, each of
// which has a Loss. Check can still fail for the plan, if a stream is unsafe as it is and cannot be fixed without a loss.
func NewPlanKeepingData(ctx context.Context, js jetstream.JetStream, settings Settings) (plan Plan, leftOut []Change, err error) {
	wanted, err := NewPlan(ctx, js, settings)
	if err != nil {
		return nil, nil, err
	}
	for _, change := range wanted {
		losses := slices.DeleteFunc(slices.Clone(change.Differences), func(d Difference) bool { return d.Loss == "" || d.unsafe })
		if len(losses) > 0 {
			leftOut = append(leftOut, Change{Stream: change.Stream, Differences: losses})
		}
	}
	if len(leftOut) == 0 {
		return wanted, nil, nil
	}
	plan, err = NewPlan(ctx, js, wanted.settingsWithoutLoss(settings))
	if err != nil {
		return nil, nil, err
	}
	for i := range plan {
		plan[i].undoLosses()
	}
	return plan, leftOut, nil
}

// settingsWithoutLoss puts the log's current value in place of each lowered setting that would remove data. A setting
// is held back for all streams together, even for those that are empty or new. Otherwise attempt records could expire
// before their events do, and the audit would take delivered events for missed ones.
func (p Plan) settingsWithoutLoss(settings Settings) Settings {
	current := p.log().existing.Config
	anyLoses := func(setting string) bool {
		return slices.ContainsFunc(p, func(c Change) bool { return c.loses(setting) })
	}
	if anyLoses("max_age") && tighter(current.MaxAge, settings.Retention) {
		settings.Retention = current.MaxAge
	}
	if anyLoses("num_replicas") {
		settings.Replicas = max(settings.Replicas, current.Replicas)
	}
	if p.log().loses("max_bytes") {
		settings.MaxBytes = current.MaxBytes
	}
	return settings
}

// undoLosses keeps the limits of a stream that was given more than the log has, as with `nats stream edit`.
func (c *Change) undoLosses() {
	if c.loses("max_age") {
		c.config.MaxAge = c.existing.Config.MaxAge
	}
	if c.loses("num_replicas") {
		c.config.Replicas = c.existing.Config.Replicas
		c.config.Compression = c.existing.Config.Compression
	}
	if c.loses("max_bytes") {
		c.config.MaxBytes = c.existing.Config.MaxBytes
	}
	c.compare()
}

func (c Change) loses(setting string) bool {
	return slices.ContainsFunc(c.Differences, func(d Difference) bool { return d.Setting == setting && d.Loss != "" })
}
