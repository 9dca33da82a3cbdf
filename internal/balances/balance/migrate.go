package balance

import (
	"context"
	"fmt"
	"iter"
	"maps"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// Format 1 has a subject for each transaction, hold and pool, and a TTL on those that expire. This file moves them
// into packs.

const (
	// packedFormat is the format that has packs.
	packedFormat = 2
	// migratedAtOnce bounds the records that one commit moves.
	migratedAtOnce = 2000
)

// A migration is the part of the Head that says how far the records of format 1 have been moved.
type migration struct {
	// The balances' stream has been read up to the sequence Through. End is beyond the last of them.
	Through uint64 `json:"through"`
	End     uint64 `json:"end"`
	// Done is how many were moved, of about Total.
	Done  uint64 `json:"done"`
	Total uint64 `json:"total"`
}

// NeedsFormat makes a Head with packs unreadable to the first release. That release reads the Head before it folds,
// shows or rebuilds anything, and one that is folding already cannot commit over a Head that it has not read.
func (h Head) NeedsFormat() int { return h.Format }

// NeedsMigration reports whether any record may still be stored as in format 1.
func (h Head) NeedsMigration() bool { return h.Format < packedFormat || h.Migration != nil }

// migrate does what is left of the migration. Each commit adds records to packs and empties their subjects, so a
// record is in exactly one place wherever the migration is interrupted.
func (f *Fold) migrate(ctx context.Context, report func(Task)) error {
	if !f.head.NeedsMigration() {
		return nil
	}
	if f.head.Migration == nil {
		info, err := f.store.stream.Info(ctx)
		if err != nil {
			return err
		}
		f.head.Format, f.head.Migration = packedFormat, &migration{End: f.head.Revision, Total: info.State.Msgs}
		if err := f.flush(ctx, nil); err != nil {
			return err
		}
	}
	if err := f.moveRecords(ctx, report); err != nil {
		return err
	}
	for _, kind := range []string{transactionKind, holdKind, poolKind} {
		if err := f.store.stream.Purge(ctx, f.head.prefix(kind)+"*"); err != nil {
			return err
		}
	}
	f.head.Migration, f.head.Migrated = nil, time.Now().UTC()
	return f.flush(ctx, nil)
}

// moveRecords reads each replica in turn, because no checksum covers the records that expire, and the purge would take
// from all replicas one that a single replica has lost. A replica that has the last commit has only empty messages for
// the records that were moved, so none is moved twice.
func (f *Fold) moveRecords(ctx context.Context, report func(Task)) error {
	m, filter := f.head.Migration, f.head.prefix("*")+"*"
	if m.Through == m.End {
		return nil
	}
	if len(f.verified) == 0 {
		if err := f.moveScanned(ctx, f.store.stream.Scan(ctx, filter, m.Through+1), report); err != nil {
			return err
		}
	}
	for _, replica := range f.verified {
		if err := f.store.awaitReplica(ctx, replica, f.head.Revision); err != nil {
			return err
		}
		if err := f.moveScanned(ctx, f.store.stream.ScanReplica(ctx, replica, filter), report); err != nil {
			return err
		}
	}
	m.Through = m.End
	return f.flush(ctx, nil)
}

func (f *Fold) moveScanned(ctx context.Context, msgs iter.Seq2[*store.Message, error], report func(Task)) error {
	m, generation := f.head.Migration, streams.BalanceSubject(strconv.Itoa(f.head.Generation)+".")
	var emptied []*nats.Msg
	for msg, err := range msgs {
		if err != nil {
			return err
		}
		if msg.Sequence >= m.End {
			break
		}
		if msg.Sequence > m.Through {
			m.Through, m.Done = msg.Sequence, m.Done+1
		}
		kind, k, _ := strings.Cut(strings.TrimPrefix(msg.Subject, generation), ".")
		if kind != transactionKind && kind != holdKind && kind != poolKind {
			continue
		}
		if err := f.moveRecord(kind, key(k), msg); err != nil {
			return fmt.Errorf("migrate %s: %w", msg.Subject, err)
		}
		// A purge alone would leave the timer of the message's TTL in the server's memory. Replacing it does not.
		emptied = append(emptied, &nats.Msg{Subject: msg.Subject})
		if len(emptied) == migratedAtOnce || f.isFull(len(emptied)) {
			if err := f.flush(ctx, emptied); err != nil {
				return err
			}
			emptied = nil
			f.records.evict()
			report(Task{Work: workMigrate, Done: m.Done, Total: m.Total})
		}
	}
	return f.flush(ctx, emptied)
}

func (f *Fold) moveRecord(kind string, k key, msg *store.Message) (err error) {
	r, lifetime := &record{ref: k.ref()}, f.horizon
	if ttl := msg.Header.Get(jetstream.MsgTTLHeader); ttl != "" {
		lifetime, err = time.ParseDuration(ttl)
		if err != nil {
			return err
		}
	}
	r.expires = msg.Time.Add(lifetime).Unix() + 1
	switch kind {
	case transactionKind:
		r.transaction, err = store.Decode[*transaction](msg.Data)
	case holdKind:
		r.hold, err = store.Decode[*hold](msg.Data)
	default:
		r.pool, err = store.Decode[*pool](msg.Data)
	}
	if err != nil {
		return err
	}
	if r.transaction == nil && r.hold == nil && (r.pool == nil || r.pool.Remaining == nil) {
		return fmt.Errorf("%w: the record is empty", ErrDamaged)
	}
	f.head.Digest -= hashOf(msg.Subject, msg.Header, msg.Data)
	f.records.markChanged(r)
	return nil
}

// RaiseStreamFormat writes the format of the migrated balances into their stream's metadata, unless it is there. From
// then on every service of an earlier release refuses to start, and those that are running fail their readiness.
func (s *Store) RaiseStreamFormat(ctx context.Context) error {
	info, err := s.stream.Info(ctx)
	if err != nil {
		return err
	}
	config := info.Config
	stored, _ := strconv.Atoi(config.Metadata[streams.FormatKey]) // it is 0 if it is missing
	if stored >= packedFormat {
		return nil
	}
	config.Metadata = map[string]string{}
	maps.Copy(config.Metadata, info.Config.Metadata)
	config.Metadata[streams.FormatKey] = strconv.Itoa(packedFormat)
	ctx, cancel := context.WithTimeout(ctx, store.RequestTimeout)
	defer cancel()
	if _, err := s.js.UpdateStream(ctx, config); err != nil {
		return fmt.Errorf("update stream %s: %w", streams.Balances, err)
	}
	return nil
}
