package index

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// stallTimeout is how long a Follower may give nothing while its stream has more.
const stallTimeout = 5 * time.Second

// A stallCheck notices a Follower whose replica has stopped growing, as one does after a write error. Such a replica
// goes on responding that it has no new messages.
type stallCheck struct {
	stream *store.Stream
	at     uint64
	since  time.Time
}

// check returns an error if the index has stayed at the place for stallTimeout, although the stream's leader has had a
// later message for that long. A new Follower is then needed, which NATS may put on another replica.
func (s *stallCheck) check(ctx context.Context, at place) error {
	if at.Sequence != s.at || s.since.IsZero() {
		s.at, s.since = at.Sequence, time.Now()
	}
	if time.Since(s.since) < stallTimeout {
		return nil
	}
	s.since = time.Now()
	next, err := s.stream.Next(ctx, ">", at.Sequence+1)
	if errors.Is(err, store.ErrNotFound) || (err == nil && time.Since(next.Time) < stallTimeout) {
		return nil
	}
	if err != nil {
		return err
	}
	return fmt.Errorf("the NATS server that the index reads from has stopped short of sequence %d", next.Sequence)
}
