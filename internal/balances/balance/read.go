package balance

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// comparedReads is how often a read is sent so that it reaches an intact replica. NATS gives each to a replica at
// random. If one replica of three is damaged, the chance that all go to that one is 1 in 43 million.
const comparedReads = 16

// replicaStart is longer than a replica that has started takes to respond to direct reads, once there is a leader.
const replicaStart = 10 * time.Second

// Get returns a tenant's balances by id, and a Head that is at least as new as they are. A balance that no event
// has named is nil. On a cluster, one replica's word that a balance is absent is not enough.
func (s *Store) Get(ctx context.Context, tenant string, ids ...string) (found map[string]*Balance, head Head, err error) {
	err = store.Contend(ctx, func() (err error) {
		found, head, err = s.getOnce(ctx, tenant, ids, false)
		absent := slices.DeleteFunc(slices.Clone(ids), func(id string) bool { return found[id] != nil })
		if err != nil || len(absent) == 0 || !s.stream.IsClustered() {
			return err
		}
		elsewhere, later, err := s.getOnce(ctx, tenant, absent, true)
		if err == nil && later.Generation != head.Generation {
			return store.ErrConflict
		}
		maps.Copy(found, elsewhere)
		head = later
		return err
	})
	return found, head, err
}

// getOne is like Get for one balance. On a cluster it always compares the replicas, because a damaged one may also have
// earlier figures again.
func (s *Store) getOne(ctx context.Context, tenant, id string) (*Balance, Head, error) {
	isClustered := s.stream.IsClustered()
	for deadline := time.Now().Add(store.RequestTimeout); ; {
		var found map[string]*Balance
		var head Head
		err := store.Contend(ctx, func() (err error) {
			found, head, err = s.getOnce(ctx, tenant, []string{id}, isClustered)
			return err
		})
		if err != nil || found[id] != nil || !isClustered {
			return found[id], head, err
		}
		exists, err := s.isOnStartingReplica(ctx, head.prefix(balanceKind)+string(balanceKey(tenant, id)))
		if err != nil || !exists {
			return nil, head, err
		}
		if time.Now().After(deadline) || !backoff.Sleep(ctx, 250*time.Millisecond) {
			return nil, Head{}, fmt.Errorf("read %s: its leader has lost the balance, and the other replicas are still starting", streams.Balances)
		}
	}
}

// isOnStartingReplica reports whether any replica has a subject, if the stream's leader is new. After a restart of the
// whole cluster, only the leader responds to direct reads at first.
func (s *Store) isOnStartingReplica(ctx context.Context, subject string) (bool, error) {
	info, err := s.stream.Info(ctx)
	if err != nil || info.Cluster == nil || info.Cluster.LeaderSince == nil || info.TimeStamp.Sub(*info.Cluster.LeaderSince) > replicaStart {
		return false, err
	}
	for _, replica := range store.CurrentReplicas(info) {
		for _, err := range s.stream.ScanReplica(ctx, replica, subject) {
			return err == nil, err
		}
	}
	return false, nil
}

// getOnce returns store.ErrConflict if a rebuild begins meanwhile.
func (s *Store) getOnce(ctx context.Context, tenant string, ids []string, compare bool) (map[string]*Balance, Head, error) {
	found := map[string]*Balance{}
	began, err := s.Head(ctx)
	if err != nil || began.Revision == 0 {
		return found, began, err
	}
	head, idOf := began, map[string]string{}
	for _, id := range ids {
		idOf[began.prefix(balanceKind)+string(balanceKey(tenant, id))] = id
	}
	for part, err := range s.readInParts(ctx, slices.Collect(maps.Keys(idOf)), began.Revision, compare) {
		if err != nil {
			return nil, Head{}, err
		}
		head = part.head
		if head.Generation != began.Generation {
			return nil, Head{}, store.ErrConflict
		}
		for subject, msg := range part.found {
			found[idOf[subject]], err = store.Decode[*Balance](msg.Data)
			if err != nil {
				return nil, Head{}, err
			}
		}
	}
	return found, head, nil
}

