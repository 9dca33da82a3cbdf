package balance

import (
	"context"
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
	// expires reports whether a record is needed only for the horizon.
	expires func(*T) bool
}

func newTable[T any](f *Fold, kind string, expires func(*T) bool) *table[T] {
	return &table[T]{fold: f, prefix: f.head.prefix(kind), records: map[key]*T{}, changed: map[key]struct{}{}, expires: expires}
}

// get returns a record, or nil if there is none or the key is empty. A failed read sets Fold.Err, which makes the
// Fold unusable.
func (t *table[T]) get(ctx context.Context, k key) *T {
	if k == "" {
		return nil
	}
	record := t.peek(ctx, k)
	t.records[k] = record
	return record
}

// peek is get without keeping the record in memory.
func (t *table[T]) peek(ctx context.Context, k key) *T {
	if record, have := t.records[k]; have || t.fold.err != nil {
		return record
	}
	var record *T
	record, t.fold.err = readRecord[T](ctx, t.fold.store, t.prefix+string(k))
	return record
}

func (t *table[T]) put(k key, record *T) {
	t.records[k], t.changed[k] = record, struct{}{}
}

// evict drops the unchanged records from memory. They can be read again when they are needed.
func (t *table[T]) evict() {
	maps.DeleteFunc(t.records, func(k key, _ *T) bool {
		_, changed := t.changed[k]
		return !changed
	})
}

// want adds the key to those that a Fold is about to read together.
func (t *table[T]) want(wanted map[string]func(*store.Message) error, k key) {
	if _, have := t.records[k]; have || k == "" {
		return
	}
	t.records[k] = nil
	wanted[t.prefix+string(k)] = func(msg *store.Message) (err error) {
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
		msgs = append(msgs, msg)
	}
	clear(t.changed)
	return msgs, nil
}
