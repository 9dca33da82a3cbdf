package endpoint

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/broker"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// Consumer returns the state of the endpoint's live consumer, and the endpoint's stored Position. If the consumer
// is missing, or has filters that could have skipped an event, it is created again from that Position.
func (r *Registry) Consumer(ctx context.Context, id string) (*jetstream.ConsumerInfo, Position, error) {
	var info *jetstream.ConsumerInfo
	var position Position
	err := store.Contend(ctx, func() error {
		e, revision, err := r.get(ctx, id)
		if err != nil {
			return err
		}
		if position, err = r.Position(ctx, e); err != nil {
			return err
		}
		if err := r.realign(ctx, e, revision, position); err != nil {
			return err
		}
		if err := r.noteGap(ctx, e, position.Floor); err != nil {
			return err
		}
		if info, err = r.openConsumer(ctx, e, position); err != nil {
			return err
		}
		return r.checkFilters(ctx, e, revision, e.consumer(position), info)
	})
	return info, position, err
}

// Floor returns the log sequence above which the endpoint's first attempts are still to come. It changes nothing,
// and says nothing about the outcome of the events up to that sequence.
func (r *Registry) Floor(ctx context.Context, e *Endpoint) (uint64, error) {
	if e.Pulls() {
		return r.pullFloor(ctx, e)
	}
	ctx, cancel := context.WithTimeout(ctx, store.RequestTimeout)
	defer cancel()
	consumer, err := r.js.Consumer(ctx, streams.Log, streams.LiveConsumerName(e.ID))
	if errors.Is(err, jetstream.ErrConsumerNotFound) {
		position, err := r.Position(ctx, e)
		return position.Floor, err
	}
	if err != nil {
		return 0, fmt.Errorf("read the consumer: %w", err)
	}
	if info := consumer.CachedInfo(); info.NumAckPending > 0 {
		return max(info.AckFloor.Stream, info.Config.OptStartSeq-1), nil
	}
	return consumer.CachedInfo().Delivered.Stream, nil
}

// checkFilters returns nil if the consumer has the wanted filters and window. Otherwise it starts to fix them, and
// returns store.ErrConflict so that the caller reads the consumer again.
func (r *Registry) checkFilters(ctx context.Context, e *Endpoint, revision uint64, want jetstream.ConsumerConfig, have *jetstream.ConsumerInfo) error {
	if matches(have, want) {
		return nil
	}
	if covers(FiltersOf(have), want.FilterSubjects) {
		// The filters are wider than needed, because the events of an older Period have all been sent. Filters are
		// changed only while Next is set, so that narrowing them here cannot undo another writer's widening.
		e.Next = new(e.Subscription())
		if _, err := r.endpoints.Put(ctx, e.ID, *e, revision); err != nil {
			return err
		}
		return store.ErrConflict
	}
	_, latest, err := r.endpoints.Get(ctx, e.ID)
	if err == nil && latest == revision {
		err = r.log.DeleteConsumer(ctx, streams.LiveConsumerName(e.ID))
	}
	if err != nil {
		return err
	}
	return store.ErrConflict
}

// setFilters updates the consumer's filters to match every event that the endpoint may still be owed.
func (r *Registry) setFilters(ctx context.Context, e *Endpoint, position Position) error {
	if e.Pulls() {
		return nil // it has no consumer
	}
	info, err := r.openConsumer(ctx, e, position)
	if err != nil {
		return err
	}
	config, want := info.Config, e.consumer(position)
	if matches(info, want) {
		return nil
	}
	config.FilterSubject, config.FilterSubjects, config.MaxAckPending = "", want.FilterSubjects, want.MaxAckPending
	ctx, cancel := context.WithTimeout(ctx, store.RequestTimeout)
	defer cancel()
	err = r.updateConsumer(ctx, config)
	if err == nil {
		return nil
	}
	// If the consumer was deleted meanwhile, the caller's next try creates it again.
	now, lookup := r.js.Consumer(ctx, streams.Log, config.Durable)
	if errors.Is(lookup, jetstream.ErrConsumerNotFound) || (lookup == nil && !now.CachedInfo().Created.Equal(info.Created)) {
		return store.ErrConflict
	}
	// A consumer that was created while NATS was still deleting one of the same name has lost its folder, and can never
	// be updated. The next try creates it again from the Position.
	if lookup == nil && lacksFile(err) {
		return cmp.Or(r.log.DeleteConsumer(ctx, config.Durable), store.ErrConflict)
	}
	return fmt.Errorf("change the consumer's filters: %w", err)
}

// updateConsumer tries several times if NATS cannot write the consumer's file, which happens for a moment while
// another process updates the same consumer.
func (r *Registry) updateConsumer(ctx context.Context, config jetstream.ConsumerConfig) error {
	const tries, longestPause = 8, 100 * time.Millisecond
	for try := 1; ; try++ {
		_, err := r.js.UpdateConsumer(ctx, streams.Log, config)
		if !lacksFile(err) || try == tries || !backoff.Sleep(ctx, rand.N(longestPause)) {
			return err
		}
	}
}

func lacksFile(err error) bool {
	return errors.Is(err, jetstream.ErrConsumerCreate) && strings.Contains(err.Error(), "no such file")
}

func (r *Registry) openConsumer(ctx context.Context, e *Endpoint, position Position) (*jetstream.ConsumerInfo, error) {
	ctx, cancel := context.WithTimeout(ctx, store.RequestTimeout)
	defer cancel()
	consumer, err := r.js.Consumer(ctx, streams.Log, streams.LiveConsumerName(e.ID))
	if errors.Is(err, jetstream.ErrConsumerNotFound) {
		consumer, err = r.js.CreateConsumer(ctx, streams.Log, e.consumer(position))
	}
	if errors.Is(err, jetstream.ErrConsumerExists) {
		return nil, store.ErrConflict
	}
	if err != nil {
		return nil, fmt.Errorf("open the consumer: %w", err)
	}
	return consumer.CachedInfo(), nil
}

func (e *Endpoint) consumer(position Position) jetstream.ConsumerConfig {
	config := streams.LiveConsumer(e.ID, e.filters(position.Floor), position.Floor+1, false)
	config.MaxAckPending = e.Order().Window(config.MaxAckPending)
	return config
}

func matches(have *jetstream.ConsumerInfo, want jetstream.ConsumerConfig) bool {
	return slices.Equal(FiltersOf(have), want.FilterSubjects) && broker.WindowOf(have) == want.MaxAckPending
}

// FiltersOf returns a consumer's filters, whether the server reports them in FilterSubject or in FilterSubjects.
func FiltersOf(info *jetstream.ConsumerInfo) []string {
	if info.Config.FilterSubject != "" {
		return []string{info.Config.FilterSubject}
	}
	return info.Config.FilterSubjects
}

// covers reports whether every filter in want is contained in one of the filters in have.
func covers(have, want []string) bool {
	return !slices.ContainsFunc(want, func(subject string) bool {
		return !strings.HasSuffix(subject, nothing) && !slices.ContainsFunc(have, func(filter string) bool {
			prefix, family := strings.CutSuffix(filter, ">")
			return filter == subject || (family && strings.HasPrefix(subject, prefix))
		})
	})
}
