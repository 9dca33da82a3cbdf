package balance

import (
	"context"
	"errors"
	"maps"
	"strings"

	"github.com/nats-io/nats.go"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// A table is a Fold's view of the balances: those that it has read, and those that it has changed and not yet
// committed.
type table struct {
	fold    *Fold
	prefix  string
	records map[key]*Balance // nil for a key that is known to be absent
	changed map[key]struct{}
	// stored describes each record that was read or committed. bytes is the sum of their sizes.
	stored map[key]storedForm
	bytes  int
	// keys saves hashing a balance's name each time that it is used.
	keys map[balanceName]key
}

type balanceName struct{ tenant, id string }

// A storedForm is what is remembered of a record's message. It is zero for a record that is absent.
type storedForm struct {
	// hash is what the record adds to Head.Digest.
	hash uint64
	size int
}

func formOf(subject string, header nats.Header, data []byte) storedForm {
	return storedForm{hash: hashOf(subject, header, data), size: len(data)}
}

func newTable(f *Fold) *table {
	return &table{fold: f, prefix: f.head.prefix(balanceKind), records: map[key]*Balance{}, changed: map[key]struct{}{}, stored: map[key]storedForm{}, keys: map[balanceName]key{}}
}

// keyOf returns what balanceKey does.
func (t *table) keyOf(tenant, id string) key {
	name := balanceName{tenant: tenant, id: id}
	k, have := t.keys[name]
	if !have {
		if len(t.keys) >= maxCached {
			clear(t.keys)
		}
		k = balanceKey(tenant, id)
		t.keys[balanceName{tenant: strings.Clone(tenant), id: strings.Clone(id)}] = k
	}
	return k
}

// get returns a record, or nil if there is none or the key is empty. A failed read sets Fold.Err, which makes the
// Fold unusable.
func (t *table) get(ctx context.Context, k key) *Balance {
	if k == "" {
		return nil
	}
	if _, have := t.records[k]; !have {
		record, form := t.read(ctx, k)
		t.records[k] = record
		t.remember(k, form)
	}
	return t.records[k]
}

func (t *table) remember(k key, form storedForm) {
	t.bytes += form.size - t.stored[k].size
	t.stored[k] = form
}

// read returns the stored record, which is nil if there is none.
func (t *table) read(ctx context.Context, k key) (record *Balance, form storedForm) {
	if t.fold.err != nil {
		return nil, form
	}
	msg, err := t.fold.readBalance(ctx, t.prefix+string(k))
	if err == nil {
		record, err = store.Decode[*Balance](msg.Data)
		form = formOf(msg.Subject, msg.Header, msg.Data)
	}
	if !errors.Is(err, store.ErrNotFound) {
		t.fold.err = err
	}
	return record, form
}

// put takes a balance that get has been asked for.
func (t *table) put(k key, record *Balance) {
	t.records[k], t.changed[k] = record, struct{}{}
}

// evict drops the unchanged records from memory. They can be read again when they are needed.
func (t *table) evict() {
	maps.DeleteFunc(t.records, func(k key, _ *Balance) bool {
		_, changed := t.changed[k]
		if !changed {
			t.bytes -= t.stored[k].size
			delete(t.stored, k)
		}
		return !changed
	})
}

// want adds the key to those that a Fold is about to read together. The Fold calls the function with the
// record's message, or with nil if it has none.
func (t *table) want(wanted map[string]func(*store.Message) error, k key) {
	if _, have := t.records[k]; have || k == "" {
		return
	}
	wanted[t.prefix+string(k)] = func(msg *store.Message) (err error) {
		var record *Balance
		var form storedForm
		if msg != nil {
			form = formOf(msg.Subject, msg.Header, msg.Data)
			record, err = store.Decode[*Balance](msg.Data)
		}
		t.records[k] = record
		t.remember(k, form)
		return err
	}
}

// flush appends a message for each changed record, and marks all records as unchanged.
func (t *table) flush(msgs []*nats.Msg) ([]*nats.Msg, error) {
	for k := range t.changed {
		text, err := store.Encode(t.records[k])
		if err != nil {
			return nil, err
		}
		msg := &nats.Msg{Subject: t.prefix + string(k), Data: text}
		form := formOf(msg.Subject, msg.Header, msg.Data)
		t.fold.head.Digest += form.hash - t.stored[k].hash
		t.remember(k, form)
		msgs = append(msgs, msg)
	}
	clear(t.changed)
	return msgs, nil
}
