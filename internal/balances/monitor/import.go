package monitor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/imported"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// An ImportRequest has the fields that Blnk shows of a monitor, and the trigger. An import
// neither compares nor overwrites meta_data and call_back_url.
type ImportRequest struct {
	BalanceID   string        `json:"balance_id"`
	Condition   ConditionSpec `json:"condition"`
	Description string        `json:"description,omitzero"`
	Trigger     string        `json:"trigger,omitzero" enum:"edge,level" doc:"The default is level, as in Blnk."`
	Created     time.Time     `json:"created_at,omitzero" doc:"Used only when the monitor is created. The default is now."`
	imported.Options
}

// spec returns the settings that the import gives m.
func (r *ImportRequest) spec(m *Monitor) *Spec {
	return &Spec{
		BalanceID: r.BalanceID, Condition: r.Condition, Description: r.Description, Trigger: cmp.Or(r.Trigger, Level),
		MetaData: m.MetaData, CallBackURL: m.CallBackURL,
	}
}

// Import creates the monitor, or compares it with the existing monitor that has the id. A new monitor starts
// armed, even if a deleted one had the id. Import returns imported.ErrIDTaken if the id belongs to another tenant.
func (s *Store) Import(ctx context.Context, tenant, id string, request *ImportRequest) (result imported.ImportResult, err error) {
	if err := imported.CheckID(id); err != nil {
		return result, err
	}
	var blank Monitor
	wanted, err := request.spec(&blank).applyTo(&blank)
	if err != nil {
		return result, err
	}
	err = store.Contend(ctx, func() error {
		m, revision, err := s.bucket.Get(ctx, id)
		switch {
		case errors.Is(err, store.ErrNotFound):
			result = imported.ImportResult{Outcome: imported.Created}
			m = Monitor{ID: id, Tenant: tenant, Created: cmp.Or(request.Created.UTC(), time.Now().UTC())}
			err = s.prepareImport(ctx, &m, revision, request)
		case err != nil:
		case m.Tenant != tenant:
			err = imported.ErrIDTaken
		default:
			result = request.Compare([]imported.Field{
				{Name: "balance_id", Equal: m.terms().BalanceID == wanted.BalanceID},
				{Name: "condition", Equal: m.terms().Condition.equal(wanted.Condition)},
				{Name: "description", Equal: m.Description == request.Description},
				{Name: "trigger", Equal: m.terms().Trigger == wanted.Trigger},
			})
			if result.Outcome == imported.Overwritten {
				err = s.revise(ctx, &m, request.spec(&m))
			}
		}
		if err != nil {
			return err
		}
		view, err := s.view(ctx, &m)
		if err != nil {
			return err
		}
		result.Warnings = view.Warnings
		if request.DryRun || result.Outcome == imported.Unchanged || result.Outcome == imported.Kept {
			return nil
		}
		if _, err := s.bucket.Put(ctx, id, m, revision); err != nil {
			return fmt.Errorf("store monitor %s: %w", id, err)
		}
		return nil
	})
	return result, err
}

// prepareImport gives a new monitor its terms. deletedAt is the revision at which an earlier
// monitor with its id was deleted, or 0.
func (s *Store) prepareImport(ctx context.Context, m *Monitor, deletedAt uint64, request *ImportRequest) error {
	if err := s.revise(ctx, m, request.spec(m)); err != nil {
		return err
	}
	// A balance remembers which version of a monitor has fired, also after the monitor is deleted. A
	// version never exceeds the revision that stored it, so this one is above all of the deleted monitor's.
	m.terms().Version += int(deletedAt) //nolint:gosec // a revision counts writes, and stays far below 2^63
	if !request.DryRun {
		return nil
	}
	all, err := s.All(ctx)
	if err == nil && request.Planned >= maxPerBalance-len(choose(all, m.Tenant, request.BalanceID)) {
		return field.Invalid("balance_id", "has %d monitors, which is the limit", maxPerBalance)
	}
	return err
}
