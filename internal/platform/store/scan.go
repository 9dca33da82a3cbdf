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

// A Follower reads a stream in order and never skips a message. Whenever it may have missed one, it returns an
// error, and its caller must start a new Follower. It stores no checkpoint in NATS.
type Follower struct {
	stream   *Stream
	consumer string
	puller   *Puller
	ordinal  uint64
}

// Follow returns a Follower of the messages from a sequence on that match the
// filter. The caller closes it.
func (s *Stream) Follow(ctx context.Context, filter string, from uint64) (*Follower, error) {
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
	f := &Follower{stream: s, consumer: consumer.CachedInfo().Name}
	if f.puller, err = NewPuller(s.js.Conn(), s.name, f.consumer); err != nil {
		return nil, err
	}
	return f, nil
}

// Read appends up to n messages to batch, waiting for them as PullWithin does.
func (f *Follower) Read(ctx context.Context, batch []Pulled, n int, wait time.Duration) ([]Pulled, error) {
	missed := false
	take := func(p Pulled) {
		f.ordinal++
		missed = missed || p.Ordinal != f.ordinal
		batch = append(batch, p)
	}
	err := f.puller.PullWithin(ctx, n, wait, take)
	// In a cluster, the server that we are connected to learns of a new consumer a moment after its creation, so
	// retry the first pull.
	for tries := 0; errors.Is(err, errNoConsumer) && f.ordinal == 0 && tries < 40 && backoff.Sleep(ctx, 50*time.Millisecond); tries++ {
		err = f.puller.PullWithin(ctx, n, wait, take)
	}
	if err == nil && missed {
		err = errors.New("messages were lost on the way")
	}
	if err != nil {
		return nil, f.stream.failed(err)
	}
	return batch, nil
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
	last, err := s.Last(ctx, filter)
	if errors.Is(err, ErrNotFound) || (err == nil && last.Sequence < from) {
		return nil
	}
	if err != nil {
		return err
	}
	follower, err := s.Follow(ctx, filter, from)
	if err != nil {
		return err
	}
	defer follower.Close()

	// The batch size adapts to the size of the messages, so that a batch has about targetBytes.
	const targetBytes = 4 << 20
	for n := 32; ; {
		batch, err := follower.Read(ctx, nil, n, 0)
		if err == nil && len(batch) == 0 {
			// The batch is empty although the scan has not reached last. Either retention has removed the
			// remaining messages, or the consumer is on a replica that is behind its leader.
			if _, err := s.Get(ctx, last.Sequence); errors.Is(err, ErrNotFound) {
				return nil
			}
			batch, err = follower.Read(ctx, nil, 1, RequestTimeout)
			if err == nil && len(batch) == 0 {
				err = s.failed(fmt.Errorf("the server stopped short of sequence %d", last.Sequence))
			}
		}
		if err != nil {
			return err
		}
		size := 1
		for i := range batch {
			msg := &batch[i].Message
			size += len(msg.Data)
			if msg.Sequence > last.Sequence || !yield(msg, nil) || msg.Sequence == last.Sequence {
				return nil
			}
		}
		n = min(max(targetBytes*len(batch)/size, 8), MaxBatch)
	}
}
