package store

import (
	"context"
	"time"
)

// ResumeAfter returns the sequence at which a reader continues that has read through the message at checkpoint. That
// is the next sequence, unless the stream has been restored and has given earlier sequences to newer messages.
func (s *Stream) ResumeAfter(ctx context.Context, checkpoint Ref) (uint64, error) {
	if checkpoint.Sequence == 0 {
		return 1, nil
	}
	if msg, err := s.Get(ctx, checkpoint.Sequence); err == nil && checkpoint.Covers(RefOf(msg)) {
		return checkpoint.Sequence + 1, nil
	}
	newer, err := s.FirstAfter(ctx, time.Unix(0, checkpoint.Stored))
	return min(newer, checkpoint.Sequence+1), err
}
