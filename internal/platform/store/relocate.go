package store

import (
	"context"
	"errors"
	"time"
)

// Relocate checks a saved position in the stream, given as a message's sequence and the time at which that message
// was stored. Normally it returns the same sequence. If the stream has since lost its newest messages in a restore
// or a power cut, and therefore reuses that sequence, Relocate returns the last sequence that survived the loss.
func (s *Stream) Relocate(ctx context.Context, sequence uint64, stored time.Time) (uint64, error) {
	if sequence == 0 {
		return 0, nil
	}
	if msg, err := s.Get(ctx, sequence); err == nil && (stored.IsZero() || !msg.Time.After(stored)) {
		return sequence, nil
	} else if err != nil && !errors.Is(err, ErrNotFound) {
		return 0, err
	}
	info, err := s.Info(ctx)
	if err != nil {
		return 0, err
	}
	if sequence < info.State.FirstSeq || stored.IsZero() {
		return min(sequence, info.State.LastSeq), nil
	}
	first, err := s.FirstAfter(ctx, stored)
	if err != nil {
		return 0, err
	}
	// If no newer message has taken a sequence up to this one, the message is only a hole, or the stream ends before it.
	switch newer, err := s.Next(ctx, ">", first); {
	case errors.Is(err, ErrNotFound), err == nil && newer.Sequence > sequence:
		return min(sequence, info.State.LastSeq), nil
	default:
		return min(sequence, first-1), err
	}
}

// FirstAfter returns the sequence of the first message that was stored after the
// time. If there is none, it is the sequence that the next message will have.
func (s *Stream) FirstAfter(ctx context.Context, t time.Time) (uint64, error) {
	info, err := s.Info(ctx)
	if err != nil {
		return 0, err
	}
	low, high := max(info.State.FirstSeq, 1), info.State.LastSeq+1
	for low < high {
		middle := low + (high-low)/2
		switch msg, err := s.Next(ctx, ">", middle); {
		case errors.Is(err, ErrNotFound), err == nil && msg.Time.After(t):
			high = middle
		case err != nil:
			return 0, err
		default:
			low = msg.Sequence + 1
		}
	}
	return low, nil
}
