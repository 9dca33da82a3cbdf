package balance

import (
	"context"
	"errors"
	"maps"

	"github.com/nats-io/nats.go"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// A table is a Fold's view of one kind of record: those that it has read, and
// those that it has changed and not yet committed.
type table[T any] struct {
	fold    *Fold
	prefix  string
	records map[key]*T // nil for a key that is known to be absent
	changed map[key]struct{}
	// hashes has what the stored form of each record that was read or committed adds to Head.Digest.
	hashes map[key]uint64
	// expires reports whether a record is needed only for the horizon.
	expires func(*T) bool
}

func newTable[T any](f *Fold, kind string, expires func(*T) bool) *table[T] {
	return &table[T]{
		fold: f, prefix: f.head.prefix(kind), expires: expires,
		records: map[key]*T{}, changed: map[key]struct{}{}, hashes: map[key]uint64{},
	}
}

// get returns a record, or nil if there is none or the key is empty. A failed read sets Fold.Err, which makes the
// Fold unusable.
func (t *table[T]) get(ctx context.Context, k key) *T {
	if k == "" {
		return nil
	}
	if _, have := t.records[k]; !have {
		t.records[k], t.hashes[k] = t.read(ctx, k)
	}
	return t.records[k]
}

// peek is get without keeping the record in memory.
func (t *table[T]) peek(ctx context.Context, k key) *T {
	if record, have := t.records[k]; have {
		return record
	}
	record, _ := t.read(ctx, k)
	return record
}

// read returns the stored record and its hash, or nil and 0.
func (t *table[T]) read(ctx context.Context, k key) (record *T, hash uint64) {
	if t.fold.err != nil {
		return nil, 0
	}
	msg, err := t.fold.store.stream.Last(ctx, t.prefix+string(k))
	if err == nil {
		record, err = store.Decode[*T](msg.Data)
		hash = hashOf(msg.Subject, msg.Header, msg.Data)
	}
	if !errors.Is(err, store.ErrNotFound) {
		t.fold.err = err
	}
	return record, hash
}

// readReplaced reads the hash of each record that was put without having been read.
func (t *table[T]) readReplaced(ctx context.Context) {
	for k := range t.changed {
		if _, have := t.hashes[k]; !have {
			_, t.hashes[k] = t.read(ctx, k)
		}
	}
}

func (t *table[T]) put(k key, record *T) {
	t.records[k], t.changed[k] = record, struct{}{}
}

// evict drops the unchanged records from memory. They can be read again when they are needed.
func (t *table[T]) evict() {
	maps.DeleteFunc(t.records, func(k key, _ *T) bool {
		_, changed := t.changed[k]
		if !changed {
			delete(t.hashes, k)
		}
		return !changed
	})
}

// want adds the key to those that a Fold is about to read together.
func (t *table[T]) want(wanted map[string]func(*store.Message) error, k key) {
	if _, have := t.records[k]; have || k == "" {
		return
	}
	t.records[k], t.hashes[k] = nil, 0
	wanted[t.prefix+string(k)] = func(msg *store.Message) (err error) {
		t.hashes[k] = hashOf(t.prefix+string(k), msg.Header, msg.Data)
		t.records[k], err = store.Decode[*T](msg.Data)
		return err
	}
}

// flush appends a message for each changed record, and marks all records as unchanged.
func (t *table[T]) flush(msgs []*nats.Msg, lifetime nats.Header) ([]*nats.Msg, error) {
	for k := range t.changed {
		text, err := store.Encode(t.records[k])
		if err != nil {
			return nil, err
		}
		msg := &nats.Msg{Subject: t.prefix + string(k), Data: text}
		if t.expires(t.records[k]) {
			msg.Header = lifetime
		}
		hash := hashOf(msg.Subject, msg.Header, msg.Data)
		t.fold.head.Digest += hash - t.hashes[k]
		msgs, t.hashes[k] = append(msgs, msg), hash
	}
	clear(t.changed)
	return msgs, nil
}
