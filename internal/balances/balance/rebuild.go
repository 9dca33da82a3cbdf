package balance

import (
	"context"
	"fmt"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// Progress is how far the balances have followed the log.
type Progress struct {
	Sequence    uint64 `json:"sequence"`
	LogSequence uint64 `json:"log_sequence"`
	// LogTime is when the log's last message was stored.
	LogTime time.Time `json:"log_time,omitzero"`
	// Removed is the last sequence that retention has taken from the log, or 0.
	Removed    uint64 `json:"removed_through"`
	Rebuilding bool   `json:"rebuilding"`
	Preparing  *Task  `json:"preparing,omitzero" doc:"Long work that a balance-monitor replica must finish before it can fold."`
}

// An IncompleteLogError refuses a rebuild because retention has removed the start of the log, or damage has left
// holes in it. The effect of those events survives only in the stored balances, which a rebuild discards.
type IncompleteLogError struct {
	Removed uint64
	Holes   int
}

func (e *IncompleteLogError) Error() string {
	if e.Holes > 0 {
		return fmt.Sprintf("storage has lost %d of the log's events: after a rebuild, every balance that was opened before the last of them "+
			"would be unknown until its next balance.snapshot or balance.updated", e.Holes)
	}
	return fmt.Sprintf("retention has removed sequences 1 to %d: after a rebuild, every balance that was opened there "+
		"would be unknown until its next balance.snapshot or balance.updated", e.Removed)
}

// Progress returns the current progress.
func (s *Store) Progress(ctx context.Context) (Progress, error) {
	head, err := s.Head(ctx)
	if err != nil {
		return Progress{}, err
	}
	logInfo, err := s.log.Info(ctx)
	if err != nil {
		return Progress{}, err
	}
	return Progress{
		Sequence:    head.Sequence,
		LogSequence: logInfo.State.LastSeq,
		LogTime:     logInfo.State.LastTime,
		Removed:     max(logInfo.State.FirstSeq, 1) - 1,
		Rebuilding:  head.Rebuilding(),
		Preparing:   s.currentTask(ctx, head),
	}, nil
}

// Rebuild resets the balances, so that the balance-monitor service folds the log again from its start. Events that
// were folded before raise no alert the second time. Unless force is set, Rebuild returns an *IncompleteLogError
// if part of the log is gone.
func (s *Store) Rebuild(ctx context.Context, force bool) (Progress, error) {
	logInfo, err := s.log.Info(ctx)
	if err != nil {
		return Progress{}, err
	}
	if state := logInfo.State; (state.FirstSeq > 1 || state.NumDeleted > 0) && !force {
		return Progress{}, &IncompleteLogError{Removed: max(state.FirstSeq, 1) - 1, Holes: state.NumDeleted}
	}
	err = store.Contend(ctx, func() error {
		head, err := s.Head(ctx)
		if err != nil {
			return err
		}
		folded, err := s.log.Relocate(ctx, head.Sequence, head.Stored)
		if err != nil {
			return err
		}
		head = Head{
			Generation: head.Generation + 1, Quiet: min(max(folded, head.Quiet), max(folded, logInfo.State.LastSeq)), HasDigest: true,
			Checked: head.Checked, Outbox: head.Outbox, Format: packedFormat, Revision: head.Revision,
		}
		return s.putHead(ctx, &head)
	})
	if err != nil {
		return Progress{}, err
	}
	return s.Progress(ctx)
}

// DropOldGenerations removes the records of every generation before head.Generation, which rebuilds have left
// behind.
func (s *Store) DropOldGenerations(ctx context.Context, head Head) error {
	for generation := range head.Generation {
		if err := s.stream.Purge(ctx, streams.BalanceSubject(fmt.Sprint(generation, ".>"))); err != nil {
			return err
		}
	}
	return nil
}

// A RebuildRequest asks the API for a rebuild.
type RebuildRequest struct {
	Force bool `json:"force,omitzero" doc:"Rebuild even though retention or damage has taken part of the log."`
}
