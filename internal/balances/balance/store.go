package balance

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// The kinds of message. Only format 1 has the last three.
const (
	balanceKind     = "balance"
	packKind        = "pack"
	tailKind        = "tail"
	transactionKind = "transaction"
	holdKind        = "hold"
	poolKind        = "pool"
)

// A Head is the checkpoint of the stored balances: it says how much of the log they reflect. It is the last
// message of every commit.
type Head struct {
	// Sequence is how far the log has been folded.
	Sequence uint64 `json:"seq"`
	// Stored is when the message at that sequence was stored.
	Stored time.Time `json:"stored,omitzero"`
	// Generation counts rebuilds. Each generation starts with no balances, and is stored under its own subjects.
	Generation int `json:"generation"`
	// Quiet is how far the log had been folded before the last rebuild. Events up to that sequence have already
	// raised their alerts, and raise none again.
	Quiet uint64 `json:"quiet,omitzero"`
	// Until is how far the log reached when the balances were last discarded because of damage.
	Until uint64 `json:"until,omitzero"`
	// Gap is the last sequence that left the log before it was folded, or after which events were lost. Those events
	// were stored no later than GapEnd. GapLost is set if the cause was damage and not retention.
	Gap     uint64    `json:"gap,omitzero"`
	GapEnd  time.Time `json:"gap_end,omitzero"`
	GapLost bool      `json:"gap_lost,omitzero"`
	// Digest is the sum of the hashes of the balances, and of any open holds and pools that are still stored as in
	// format 1. It counts only if HasDigest is set.
	Digest    uint64 `json:"digest,omitzero"`
	HasDigest bool   `json:"has_digest,omitzero"`
	// Checked is the time of the last incident of damage to the balances that has been dealt with.
	Checked time.Time `json:"checked,omitzero"`
	// Horizon is the horizon of the last writer, in seconds. Raised is when it was last increased, or records were
	// lost: a record from before then may be gone although it is within the horizon.
	Horizon int64     `json:"horizon_seconds,omitzero"`
	Raised  time.Time `json:"raised,omitzero"`
	// Outbox is how many messages of alerts may still have to be published.
	Outbox int `json:"outbox,omitzero"`
	// Format is 0 in format 1.
	Format  int     `json:"format,omitzero"`
	Packs   packs   `json:"packs,omitzero"`
	Renewed renewal `json:"renewed,omitzero"`
	// Migration is set while records are moved from format 1. Migrated is when that ended.
	Migration *migration `json:"migration,omitzero"`
	Migrated  time.Time  `json:"migrated,omitzero"`

	Revision uint64 `json:"-"`
}

// Knows reports whether a balance, which may be nil, has values that can be trusted.
func (h Head) Knows(b *Balance) bool { return b != nil && b.Opened > h.Gap }

// Waiting describes what an unknown balance needs in order to become known.
func (h Head) Waiting(b *Balance) string {
	if h.Rebuilding() {
		return fmt.Sprintf("waiting for the rebuild of the balances, which has reached sequence %d of %d", h.Sequence, max(h.Quiet, h.Until))
	}
	if b != nil && b.Opened != 0 {
		neededType := typeSnapshot
		if b.Version != nil {
			neededType = typeUpdated
		}
		if h.GapLost {
			return fmt.Sprintf("waiting for %s: storage lost events at sequence %d, which may have changed it", neededType, h.Gap)
		}
		return fmt.Sprintf("waiting for %s: retention removed events up to sequence %d before they were counted", neededType, h.Gap)
	}
	return "waiting for the balance's opening values, from balance.created, balance.snapshot or balance.updated"
}

// Rebuilding reports whether the balances are still behind where they were before a rebuild.
func (h Head) Rebuilding() bool { return h.Sequence < max(h.Quiet, h.Until) }

// Last returns the last message that was folded. Its Stored is 0 if that message was absent.
func (h Head) Last() store.Ref {
	if h.Stored.IsZero() {
		return store.Ref{Sequence: h.Sequence}
	}
	return store.NewRef(h.Sequence, h.Stored)
}

func (h Head) prefix(kind string) string {
	return streams.BalanceSubject(fmt.Sprintf("%d.%s.", h.Generation, kind))
}

func headSubject() string { return streams.BalanceSubject("head") }

// A Store is the balances in NATS. It is safe for concurrent use.
type Store struct {
	js          jetstream.JetStream
	stream, log *store.Stream
	tasks       *store.Bucket[announcement]
	// packBytes is the constant, except in tests.
	packBytes int
}

// NewStore returns a handle on the balances.
func NewStore(js jetstream.JetStream) *Store {
	return &Store{
		js: js, stream: store.NewStream(js, streams.Balances), log: store.NewStream(js, streams.Log),
		tasks: store.NewSection[announcement](js, streams.State, "balances"), packBytes: packBytes,
	}
}

// Head returns the current Head, which is zero before the first commit.
func (s *Store) Head(ctx context.Context) (Head, error) {
	msg, err := s.stream.Last(ctx, headSubject())
	if errors.Is(err, store.ErrNotFound) {
		return Head{}, nil
	}
	if err != nil {
		return Head{}, err
	}
	return decodeHead(msg)
}

func decodeHead(msg *store.Message) (Head, error) {
	head, err := store.Decode[Head](msg.Data)
	head.Revision = msg.Sequence
	return head, err
}

// putHead stores msgs and then head, provided that the stored Head still has head.Revision.
func (s *Store) putHead(ctx context.Context, head *Head, msgs ...*nats.Msg) error {
	text, err := store.Encode(head)
	if err != nil {
		return err
	}
	last := &nats.Msg{Subject: headSubject(), Header: store.Expect(head.Revision), Data: text}
	if len(msgs) == 0 {
		head.Revision, err = s.stream.Swap(ctx, last, head.Revision)
	} else {
		head.Revision, err = s.stream.Commit(ctx, append(msgs, last))
	}
	return err
}
