package audit

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"slices"

	"github.com/go-json-experiment/json"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

const (
	// partSize keeps a part, once it is encoded, below the server's default limit of 1 MiB for a message.
	partSize = 256 << 10
	// maxTally is the size of a tally with some 25 million scattered deliveries that are open.
	maxTally = 256 * partSize
	headKey  = "head"
)

// A tallyStore keeps the latest tally of any process, so that a new process goes on from there.
type tallyStore struct {
	heads *store.Bucket[tallyHead]
	parts *store.Bucket[[]byte]
}

// A tallyHead has the start of an encoded tally. The rest is in parts, which are written before it.
type tallyHead struct {
	Start  []byte `json:"start"`
	Digest []byte `json:"digest"`
	// The keys of the parts are "part.<Name>.<number>".
	Name  string `json:"name,omitzero"`
	Parts int    `json:"parts,omitzero"`
}

func newTallyStore(js jetstream.JetStream) *tallyStore {
	return &tallyStore{heads: store.NewSection[tallyHead](js, streams.State, "audit"), parts: store.NewSection[[]byte](js, streams.State, "audit")}
}

func (h tallyHead) partsKey() string     { return "part." + h.Name }
func (h tallyHead) partKey(n int) string { return fmt.Sprint(h.partsKey(), ".", n) }

// load returns the stored tally, or an empty one.
func (s *tallyStore) load(ctx context.Context, log *slog.Logger) (*tally, error) {
	empty := &tally{Endpoints: map[string]*pending{}}
	for previous := uint64(0); ; {
		head, revision, err := s.heads.Get(ctx, headKey)
		if errors.Is(err, store.ErrNotFound) {
			return empty, nil
		}
		if err == nil && revision == previous {
			log.Warn("part of what the continuous audit remembered is gone, so it reads the whole log again")
			return empty, nil
		}
		text := head.Start
		for n := 0; err == nil && n < head.Parts; n++ {
			var part []byte
			part, _, err = s.parts.Get(ctx, head.partKey(n))
			text = append(text, part...)
		}
		if err == nil {
			return empty, json.Unmarshal(text, empty)
		}
		if !errors.Is(err, store.ErrNotFound) {
			return nil, fmt.Errorf("read the state of the continuous audit: %w", err)
		}
		previous = revision // another process may have replaced the parts
	}
}

// save stores the tally, and returns its size in bytes.
func (s *tallyStore) save(ctx context.Context, t *tally) (size int, err error) {
	text, err := json.Marshal(t, json.Deterministic(true))
	if err != nil {
		return 0, fmt.Errorf("encode the state of the continuous audit: %w", err)
	}
	if len(text) > maxTally {
		return len(text), fmt.Errorf("the state of the continuous audit has %d bytes, and at most %d are stored", len(text), maxTally)
	}
	old, revision, err := s.heads.Get(ctx, headKey)
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		return len(text), err
	}
	digest, parts := sha256.Sum256(text), slices.Collect(slices.Chunk(text, partSize))
	if bytes.Equal(old.Digest, digest[:]) {
		return len(text), nil
	}
	head := tallyHead{Start: parts[0], Digest: digest[:], Name: rand.Text(), Parts: len(parts) - 1}
	for n, part := range parts[1:] {
		if _, err := s.parts.Put(ctx, head.partKey(n), part, 0); err != nil {
			return len(text), errors.Join(err, s.dropParts(ctx, head))
		}
	}
	_, err = s.heads.Put(ctx, headKey, head, revision)
	switch {
	case errors.Is(err, store.ErrConflict):
		return len(text), s.dropParts(ctx, head) // the other process's tally is as good
	case err != nil:
		return len(text), err
	default:
		return len(text), s.dropParts(ctx, old)
	}
}

func (s *tallyStore) dropParts(ctx context.Context, head tallyHead) error {
	if head.Parts == 0 {
		return nil
	}
	return s.parts.Forget(ctx, head.partsKey())
}
