package balance

import (
	"context"

	"github.com/nats-io/nats.go"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// To go through the balances, as Verify does, NATS reads every file of the stream from the oldest balance on. One
// balance that has been idle for a week would have it read a week of packs. So idle balances are stored again from time
// to time, and that work depends on the number of balances alone.

// After every renewAfter packs, up to renewedAtOnce balances of up to renewedBytes in all are stored again.
const renewAfter, renewedAtOnce, renewedBytes = 128, 1000, 4 << 20

// A renewal is the part of the Head that says when idle balances were last stored again: before which pack, and at
// which revision.
type renewal struct {
	Pack     uint32 `json:"pack"`
	Revision uint64 `json:"revision"`
}

// Tidy removes the packs that have expired, and moves idle balances to the stream's end. It is cheap unless either is
// due, and is called after each commit.
func (f *Fold) Tidy(ctx context.Context) error {
	if err := f.expire(ctx); err != nil {
		return err
	}
	if f.head.Packs.Next-f.head.Renewed.Pack < renewAfter {
		return nil
	}
	idle, err := f.readIdleBalances(ctx)
	if err != nil {
		return err
	}
	f.head.Renewed = renewal{Pack: f.head.Packs.Next, Revision: f.head.Revision}
	var msgs []*nats.Msg
	for _, msg := range idle {
		if f.isFull(len(msgs)) {
			if err := f.flush(ctx, msgs); err != nil {
				return err
			}
			msgs = nil
		}
		msgs = append(msgs, &nats.Msg{Subject: msg.Subject, Data: msg.Data})
	}
	return f.flush(ctx, msgs)
}

// readIdleBalances returns the oldest of the balances that have not been stored since the last renewal.
func (f *Fold) readIdleBalances(ctx context.Context) (idle []*store.Message, err error) {
	var subjects []string
	var bytes int
	for msg, err := range f.store.stream.Scan(ctx, f.head.prefix(balanceKind)+">", 1) {
		if err != nil {
			return nil, err
		}
		if msg.Sequence > f.head.Renewed.Revision || len(subjects) == renewedAtOnce || bytes > renewedBytes {
			break
		}
		subjects, bytes = append(subjects, msg.Subject), bytes+len(msg.Data)
	}
	// The scan may have come from a replica that is behind, so the balances are read again together with the Head.
	for part, err := range f.store.readInParts(ctx, subjects, f.head.Revision, f.comparesReplicas) {
		if err != nil {
			return nil, err
		}
		if part.head.Revision != f.head.Revision {
			return nil, store.ErrConflict
		}
		for _, msg := range part.found {
			idle = append(idle, msg)
		}
	}
	return idle, nil
}
