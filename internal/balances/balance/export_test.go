package balance

import (
	"context"
	"encoding/base64"
	"fmt"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

func (s *Store) SetPackBytes(n int) { s.packBytes = n }

func (f *Fold) AssumeVerified(replica string) { f.verified = append(f.verified, replica) }

// StoreAsFormat1 turns the balances back into format 1, with a subject for each record. The Fold must be loaded, and
// is then to be discarded.
func (f *Fold) StoreAsFormat1(ctx context.Context) error {
	records := map[ref]*record{}
	for n := range f.store.eachPack(ctx, f.head, f.head.Packs.First) {
		if n.err != nil {
			return n.err
		}
		for _, s := range n.pack.slots {
			records[s.ref] = f.records.load(ctx, s.ref)
		}
	}
	for _, r := range f.records.tailOrder {
		records[r.ref] = r
	}
	head := f.head
	for _, r := range records {
		kind, value := transactionKind, any(r.transaction)
		if r.hold != nil {
			kind, value = holdKind, r.hold
		} else if r.pool != nil {
			kind, value = poolKind, r.pool
		}
		text, err := store.Encode(value)
		if err != nil {
			return err
		}
		msg := &nats.Msg{Subject: head.prefix(kind) + base64.RawURLEncoding.EncodeToString(r.ref[:]), Data: text}
		if !r.isOpen() {
			msg.Header = nats.Header{jetstream.MsgTTLHeader: {f.horizon.String()}}
		}
		head.Digest += hashOf(msg.Subject, msg.Header, msg.Data)
		if _, err := f.store.js.PublishMsg(ctx, msg); err != nil {
			return fmt.Errorf("store %s: %w", msg.Subject, err)
		}
	}
	for _, kind := range []string{packKind, tailKind} {
		if err := f.store.stream.Purge(ctx, head.prefix(kind)+"*"); err != nil {
			return err
		}
	}
	head.Format, head.Packs = 0, packs{}
	return f.store.putHead(ctx, &head)
}
