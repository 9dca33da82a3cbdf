package attempt

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// PassedOver returns the Place of a queue's oldest retry if the queue's consumer is not going to hand that out, and
// otherwise 0. That is so for a moment after each ack, and for good if the consumer's server has lost the retry.
func (q *Retries) PassedOver(ctx context.Context, endpoint string, queue time.Duration) (uint64, error) {
	oldest, err := q.stream.Next(ctx, streams.RetrySubject(endpoint, queue), 1)
	if errors.Is(err, store.ErrNotFound) {
		return 0, nil
	}
	if err != nil {
		return 0, err
	}
	ctx, cancel := context.WithTimeout(ctx, store.RequestTimeout)
	defer cancel()
	consumer, err := q.js.Consumer(ctx, streams.Retries, streams.RetryConsumer(endpoint, queue).Durable)
	if errors.Is(err, jetstream.ErrConsumerNotFound) {
		return 0, nil
	}
	if err != nil {
		return 0, fmt.Errorf("read the retry consumer: %w", err)
	}
	info := consumer.CachedInfo()
	isIdle := info.NumAckPending == 0 && (info.NumPending == 0 || oldest.Sequence <= info.Delivered.Stream)
	if isIdle || oldest.Sequence <= info.AckFloor.Stream {
		return oldest.Sequence, nil
	}
	return 0, nil
}

// Restart deletes a queue's consumer. A sender creates it again, and it then hands out every retry of the queue.
func (q *Retries) Restart(ctx context.Context, endpoint string, queue time.Duration) error {
	return q.stream.DeleteConsumer(ctx, streams.RetryConsumer(endpoint, queue).Durable)
}
