package backup

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

const (
	// outageLimit is how long NATS may keep failing before a backup or a restore gives up. It is longer than the
	// election of a leader takes.
	outageLimit = 30 * time.Second
	// scanAbove is the most sequences that are read with one request each. For more, it is worth creating a consumer.
	scanAbove = 50
)

// outlast calls try until it succeeds, or until it has been failing for outageLimit.
func outlast[T any](ctx context.Context, try func() (T, error)) (T, error) {
	var pauses backoff.Exponential
	for deadline := time.Now().Add(outageLimit); ; {
		value, err := try()
		if err == nil || time.Now().After(deadline) || !pauses.Wait(ctx) {
			return value, err
		}
	}
}

// A source reads one stream from its start, a range at a time. It goes on where it was after NATS has failed.
type source struct {
	stream *store.Stream
	config jetstream.StreamConfig
	// cursor is the sequence up to which the stream has been read.
	cursor   uint64
	progress Progress
	// unreadable is how many messages the stream counts, at least, that it did not hand out.
	unreadable uint64
}

func (s *source) info(ctx context.Context) (*jetstream.StreamInfo, error) {
	return outlast(ctx, func() (*jetstream.StreamInfo, error) { return s.stream.Info(ctx) })
}

// lastSequence returns the sequence that the stream has given to its newest message.
func (s *source) lastSequence(ctx context.Context) (uint64, error) {
	info, err := s.info(ctx)
	if err != nil {
		return 0, err
	}
	if info.State.LastSeq < s.cursor {
		return 0, s.errWentBack(info.State.LastSeq)
	}
	return info.State.LastSeq, nil
}

// last returns the newest message that matches the filter, or one with the sequence 0 if there is none.
func (s *source) last(ctx context.Context, filter string) (*store.Message, error) {
	return outlast(ctx, func() (*store.Message, error) {
		msg, err := s.stream.Last(ctx, filter)
		if errors.Is(err, store.ErrNotFound) {
			return &store.Message{}, nil
		}
		return msg, err
	})
}

// readTo calls visit with each message after the cursor, up to the sequence end, and moves the cursor to end.
func (s *source) readTo(ctx context.Context, end uint64, visit func(*store.Message) error) error {
	step, start := "Reading "+s.config.Name, s.cursor
	// A failure of visit is not worth another try, unlike a failure of NATS.
	var visitErr error
	take := func(msg *store.Message) bool {
		if msg.Sequence > end {
			return false
		}
		visitErr = visit(msg)
		s.cursor = msg.Sequence
		s.progress(step, s.cursor-start, end-start)
		return visitErr == nil
	}
	for s.cursor < end && visitErr == nil {
		_, err := outlast(ctx, func() (struct{}, error) {
			before := s.cursor
			err := s.scan(ctx, end, take)
			if err == nil && visitErr == nil {
				err = s.walk(ctx, end, take)
			}
			if s.cursor > before {
				err = nil // there was progress, so the next failure gets the whole outageLimit
			}
			return struct{}{}, err
		})
		if err != nil {
			return err
		}
	}
	return visitErr
}

// countUnreadable is called after the first read of a stream in which holes are normal, with the number of messages
// that were found. A damaged message looks like a hole, except that the stream's state still counts it.
func (s *source) countUnreadable(ctx context.Context, found uint64) error {
	info, err := s.info(ctx)
	if err != nil {
		return err
	}
	if info.State.LastSeq < s.cursor {
		return s.errWentBack(info.State.LastSeq)
	}
	// A replica can expire a message a moment before its leader does.
	mayExpire := s.config.AllowMsgTTL || s.config.MaxAge > 0
	atMost := found + (info.State.LastSeq - s.cursor)
	if info.State.Msgs > atMost && !mayExpire {
		s.unreadable = info.State.Msgs - atMost
	}
	return nil
}

func (s *source) errWentBack(end uint64) error {
	return fmt.Errorf("%s went back from sequence %d to %d during the backup; see `ledgerhook damage`, and take another", s.config.Name, s.cursor, end)
}

// scan reads the bulk of a range, from any replica. It leaves a work queue to walk, because that allows no further
// consumer. It also leaves the buckets, so that the backup has the records that the services see on the leader.
func (s *source) scan(ctx context.Context, end uint64, take func(*store.Message) bool) error {
	filter := ">"
	switch {
	case s.config.Name == streams.Balances && end-s.cursor > scanAbove:
		// Holes are normal in this stream. With this filter, Scan ends at its last message.
		filter = streams.BalanceSubject(">")
	case s.config.Retention == jetstream.WorkQueuePolicy || isKeyed(s.config):
		return nil
	}
	for msg, err := range s.stream.Scan(ctx, filter, s.cursor+1) {
		if err != nil || !take(msg) {
			return err
		}
	}
	return nil
}

// walk reads the rest of a range from the stream's leader. A scan can end early if the message at which it was
// going to stop has been replaced.
func (s *source) walk(ctx context.Context, end uint64, take func(*store.Message) bool) error {
	for s.cursor < end {
		msg, err := s.stream.Next(ctx, ">", s.cursor+1)
		if err != nil && !errors.Is(err, store.ErrNotFound) {
			return err
		}
		if err != nil || !take(msg) {
			s.cursor = end
		}
	}
	return nil
}

// isKeyed reports whether the stream keeps one message for each subject, as a bucket does.
func isKeyed(config jetstream.StreamConfig) bool { return config.MaxMsgsPerSubject == 1 }
