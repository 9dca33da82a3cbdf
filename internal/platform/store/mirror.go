package store

import (
	"context"
	"errors"
	"iter"
	"maps"
	"strings"
	"sync/atomic"
	"time"
)

// scanAbove is the most writes that a Mirror catches up on with one request each. For more, it is worth creating a
// consumer to scan them.
const scanAbove = 200

// A Mirror keeps a copy of a bucket in memory. Unlike a watch, it knows how
// old its copy can be, so a reader can ask for every write up to some moment.
type Mirror[T any] struct {
	bucket   *Bucket[T]
	snapshot atomic.Pointer[Snapshot[T]]
	mutex    chan struct{} // lets one caller at a time read from NATS; a channel, so that the wait can be cancelled
}

// A Snapshot is a bucket at one moment. It must not be changed.
type Snapshot[T any] struct {
	// Records keeps the same pointer for a key until that key is written.
	Records map[string]*T
	// Revision is the revision of the bucket's latest write.
	Revision uint64

	created time.Time // distinguishes the bucket from one that was recreated with the same name
	asOf    time.Time
	// server changes whenever another server, or one that has started again, may be serving the bucket.
	server serverID
}

type serverID struct {
	reconnects uint64
	leader     string
}

// NewMirror returns an empty Mirror, which loads itself when first read.
func NewMirror[T any](bucket *Bucket[T]) *Mirror[T] {
	m := &Mirror[T]{bucket: bucket, mutex: make(chan struct{}, 1)}
	m.snapshot.Store(&Snapshot[T]{})
	return m
}

// Since returns a snapshot that includes every write that was acknowledged before moment. It reads from NATS
// unless the cached snapshot is newer than moment, and concurrent callers share that read. A snapshot from the
// same clock tick as moment does not count as newer, because a write may have come between the two.
func (m *Mirror[T]) Since(ctx context.Context, moment time.Time) (*Snapshot[T], error) {
	if have := m.snapshot.Load(); have.asOf.After(moment) {
		return have, nil
	}
	select {
	case m.mutex <- struct{}{}:
		defer func() { <-m.mutex }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	have := m.snapshot.Load()
	if have.asOf.After(moment) {
		return have, nil
	}
	next, err := m.catchUp(ctx, *have)
	if err != nil {
		return nil, err
	}
	m.snapshot.Store(next)
	return next, nil
}

func (m *Mirror[T]) catchUp(ctx context.Context, s Snapshot[T]) (*Snapshot[T], error) {
	asOf, server := time.Now(), serverID{reconnects: m.bucket.stream.js.Conn().Stats().Reconnects}
	info, err := m.bucket.stream.Info(ctx)
	if err != nil {
		return nil, err
	}
	if info.Cluster != nil {
		server.leader = info.Cluster.Leader
	}
	// A server that has started again may have lost records, and may since have given their revisions to others.
	mayHaveLost := m.bucket.copies != nil && server != s.server
	afresh := s.Records == nil || mayHaveLost || !info.Created.Equal(s.created) || info.State.LastSeq < s.Revision
	if afresh {
		s = Snapshot[T]{created: info.Created, server: server, Records: map[string]*T{}}
	}
	s.asOf = asOf
	if info.State.LastSeq == s.Revision && !afresh {
		return &s, nil
	}
	s.Records = maps.Clone(s.Records)
	// lacking has the keys whose copies are ahead of what has been read. The copies are read first, since they are written last.
	var lacking map[string]uint64
	if afresh && m.bucket.copies != nil {
		if lacking, err = m.bucket.copies.revisions(ctx, m.bucket.prefix+">"); err != nil {
			return nil, err
		}
	}
	for msg, err := range m.changes(ctx, s.Revision, info.State.LastSeq) {
		if err == nil {
			err = m.apply(&s, msg)
		}
		if err != nil {
			return nil, err
		}
		s.Revision = msg.Sequence
		if lacking[msg.Subject] <= msg.Sequence {
			delete(lacking, msg.Subject)
		}
	}
	s.Revision = max(s.Revision, info.State.LastSeq)
	for subject := range lacking {
		msg, err := m.bucket.copies.read(ctx, subject, false)
		if err == nil {
			err = m.apply(&s, msg)
		}
		if err != nil {
			return nil, err
		}
	}
	return &s, nil
}

// changes yields the bucket's messages after a revision. end is the bucket's last sequence when it was last seen.
func (m *Mirror[T]) changes(ctx context.Context, after, end uint64) iter.Seq2[*Message, error] {
	return func(yield func(*Message, error) bool) {
		filter := m.bucket.prefix + ">"
		if end-after > scanAbove {
			for msg, err := range m.bucket.stream.Scan(ctx, filter, after+1) {
				if !yield(msg, err) || err != nil {
					return
				}
				after = msg.Sequence
			}
		}
		// A key that is written again during the catch-up moves to a sequence after end, so read to the very end of
		// the stream instead of stopping there.
		for {
			msg, err := m.bucket.stream.Next(ctx, filter, after+1)
			if errors.Is(err, ErrNotFound) || !yield(msg, err) || err != nil {
				return
			}
			after = msg.Sequence
		}
	}
}

func (m *Mirror[T]) apply(s *Snapshot[T], msg *Message) error {
	key := strings.TrimPrefix(msg.Subject, m.bucket.prefix)
	switch record, err := m.bucket.decode(msg); {
	case errors.Is(err, ErrNotFound):
		delete(s.Records, key)
	case err != nil:
		return err
	default:
		s.Records[key] = &record
	}
	return nil
}

// Differs reports whether anything was written between an earlier snapshot,
// which may be nil, and this one.
func (s *Snapshot[T]) Differs(earlier *Snapshot[T]) bool {
	return earlier == nil || s.Revision != earlier.Revision || !s.created.Equal(earlier.created) || s.server != earlier.server
}
