package delivery

import (
	"context"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

const (
	// The position is stored this often while there is traffic, and sooner after
	// positionEvery messages. Both bound the records that open has to read.
	positionInterval = 30 * time.Second
	positionEvery    = 20_000
	// idleLook is how often an idle consumer is checked: it may be so because someone has changed its filters.
	idleLook = 2 * time.Minute
	// maxRemembered bounds the memory for those records. Any beyond it are sent again.
	maxRemembered = 200_000
)

// A liveConsumer is an endpoint's consumer on the log. It makes first attempts
// only, so nothing that fails can hold up what comes after it.
type liveConsumer struct {
	sender *sender

	// confirmed is an endpoint whose history is final for the log up to confirmedEnd.
	// Only admit uses them.
	confirmed    *endpoint.Endpoint
	confirmedEnd store.State

	// foreseen is the highest sequence that had a record before the consumer handed it out.
	foreseen atomic.Uint64
	pulled   atomic.Uint64
	crowded  chan struct{}

	mu sync.Mutex
	// attempted has the times of storing, by sequence, of events that are on record as
	// having left the consumer, but that it has forgotten.
	attempted map[uint64]int64
}

func newLiveConsumer(s *sender) *liveConsumer {
	return &liveConsumer{sender: s, crowded: make(chan struct{}, 1)}
}

func (l *liveConsumer) open(ctx context.Context) (stream, consumer string, err error) {
	l.foreseen.Store(math.MaxUint64)
	info, position, err := l.sender.registry.Consumer(ctx, l.sender.id)
	if err != nil {
		return "", "", err
	}
	if info.Delivered.Consumer == 0 && info.NumPending > 0 && !l.sender.awaitEarlierRequests(ctx) {
		return "", "", ctx.Err()
	}
	attempted, foreseen := map[uint64]int64{}, uint64(0)
	if info.NumPending > 0 || info.NumAckPending > 0 {
		for record, err := range l.sender.attempts.Scan(ctx, l.sender.id, position.Attempts) {
			if err != nil {
				return "", "", err
			}
			if record.Cause == "" && !record.Holding && record.Sequence > info.AckFloor.Stream {
				attempted[record.Sequence], foreseen = record.Stored, max(foreseen, record.Sequence)
			}
			if len(attempted) == maxRemembered {
				break
			}
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.attempted = attempted
	l.foreseen.Store(foreseen)
	return streams.Log, info.Name, nil
}

// admit lets through what the endpoint is owed. The consumer's filters may be
// wider than that: they cannot leave a type out, and they cover older periods
// that are still being worked off.
func (l *liveConsumer) admit(ctx context.Context, t *task) bool {
	if l.pulled.Add(1)%positionEvery == 0 {
		signal(l.crowded)
	}
	tenant, eventType := streams.SplitEventSubject(t.msg.Subject)
	if known, err := l.sender.current(ctx); err == nil && known.endpoint.Owes(t.msg.Sequence, tenant, eventType) {
		return true
	}
	if err := l.confirm(ctx, &t.msg); err != nil {
		t.nak(time.Second)
		return false
	}
	if l.confirmed.Owes(t.msg.Sequence, tenant, eventType) {
		return true
	}
	t.skip()
	return false
}

// confirm makes sure that l.confirmed was read after the message was stored, because
// only such a history can justify dropping it. One read serves the whole backlog.
// The time is compared too, since a log restored from a backup uses sequences again.
func (l *liveConsumer) confirm(ctx context.Context, msg *store.Message) error {
	if msg.Sequence <= l.confirmedEnd.LastSeq && !msg.Time.After(l.confirmedEnd.LastTime) {
		return nil
	}
	log, err := l.sender.events.Info(ctx)
	if err != nil {
		return err
	}
	confirmed, err := l.sender.registry.Get(ctx, l.sender.id)
	if err != nil {
		return err
	}
	l.confirmed, l.confirmedEnd = confirmed, log.State
	return nil
}

// wasAttempted reports whether the entry is on record as having left the consumer.
// It compares times because a log restored from a backup uses sequences again.
func (l *liveConsumer) wasAttempted(entry *eventlog.Entry) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	stored, found := l.attempted[entry.Sequence]
	if found {
		delete(l.attempted, entry.Sequence)
	}
	return found && stored == entry.Stored.UnixNano()
}
