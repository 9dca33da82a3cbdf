package attempt

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// A Head is the retry of the event that holds an ordered endpoint up.
//
// Such an endpoint's consumer has a window of one. An event that fails stays on
// it, nak'd, and so holds the rest on every replica. Its retry is kept under a
// key, for its number and its time. Just after ordering is turned on there can be several.
type Head struct {
	Retry *Retry    `json:"retry"`
	Saved time.Time `json:"saved"`
}

// Heads keeps them, each for an endpoint's live consumer or for a replay's.
type Heads struct {
	bucket *store.Bucket[Head]
	log    *Log
}

// NewHeads returns a handle on the heads.
func NewHeads(js jetstream.JetStream) *Heads {
	return &Heads{store.NewBucket[Head](js, streams.Positions), NewLog(js)}
}

func headsOf(endpoint, replay string) string {
	return endpoint + "." + cmp.Or(replay, "live") + ".head"
}

func headKey(endpoint, replay string, sequence uint64) string {
	return fmt.Sprint(headsOf(endpoint, replay), ".", sequence)
}

// Get returns the head at a sequence of the log, or store.ErrNotFound.
func (h *Heads) Get(ctx context.Context, endpoint, replay string, sequence uint64) (Head, error) {
	head, _, err := h.bucket.Get(ctx, headKey(endpoint, replay, sequence))
	return head, err
}

// Save stores a retry as a head.
func (h *Heads) Save(ctx context.Context, endpoint string, r *Retry) error {
	key := headKey(endpoint, r.Replay, r.Sequence)
	return store.Contend(ctx, func() error {
		_, revision, err := h.bucket.Get(ctx, key)
		if err == nil || errors.Is(err, store.ErrNotFound) {
			_, err = h.bucket.Put(ctx, key, Head{r, time.Now().UTC()}, revision)
		}
		return err
	})
}

// Drop removes a retry's head.
func (h *Heads) Drop(ctx context.Context, endpoint string, r *Retry) error {
	return h.bucket.Forget(ctx, headKey(endpoint, r.Replay, r.Sequence))
}

// Cancel ends a cancelled replay's heads, each with a record. Two callers write one.
func (h *Heads) Cancel(ctx context.Context, endpoint, replay string, owes func(sequence uint64, tenant, eventType string) bool) error {
	for head, err := range h.bucket.Below(ctx, headsOf(endpoint, replay)) {
		if err != nil {
			return err
		}
		record := head.Retry.Cancel(endpoint, owes)
		record.Time = head.Saved
		if _, err := h.log.Append(ctx, []*Record{record}); err != nil {
			return err
		}
	}
	return h.bucket.Forget(ctx, headsOf(endpoint, replay))
}
