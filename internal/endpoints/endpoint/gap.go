package endpoint

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

const (
	maxGaps = 100
	// gapRetention is how long a Gap is reported, which is how much longer an attempt record is kept than its
	// event. Once the records have been removed, a Gap would also cover the events in its range that were
	// delivered.
	gapRetention = 7 * 24 * time.Hour
)

// A Gap is a range of the log that retention removed ahead of an endpoint's position. The
// first events in it may have been delivered.
type Gap struct {
	From  uint64    `json:"from"`
	To    uint64    `json:"to"`
	Noted time.Time `json:"noted"`
}

// Gaps returns the gaps that were noted within gapRetention, oldest first.
func (p Position) Gaps() []Gap {
	return slices.DeleteFunc(slices.Clone(p.Overtaken), func(g Gap) bool { return time.Since(g.Noted) > gapRetention })
}

// noteGap stores the range that retention has removed above floor. It must run before the consumer moves past that
// range, because the consumer keeps no trace of what it skipped. Only an endpoint without a tenant gets gaps: for
// any other, nobody can tell which of the removed events it was owed.
func (r *Registry) noteGap(ctx context.Context, e *Endpoint, floor uint64) error {
	if e.Tenant != "" {
		return nil
	}
	logInfo, err := r.log.Info(ctx)
	if err != nil {
		return err
	}
	gap := Gap{From: floor + 1, To: max(logInfo.State.FirstSeq, 1) - 1, Noted: time.Now().UTC()}
	if gap.From > gap.To {
		return nil
	}
	position, revision, err := r.positions.Get(ctx, e.ID)
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		return err
	}
	gaps := position.Gaps()
	switch last := len(gaps) - 1; {
	case last >= 0 && gaps[last].From <= gap.From && gap.To <= gaps[last].To:
		return nil
	case last >= 0 && gaps[last].From <= gap.From && gap.From <= gaps[last].To+1:
		gaps[last].To = gap.To
	default:
		gaps = append(gaps[max(len(gaps)-maxGaps+1, 0):], gap)
	}
	position.Overtaken = gaps
	_, err = r.positions.Put(ctx, e.ID, position, revision)
	return err
}