// A part is the last messages of some subjects, and the Head, as of one moment.
type part struct {
	subjects []string
	found    map[string]*store.Message
	head     Head
}

// readInParts reads the subjects in as few parts as their size allows. Each part has a Head that has reached revision,
// and that is no older than the Head of the part before. If compare is set, one damaged replica does not spoil the result.
func (s *Store) readInParts(ctx context.Context, subjects []string, revision uint64, compare bool) iter.Seq2[part, error] {
	read := s.readTogether
	if compare {
		read = s.readCompared
	}
	return func(yield func(part, error) bool) {
		for size := store.MaxSubjects - 1; len(subjects) > 0; {
			size = min(size, len(subjects))
			msgs, head, err := read(ctx, subjects[:size], revision)
			if errors.Is(err, store.ErrTooMuch) && size > 1 {
				size /= 2
				continue
			}
			p := part{subjects: subjects[:size], found: make(map[string]*store.Message, len(msgs)), head: head}
			for _, msg := range msgs {
				p.found[msg.Subject] = msg
			}
			if !yield(p, err) || err != nil {
				return
			}
			subjects, revision = subjects[size:], head.Revision
		}
	}
}

// readTogether reads the last message of each subject, and the Head, as of one moment. It tries again until the
// Head shows that the NATS replica which responded has reached revision.
func (s *Store) readTogether(ctx context.Context, subjects []string, revision uint64) ([]*store.Message, Head, error) {
	subjects = append(slices.Clip(subjects), headSubject())
	for deadline := time.Now().Add(store.RequestTimeout); ; {
		msgs, err := s.stream.LastOfEach(ctx, subjects)
		if err != nil {
			return nil, Head{}, err
		}
		if last := len(msgs) - 1; last >= 0 && msgs[last].Subject == headSubject() && msgs[last].Sequence >= revision {
			head, err := decodeHead(msgs[last])
			return msgs[:last], head, err
		}
		if time.Now().After(deadline) || !backoff.Sleep(ctx, time.Millisecond) {
			return nil, Head{}, fmt.Errorf("read %s: its replicas are behind", streams.Balances)
		}
	}
}

// A response is the result of one readTogether.
type response struct {
	msgs []*store.Message
	head Head
	err  error
}

// isBetterThan reports whether r has more messages than other, or as many and newer ones. A damaged replica lacks a
// message, or has the one that it replaced.
func (r response) isBetterThan(other response) bool {
	sum := func(msgs []*store.Message) (total uint64) {
		for _, msg := range msgs {
			total += msg.Sequence
		}
		return total
	}
	return cmp.Or(cmp.Compare(len(r.msgs), len(other.msgs)), cmp.Compare(sum(r.msgs), sum(other.msgs))) > 0
}

// readCompared is like readTogether, and returns the best of comparedReads responses. The leader may be the damaged
// replica, and NATS has no quick way to ask a chosen one. A read that fails is sent again while there is time, and
// at least half of them must succeed.
func (s *Store) readCompared(ctx context.Context, subjects []string, revision uint64) ([]*store.Message, Head, error) {
	responses := make(chan response)
	var readers sync.WaitGroup
	defer readers.Wait()
	deadline := time.Now().Add(store.RequestTimeout)
	for range comparedReads {
		readers.Go(func() {
			var r response
			for again := true; again; {
				r.msgs, r.head, r.err = s.readTogether(ctx, subjects, revision)
				again = r.err != nil && !errors.Is(r.err, store.ErrTooMuch) && time.Now().Before(deadline) && backoff.Sleep(ctx, 20*time.Millisecond)
			}
			responses <- r
		})
	}
	var best response
	var failures []error
	for range comparedReads {
		r := <-responses
		if r.err != nil {
			failures = append(failures, r.err)
		} else if best.head.Revision == 0 || r.isBetterThan(best) {
			best = r
		}
	}
	switch {
	case errors.Is(errors.Join(failures...), store.ErrTooMuch):
		return nil, Head{}, store.ErrTooMuch
	case len(failures) > comparedReads/2:
		return nil, Head{}, failures[0]
	}
	return best.msgs, best.head, nil
}
