package balance

import (
	"context"
	"maps"
	"slices"
)

// A View is a balance as the API shows it.
type View struct {
	ID string `json:"balance_id"`
	Figures
	Unit
	// Warnings say why the figures may be wrong.
	Warnings []string `json:"warnings,omitempty"`
	// Sequence is how far the log had been folded.
	Sequence   uint64 `json:"sequence"`
	Rebuilding bool   `json:"rebuilding,omitzero"`
}

// An UnknownError says that a balance has no values yet, and what it waits for.
type UnknownError struct{ Waiting string }

func (e *UnknownError) Error() string { return "the balance is not known; it is " + e.Waiting }

// View returns a tenant's balance, or an *UnknownError.
func (s *Store) View(ctx context.Context, tenant, id string) (View, error) {
	b, head, err := s.getOne(ctx, tenant, id)
	if err != nil {
		return View{}, err
	}
	if !head.Knows(b) {
		return View{}, &UnknownError{Waiting: head.Waiting(b)}
	}
	return b.view(id, head), nil
}

func (b *Balance) view(id string, head Head) View {
	return View{
		ID: id, Figures: b.Values.Figures(), Unit: b.Unit, Warnings: slices.Sorted(maps.Values(b.Warnings)),
		Sequence: head.Sequence, Rebuilding: head.Rebuilding(),
	}
}
