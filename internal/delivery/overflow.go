package delivery

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

const (
	// maxStopped is how many tasks of one consumer may wait for the circuit breaker, while later ones are pulled.
	maxStopped = 1000
	// overflowQueue has the first attempts that an overflow has stored. No usual schedule has this wait, so retries do not queue behind them.
	overflowQueue = 1001 * time.Millisecond
	// searchInterval is the pause between two searches of the log for a topic that has not been tried.
	searchInterval = 5 * time.Second
	// lookAheadPoll is how often a pull loop that may not look ahead asks again.
	lookAheadPoll = time.Second
	// maxSearchReads bounds the reads of one search.
	maxSearchReads = 200
	// postponement is how long a refused retry makes way for those behind it. With maxStopped of them in each
	// lookAheadPoll, that is about enough to get through a queue's whole window.
	postponement = 45 * time.Second
)

// An overflow keeps a long run of refused events from hiding the events behind it. When maxStopped first attempts wait
// for the circuit breaker, and something else may get through, it moves them to the retry stream, without using an
// attempt. While the receiver is simply down, it does nothing, and the backlog stays in the log.
//
// Only the live consumer of an endpoint without an order has one, and only its pull loop uses it.
type overflow struct {
	storage  *storage
	targets  *targets
	breaker  *breaker
	recorder *recorder
	live     *liveConsumer

	// pulled is the highest sequence that the consumer has handed out, and untried that of an event whose topic had not failed.
	pulled, untried uint64
	nextSearch      time.Time
	// searched has the number of events that each subject had when it was found to have none beyond pulled.
	searched map[string]uint64
}

// isWorthwhile reports whether an event that has not been pulled yet might be accepted.
func (o *overflow) isWorthwhile(ctx context.Context) (bool, error) {
	isDown, _ := o.breaker.state()
	if !isDown || o.pulled < o.untried {
		return true, nil
	}
	if time.Now().Before(o.nextSearch) {
		return false, nil
	}
	o.nextSearch = time.Now().Add(searchInterval)
	err := o.search(ctx)
	return o.pulled < o.untried, err
}

// search looks beyond pulled for an event that the endpoint is owed, and whose topic has not been tried.
func (o *overflow) search(ctx context.Context) error {
	target, err := o.targets.current(ctx)
	if err != nil {
		return err
	}
	subjects, err := o.storage.events.Subjects(ctx, streams.EventSubject(cmp.Or(target.endpoint.Tenant, "*"), ">"))
	if err != nil {
		return fmt.Errorf("list the log's subjects: %w", err)
	}
	reads := 0
	for subject, count := range subjects {
		tenant, eventType := streams.SplitEventSubject(subject)
		if o.searched[subject] == count || !o.breaker.isUntried(topic{tenant: tenant, eventType: eventType}) {
			continue
		}
		next, err := o.storage.events.Next(ctx, subject, o.pulled+1)
		if err != nil && !errors.Is(err, store.ErrNotFound) {
			return fmt.Errorf("read the next event of %s: %w", subject, err)
		}
		if err == nil && target.endpoint.Owes(next.Sequence, tenant, eventType) {
			o.untried = next.Sequence
			return nil
		}
		if o.searched == nil || len(o.searched) == maxTopics {
			o.searched = map[string]uint64{}
		}
		o.searched[subject] = count
		reads++
		if reads == maxSearchReads {
			o.nextSearch = time.Now()
			break
		}
	}
	return nil
}

// store has the recorder store each task as a retry that is due, and then ack it. It returns the tasks that have no event.
func (o *overflow) store(tasks []*task) (unreadable []*task) {
	for _, t := range tasks {
		if !t.dropBody(o.storage.entries) {
			unreadable = append(unreadable, t)
			continue
		}
		t.next = new(*t.retry)
		t.next.Queue, t.next.Due = overflowQueue, time.Now().UTC()
		o.recorder.add(t)
	}
	return unreadable
}

// mayLookAhead reports whether to pull more although the given number of tasks wait for the circuit breaker.
// It makes room with the loop's overflow if that is worthwhile.
func (l *pullLoop) mayLookAhead(ctx context.Context, stopped int) bool {
	// Without any response, other events would fare no better. But the global webhook's receiver may hang for one tenant alone.
	if isDown, responds := l.dispatcher.breaker.state(); isDown && !responds && !l.isGlobal {
		return false
	}
	if stopped < l.mostStopped() && l.shares.tracking.room() >= 0 {
		return true
	}
	if l.overflow == nil {
		return l.mayPostpone && l.postponeRefused()
	}
	worthwhile, err := l.overflow.isWorthwhile(ctx)
	if err != nil {
		l.log.Debug("cannot look for events behind the refused ones", "error", err)
	}
	if !worthwhile {
		return false
	}
	// A topic that has not failed stays, since it may be about to get through.
	refused := l.dispatcher.takeStopped(l.dispatcher.breaker.hasFailed)
	for _, t := range l.overflow.store(refused) {
		l.dispatcher.add(t)
	}
	return len(refused) > 0 && stopped-len(refused) < l.mostStopped()
}

// postponeRefused hands back the retries of the topics that stay refused, which costs them no attempt, so that they
// do not hide other topics' retries in the same queue. It reports whether that has made room.
func (l *pullLoop) postponeRefused() bool {
	if time.Since(l.postponed) < lookAheadPoll {
		return false
	}
	refused := l.dispatcher.takeStopped(l.dispatcher.breaker.staysRefused)
	if len(refused) == 0 {
		return false
	}
	l.postponed = time.Now()
	for _, t := range refused {
		t.nak(postponement)
	}
	return l.dispatcher.size().stopped < l.maxStopped
}

// mostStopped is maxStopped, or less if NATS's limits have narrowed the live consumer's window.
func (l *pullLoop) mostStopped() int {
	if l.overflow == nil {
		return l.maxStopped
	}
	return min(l.maxStopped, l.overflow.live.window/2)
}
