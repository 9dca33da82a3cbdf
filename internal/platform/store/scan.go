package store

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
)

// scanBytes is the most that a scan keeps in memory, unless it is a single message. Many scans can run at once.
const scanBytes = 1 << 20

// A Follower reads a stream in order and never skips a message. Whenever it may have missed one, it returns an
// error, and its caller must start a new Follower. It stores no checkpoint in NATS.
//
// On an append-only stream, with the filter ">", it passes over a sequence only if no replica has that message.
type Follower struct {
	stream            *Stream
	consumer, replica string
	puller            *Puller
	ordinal           uint64
	pendingAtStart    uint64
	// next is the sequence that should come next. It is 0 unless a gap is to be filled from another replica.
	next uint64
}

// Follow returns a Follower of the messages from a sequence on that match the
// filter. The caller closes it.
func (s *Stream) Follow(ctx context.Context, filter string, from uint64) (*Follower, error) {
	f, err := s.follow(ctx, filter, from)
	if err == nil && filter == ">" && s.mayHaveOtherCopies() {
		f.next = max(from, 1)
	}
	return f, err
}

func (s *Stream) follow(ctx context.Context, filter string, from uint64) (*Follower, error) {
	ctx, cancel := context.WithTimeout(ctx, RequestTimeout)
	defer cancel()
	consumer, err := s.js.CreateConsumer(ctx, s.name, jetstream.ConsumerConfig{
		DeliverPolicy:     jetstream.DeliverByStartSequencePolicy,
		OptStartSeq:       max(from, 1),
		FilterSubject:     filter,
		AckPolicy:         jetstream.AckNonePolicy,
		HeadersOnly:       s.headersOnly,
		MemoryStorage:     true,
		Replicas:          1,
		InactiveThreshold: time.Minute,
	})
	if err != nil {
		return nil, s.failed(err)
	}
	f := &Follower{stream: s, consumer: consumer.CachedInfo().Name, pendingAtStart: consumer.CachedInfo().NumPending}
	if cluster := consumer.CachedInfo().Cluster; cluster != nil {
		f.replica = cluster.Leader
	}
	if f.puller, err = NewPuller(s.js, s.name, f.consumer); err != nil {
		return nil, err
	}
	return f, nil
}

// Read appends one batch of messages to batch, waiting for them as PullWithin does. more is as in Batch.
func (f *Follower) Read(ctx context.Context, batch []Pulled, limit Limit, wait time.Duration) (_ []Pulled, more bool, err error) {
	start := len(batch)
	batch, more, err = f.pull(ctx, batch, limit, wait)
	for i := start; f.next != 0 && i < len(batch); i++ {
		if batch[i].Sequence > f.next {
			found, err := f.bridge(ctx, batch[i].Sequence-1, true)
			if err == nil {
				f.next = found.Sequence + 1
				return append(batch[:i], found), true, nil
			}
			if !errors.Is(err, ErrNotFound) {
				return nil, false, err
			}
		}
		f.next = batch[i].Sequence + 1
	}
	return batch, more, err
}

func (f *Follower) pull(ctx context.Context, batch []Pulled, limit Limit, wait time.Duration) (_ []Pulled, more bool, err error) {
	missed := false
	take := func(p Pulled) {
		f.ordinal++
		missed = missed || p.Ordinal != f.ordinal
		batch = append(batch, p)
	}
	got, err := f.puller.PullWithin(ctx, limit, wait, take)
	// In a cluster, the server that we are connected to learns of a new consumer a moment after its creation, so
	// retry the first pull.
	for tries := 0; errors.Is(err, errNoConsumer) && f.ordinal == 0 && tries < 40 && backoff.Sleep(ctx, 50*time.Millisecond); tries++ {
		got, err = f.puller.PullWithin(ctx, limit, wait, take)
	}
	if err == nil && missed {
		err = errors.New("messages were lost on the way")
	}
	if err != nil {
		return nil, false, f.stream.failed(err)
	}
	return batch, got.More, nil
}

// Close removes the Follower's consumer.
func (f *Follower) Close() {
	f.puller.Close()
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_ = f.stream.DeleteConsumer(ctx, f.consumer) // if this fails, the consumer expires once it is inactive
}

// Scan yields, in order, the messages from a sequence on that match the filter,
// up to the end that the stream had when the scan began. It misses none: if it
// cannot go on, its last item is an error.
func (s *Stream) Scan(ctx context.Context, filter string, from uint64) iter.Seq2[*Message, error] {
	return func(yield func(*Message, error) bool) {
		if err := s.scan(ctx, filter, from, yield); err != nil {
			yield(nil, err)
		}
	}
}

func (s *Stream) scan(ctx context.Context, filter string, from uint64, yield func(*Message, error) bool) error {
	end, err := s.end(ctx, filter)
	if err != nil || end == 0 || end < from {
		return err
	}
	follower, err := s.Follow(ctx, filter, from)
	if err != nil {
		return err
	}
	defer follower.Close()

	// The first batch is small, because many scans stop after a few messages.
	for limit := (Limit{Messages: 32, Bytes: scanBytes}); ; limit.Messages = MaxBatch {
		batch, _, err := follower.Read(ctx, nil, limit, 0)
		if err == nil && len(batch) == 0 {
			batch, err = follower.readStraggler(ctx, filter, from, end)
		}
		if err != nil || len(batch) == 0 {
			return err
		}
		for i := range batch {
			msg := &batch[i].Message
			from = msg.Sequence + 1
			if msg.Sequence > end || !yield(msg, nil) || msg.Sequence == end {
				return nil
			}
		}
	}
}

// end returns the last sequence that matches the filter, or 0. For ">" it goes by the stream's state, because the
// leader says of a message that it cannot read that there is none.
func (s *Stream) end(ctx context.Context, filter string) (uint64, error) {
	if filter != ">" {
		last, err := s.lastOrEmpty(ctx, filter)
		if err != nil {
			return 0, err
		}
		return last.Sequence, nil
	}
	info, err := s.Info(ctx)
	if err != nil || info.State.Msgs == 0 {
		return 0, err
	}
	return info.State.LastSeq, nil
}

// readStraggler is for a Follower that has nothing to give, although a scan is only at the sequence from and has not
// reached end. Either the remaining messages are gone, and then it returns none, or the Follower's replica is behind
// its leader or has lost them.
func (f *Follower) readStraggler(ctx context.Context, filter string, from, end uint64) ([]Pulled, error) {
	next, err := f.stream.Next(ctx, filter, from)
	leaderHasMore := err == nil && next.Sequence <= end
	var unreadable error
	if errors.Is(err, ErrDamaged) {
		unreadable = err // another replica may have the messages
	} else if err != nil && !errors.Is(err, ErrNotFound) {
		return nil, err
	}
	if leaderHasMore {
		if batch, _, err := f.Read(ctx, nil, Limit{Messages: 1}, RequestTimeout); err != nil || len(batch) > 0 {
			return batch, err
		}
	}
	if f.next != 0 {
		found, err := f.bridge(ctx, end, false)
		if err == nil {
			f.next = found.Sequence + 1
			return []Pulled{found}, nil
		}
		if !errors.Is(err, ErrNotFound) {
			return nil, err
		}
	}
	if leaderHasMore {
		return nil, f.stream.failed(fmt.Errorf("the server stopped short of sequence %d", end))
	}
	return nil, unreadable
}
