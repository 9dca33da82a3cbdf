package store

import (
	"context"
	"errors"
	"strings"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// A Write is a change of one record that is about to be stored.
type Write struct {
	Bucket, Key string
	// Old and New are as Encode returns them. Old is nil for a creation, and New for a deletion.
	Old, New []byte
}

// A Witness is called before a write. If it returns an error, the write is not made. Otherwise after is called with
// the result of the write.
type Witness func(ctx context.Context, w Write) (after func(error), err error)

type witnessKey struct{}

// WithWitness returns a context under which each write to a bucket with copies is shown to the witness first. Those
// buckets have what people configure. The witness travels in the context so that no code between a request and its
// writes can leave it out.
func WithWitness(ctx context.Context, witness Witness) context.Context {
	return context.WithValue(ctx, witnessKey{}, witness)
}

// swap is Stream.Swap under the context's Witness, if it has one.
func (b *Bucket[T]) swap(ctx context.Context, msg *nats.Msg, previous uint64) (uint64, error) {
	witness, ok := ctx.Value(witnessKey{}).(Witness)
	if !ok || b.copies == nil {
		return b.stream.Swap(ctx, msg, previous)
	}
	old, err := b.stream.lastOrEmpty(ctx, msg.Subject)
	if err != nil {
		return 0, err
	}
	if old.Sequence > previous {
		return 0, ErrConflict
	}
	w := Write{Bucket: strings.TrimPrefix(b.stream.name, "KV_"), Key: strings.TrimPrefix(msg.Subject, b.prefix)}
	if old.Sequence != 0 && old.Header.Get(operationHeader) == "" {
		w.Old = old.Data
	}
	if msg.Header.Get(operationHeader) == "" {
		w.New = msg.Data
	}
	after, err := witness(ctx, w)
	if err != nil {
		return 0, err
	}
	// A caller who disconnects now must not leave the outcome in doubt.
	revision, err := b.stream.Swap(context.WithoutCancel(ctx), msg, previous)
	after(err)
	return revision, err
}

// WasNotStored reports whether the error of a write proves that nothing was stored. After a timeout, for example,
// that is not known.
func WasNotStored(err error) bool {
	return errors.Is(err, ErrConflict) || errors.Is(err, nats.ErrMaxPayload) || errors.Is(err, jetstream.ErrMaxBytesExceeded)
}
