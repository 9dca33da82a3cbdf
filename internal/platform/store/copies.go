package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/nats-io/nats.go"

	"github.com/ledgerhook/ledgerhook/streams"
)

// A bucket that loses a record does not say so: the key is absent, or has its previous value again, such as a
// former URL or a key that was revoked. So a bucket from WithCopies writes each record a second time, to another
// stream, before a write returns. A read compares the two, and puts back a record that is older than its copy.

const (
	revisionHeader = "Ledgerhook-Revision"
	// stopKey is a key that no record can have. While it has a value, nothing can be read from the bucket.
	stopKey = "stopped="
)

// ErrDamaged is wrapped by the error for a bucket that cannot be trusted.
var ErrDamaged = errors.New("storage is damaged")

// WithCopies returns a handle that keeps a copy of each record. Every writer of the keys must use such a handle,
// and none may call Forget.
func (b *Bucket[T]) WithCopies() *Bucket[T] {
	copied := *b
	copied.copies = &copies{bucket: b.stream, stream: NewStream(b.stream.js, "KV_"+streams.Copies)}
	return &copied
}

// EvenIfStopped returns a handle that ignores Stop, for making a damaged bucket safe to use again.
func (b *Bucket[T]) EvenIfStopped() *Bucket[T] {
	open := *b
	open.ignoresStop = true
	return &open
}

// Stop makes every read through a handle from WithCopies fail with ErrDamaged, in every process, until Resume is
// called. The marker has a format that no release knows, so that a release without Stop stops too.
func (b *Bucket[T]) Stop(ctx context.Context) error {
	return b.setStopped(ctx, &nats.Msg{Subject: b.prefix + stopKey, Data: []byte(`{"v":1000000}`)})
}

// Resume undoes Stop.
func (b *Bucket[T]) Resume(ctx context.Context) error {
	return b.setStopped(ctx, deletion(b.prefix+stopKey))
}

func (b *Bucket[T]) setStopped(ctx context.Context, marker *nats.Msg) error {
	return Contend(ctx, func() error {
		current, err := b.stream.lastOrEmpty(ctx, marker.Subject)
		if err == nil && !bytes.Equal(current.Data, marker.Data) {
			_, err = b.stream.Swap(ctx, marker, current.Sequence)
		}
		return err
	})
}

func (b *Bucket[T]) checkStop(ctx context.Context) error {
	marker, err := b.stream.lastOrEmpty(ctx, b.prefix+stopKey)
	if err != nil {
		return err
	}
	return b.stoppedBy(marker)
}

// stoppedBy returns an error if msg is the marker of Stop.
func (b *Bucket[T]) stoppedBy(msg *Message) error {
	if b.ignoresStop || msg.Subject != b.prefix+stopKey || len(msg.Data) == 0 {
		return nil
	}
	return StoppedError(b.stream.name)
}

// StoppedError returns the error for a read of a bucket's stream after Stop.
func StoppedError(stream string) error {
	return fmt.Errorf("%w: %s has lost records, and is not used until the operator has read 'ledgerhook damage' and run 'ledgerhook damage accept'",
		ErrDamaged, stream)
}

func deletion(subject string) *nats.Msg {
	return &nats.Msg{Subject: subject, Header: nats.Header{operationHeader: {"DEL"}}}
}

// lastOrEmpty is like Last, but returns a message with the sequence 0 if there is none.
func (s *Stream) lastOrEmpty(ctx context.Context, subject string) (*Message, error) {
	msg, err := s.Last(ctx, subject)
	if errors.Is(err, ErrNotFound) {
		return &Message{Subject: subject}, nil
	}
	return msg, err
}

// copies keeps one bucket and its copies in agreement. Its methods take the subjects of the bucket itself.
type copies struct{ bucket, stream *Stream }

const copyPrefix = "$KV." + streams.Copies + "."

func copySubject(subject string) string { return copyPrefix + strings.TrimPrefix(subject, "$KV.") }

func revisionOf(copied *Message) uint64 {
	revision, _ := strconv.ParseUint(copied.Header.Get(revisionHeader), 10, 64) // it is 0 if there is no copy
	return revision
}

// read returns a record's message, which has the sequence 0 if the key was never written. It first puts the record
// back if it was lost. If update is set, it also brings the copy up to date.
func (c *copies) read(ctx context.Context, subject string, update bool) (record *Message, err error) {
	err = Contend(ctx, func() error {
		record, err = c.tryToRead(ctx, subject, update)
		return err
	})
	return record, err
}

func (c *copies) tryToRead(ctx context.Context, subject string, update bool) (*Message, error) {
	// The copy is written last, so it is read first. It can then be ahead only if the record was lost.
	copied, err := c.stream.lastOrEmpty(ctx, copySubject(subject))
	if err != nil {
		return nil, err
	}
	record, err := c.bucket.lastOrEmpty(ctx, subject)
	if err != nil {
		return nil, err
	}
	revision, isSame := revisionOf(copied), record.Sequence != 0 && bytes.Equal(record.Data, copied.Data)
	if copied.Sequence != 0 && record.Sequence <= revision && !isSame {
		restored := &nats.Msg{Subject: subject, Data: copied.Data}
		if len(copied.Data) == 0 {
			restored = deletion(subject)
		}
		sequence, err := c.bucket.Swap(ctx, restored, record.Sequence)
		if err != nil {
			return nil, err
		}
		record, update = &Message{Subject: subject, Sequence: sequence, Header: restored.Header, Data: restored.Data}, true
		c.bucket.report(ctx, Finding{Subject: subject})
	}
	// A bucket that has lost its end gives out lower revisions again. A copy that kept its high one would undo the next write.
	if record.Sequence < revision || (update && record.Sequence > revision) {
		header := nats.Header{revisionHeader: {strconv.FormatUint(record.Sequence, 10)}}
		_, err = c.stream.Swap(ctx, &nats.Msg{Subject: copySubject(subject), Header: header, Data: record.Data}, copied.Sequence)
	}
	return record, err
}

// revisions returns the revision of each copy of a record that matches the filter, by the record's subject.
func (c *copies) revisions(ctx context.Context, filter string) (map[string]uint64, error) {
	revisions := map[string]uint64{}
	for msg, err := range c.stream.all(ctx, copySubject(filter)) {
		if err != nil {
			return nil, err
		}
		revisions["$KV."+strings.TrimPrefix(msg.Subject, copyPrefix)] = revisionOf(msg)
	}
	return revisions, nil
}

// Reconcile puts back every record that the bucket has lost, and makes every copy that is missing or out of date.
// The handle must be from WithCopies.
func (b *Bucket[T]) Reconcile(ctx context.Context) error {
	differing, err := b.copies.revisions(ctx, b.prefix+">")
	if err != nil {
		return err
	}
	for msg, err := range b.stream.all(ctx, b.prefix+">") {
		if err != nil {
			return err
		}
		if differing[msg.Subject] == msg.Sequence || msg.Subject == b.prefix+stopKey {
			delete(differing, msg.Subject)
		} else {
			differing[msg.Subject] = msg.Sequence
		}
	}
	for subject := range differing {
		if _, err := b.copies.read(ctx, subject, true); err != nil {
			return err
		}
	}
	return nil
}
