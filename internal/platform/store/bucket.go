package store

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"math/rand/v2"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

const operationHeader = "KV-Operation"

// A Bucket is a key-value bucket of records. Keys are dotted words of
// [A-Za-z0-9_:/-], and no other key is ever found.
type Bucket[T any] struct {
	stream *Stream
	prefix string
	// copies is nil unless the handle is from WithCopies.
	copies      *copies
	ignoresStop bool
}

// NewBucket returns a handle on the bucket, which need not exist yet.
func NewBucket[T any](js jetstream.JetStream, name string) *Bucket[T] {
	return &Bucket[T]{stream: NewStream(js, "KV_"+name), prefix: "$KV." + name + "."}
}

// NewSection is NewBucket for the keys that start with one word, in a bucket that also has records of other types.
// The keys that its methods take, and that a Mirror of it has, leave that word out.
func NewSection[T any](js jetstream.JetStream, name, word string) *Bucket[T] {
	b := NewBucket[T](js, name)
	b.prefix += word + "."
	return b
}

// Get returns a record and its revision. When it returns ErrNotFound, the revision is still valid: pass it to Put
// to create the key.
func (b *Bucket[T]) Get(ctx context.Context, key string) (record T, revision uint64, err error) {
	// A key often comes from a URL, and must not become a wildcard.
	if event.ValidateType(key) != nil {
		return record, 0, ErrNotFound
	}
	msg, err := b.read(ctx, b.prefix+key)
	if err != nil {
		return record, 0, err
	}
	record, err = b.decode(msg)
	return record, msg.Sequence, err
}

func (b *Bucket[T]) read(ctx context.Context, subject string) (*Message, error) {
	if b.copies == nil {
		return b.stream.lastOrEmpty(ctx, subject)
	}
	if err := b.checkStop(ctx); err != nil {
		return nil, err
	}
	return b.copies.read(ctx, subject, false)
}

// write stores msg on the condition that Swap has, and then its copy.
func (b *Bucket[T]) write(ctx context.Context, msg *nats.Msg, previous uint64) (uint64, error) {
	revision, err := b.swap(ctx, msg, previous)
	if err == nil && b.copies != nil {
		_, err = b.copies.read(context.WithoutCancel(ctx), msg.Subject, true)
	}
	return revision, err
}

// Put writes a record if the key is still at the given revision, and returns the new revision. Otherwise it
// returns ErrConflict.
func (b *Bucket[T]) Put(ctx context.Context, key string, record T, revision uint64) (uint64, error) {
	text, err := Encode(record)
	if err != nil {
		return 0, err
	}
	return b.write(ctx, &nats.Msg{Subject: b.prefix + key, Data: text}, revision)
}

// PutAfter writes a record if nothing at all was written to the bucket since the
// snapshot. Otherwise it returns ErrConflict.
func (b *Bucket[T]) PutAfter(ctx context.Context, key string, record T, snapshot *Snapshot[T]) error {
	text, err := Encode(record)
	if err != nil {
		return err
	}
	header := nats.Header{jetstream.ExpectedLastSubjSeqSubjHeader: {b.prefix + ">"}}
	_, err = b.write(ctx, &nats.Msg{Subject: b.prefix + key, Header: header, Data: text}, snapshot.Revision)
	return err
}

// Delete removes a key that is still at the revision. Otherwise it returns ErrConflict.
func (b *Bucket[T]) Delete(ctx context.Context, key string, revision uint64) error {
	_, err := b.write(ctx, deletion(b.prefix+key), revision)
	return err
}

// Below yields the records whose keys start with key and a dot, in the order in which they were written.
func (b *Bucket[T]) Below(ctx context.Context, key string) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		for msg, err := range b.stream.Walk(ctx, b.prefix+key+".>") {
			var record T
			if err == nil {
				record, err = b.decode(msg)
			}
			if !errors.Is(err, ErrNotFound) && !yield(record, err) {
				return
			}
		}
	}
}

// Forget purges key, and the keys that start with key and a dot. Unlike Delete, it leaves no delete marker, so a
// Mirror does not notice the removal.
func (b *Bucket[T]) Forget(ctx context.Context, key string) error {
	return errors.Join(b.stream.Purge(ctx, b.prefix+key), b.stream.Purge(ctx, b.prefix+key+".>"))
}

func (b *Bucket[T]) decode(msg *Message) (record T, err error) {
	if err := b.stoppedBy(msg); err != nil {
		return record, err
	}
	if msg.Sequence == 0 || msg.Header.Get(operationHeader) != "" || msg.Subject == b.prefix+stopKey {
		return record, ErrNotFound
	}
	if record, err = Decode[T](msg.Data); err != nil {
		return record, fmt.Errorf("%s: %w", msg.Subject, err)
	}
	return record, nil
}

// Contend calls try until it returns something other than ErrConflict, for at
// most 10 seconds.
func Contend(ctx context.Context, try func() error) error {
	deadline := time.Now().Add(10 * time.Second)
	for limit := time.Millisecond; ; limit = min(2*limit, 100*time.Millisecond) {
		err := try()
		if !errors.Is(err, ErrConflict) || time.Now().After(deadline) || !backoff.Sleep(ctx, rand.N(limit)) {
			return err
		}
	}
}
