package balance

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// A stream that loses a record does not say so: the balance is absent, or has its previous figures again. So each
// commit also stores the sum of the hashes of all the balances. The packs have checks of their own: see packs.go.

// ErrDamaged is wrapped by the error for stored records that are not those that were committed.
var ErrDamaged = errors.New("the stored balances are not the ones that were committed")

// ErrBehind is returned by Verify for a replica that does not have the last commit yet.
var ErrBehind = errors.New("a replica of the balances is behind")

// hashOf returns what a record adds to Head.Digest. Only format 1 has records with a TTL, and only its migration
// leaves empty ones.
func hashOf(subject string, header nats.Header, data []byte) uint64 {
	if header.Get(jetstream.MsgTTLHeader) != "" || len(data) == 0 {
		return 0
	}
	sum := sha256.Sum256(append([]byte(subject+" "), data...))
	return binary.LittleEndian.Uint64(sum[:])
}

// Verify reads every record that Head.Digest covers, and returns ErrDamaged unless they are those of the last commit.
// replica names the server to read from, and is empty for a stream that is not replicated. Verify must come before
// any change. If the last commit was made by a release without digests, the next one has one.
func (f *Fold) Verify(ctx context.Context, replica string) error {
	if replica != "" {
		revision, err := f.store.revisionOn(ctx, replica)
		if err != nil {
			return err
		}
		if revision < f.head.Revision {
			return ErrBehind
		}
	}
	var digest uint64
	kinds := []string{balanceKind}
	if f.head.NeedsMigration() {
		kinds = append(kinds, holdKind, poolKind)
	}
	for _, kind := range kinds {
		records := f.store.stream.Scan(ctx, f.head.prefix(kind)+">", 1)
		if replica != "" {
			records = f.store.stream.ScanReplica(ctx, replica, f.head.prefix(kind)+">")
		}
		for msg, err := range records {
			if err != nil {
				return err
			}
			digest += hashOf(msg.Subject, msg.Header, msg.Data)
		}
	}
	now, err := f.store.Head(ctx)
	switch {
	case err != nil:
		return err
	case now.Revision != f.head.Revision:
		return store.ErrConflict
	case f.head.HasDigest && digest != f.head.Digest:
		return ErrDamaged
	}
	f.head.Digest, f.head.HasDigest = digest, true
	if replica != "" {
		f.verified = append(f.verified, replica)
	}
	return nil
}

// revisionOn returns the revision of the Head that one server has, or 0.
func (s *Store) revisionOn(ctx context.Context, replica string) (revision uint64, err error) {
	for msg, err := range s.stream.ScanReplica(ctx, replica, headSubject()) {
		if err != nil {
			return 0, err
		}
		revision = msg.Sequence
	}
	return revision, nil
}

// awaitReplica waits until a server has the Head with a revision, or a later one.
func (s *Store) awaitReplica(ctx context.Context, replica string, revision uint64) error {
	for deadline := time.Now().Add(store.RequestTimeout); ; {
		reached, err := s.revisionOn(ctx, replica)
		if err != nil || reached >= revision {
			return err
		}
		if time.Now().After(deadline) || !backoff.Sleep(ctx, 100*time.Millisecond) {
			return ErrBehind
		}
	}
}

// ConfirmNoHead is for a caller that has found no Head. It returns an error if another replica has one, and then
// asks for another leader.
func (s *Store) ConfirmNoHead(ctx context.Context, replicas []string) error {
	var elsewhere bool
	for _, replica := range replicas {
		revision, err := s.revisionOn(ctx, replica)
		if err != nil {
			return err
		}
		elsewhere = elsewhere || revision != 0
	}
	// Another writer may have made the first commit meanwhile.
	if now, err := s.Head(ctx); err != nil || now.Revision != 0 {
		return cmp.Or(err, store.ErrConflict)
	}
	if elsewhere {
		s.stream.ReportUnreadable(ctx, headSubject())
		return fmt.Errorf("%w on the stream's leader", ErrDamaged)
	}
	return nil
}

// Replicas returns what store.CurrentReplicas does for the balances' stream, sorted.
func (s *Store) Replicas(ctx context.Context) ([]string, error) {
	info, err := s.stream.Info(ctx)
	if err != nil {
		return nil, err
	}
	return slices.Sorted(slices.Values(store.CurrentReplicas(info))), nil
}

// ReplicaCount returns how many replicas the stream is meant to have.
func (s *Store) ReplicaCount(ctx context.Context) (int, error) {
	info, err := s.stream.Info(ctx)
	if err != nil {
		return 0, err
	}
	return info.Config.Replicas, nil
}

// HasRecords reports whether any balance or transaction is stored, with or without a Head.
func (s *Store) HasRecords(ctx context.Context) (bool, error) {
	next, err := s.unusedGeneration(ctx)
	return next > 0, err
}

// unusedGeneration returns the generation after that of the newest record, or 0 if there is no record.
func (s *Store) unusedGeneration(ctx context.Context) (int, error) {
	msg, err := s.stream.Last(ctx, streams.BalanceSubject("*.*.>"))
	if errors.Is(err, store.ErrNotFound) {
		return 0, nil
	}
	if err != nil {
		return 0, err
	}
	token, _, _ := strings.Cut(strings.TrimPrefix(msg.Subject, streams.BalanceSubject("")), ".")
	generation, err := strconv.Atoi(token)
	if err != nil {
		return 0, fmt.Errorf("%s has a message on %.100q, which is not one of its subjects", streams.Balances, msg.Subject)
	}
	return generation + 1, nil
}

// Discard is like Rebuild, for balances that cannot be trusted, and neither can their Head, which may be zero. Events
// up to the sequence quiet raise no alert. checked becomes Head.Checked. Discard returns store.ErrConflict if another
// writer has replaced head.
func (s *Store) Discard(ctx context.Context, head Head, quiet uint64, checked time.Time) error {
	generation, err := s.unusedGeneration(ctx)
	if err != nil {
		return err
	}
	logInfo, err := s.log.Info(ctx)
	if err != nil {
		return err
	}
	next := Head{Generation: generation, Quiet: quiet, Checked: checked, HasDigest: true, Format: packedFormat, Revision: head.Revision}
	if head.Revision != 0 || generation > 0 {
		next.Generation, next.Until = max(generation, head.Generation+1), logInfo.State.LastSeq
	}
	return s.putHead(ctx, &next)
}
