package endpoint

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// Delete removes an endpoint with its consumers and its waiting retries. Its attempt records stay. No request to
// the endpoint starts after Delete returns.
func (r *Registry) Delete(ctx context.Context, id string) error {
	err := store.Contend(ctx, func() error {
		_, revision, err := r.endpoints.Get(ctx, id)
		if err != nil {
			return err
		}
		return r.endpoints.Delete(ctx, id, revision)
	})
	if err != nil {
		return err
	}
	deleted := time.Now()
	_ = r.Tidy(ctx, id) // the endpoint is deleted even if this fails, and Sweep removes what is left
	backoff.Sleep(ctx, r.lease-time.Since(deleted))
	return nil
}

// WasDeleted reports whether the registry has the deletion marker that Delete leaves. An endpoint that is merely
// missing does not count as deleted, because it may come back from a backup.
func (r *Registry) WasDeleted(ctx context.Context, id string) (bool, error) {
	_, revision, err := r.endpoints.Get(ctx, id)
	if errors.Is(err, store.ErrNotFound) {
		return revision != 0, nil
	}
	return false, err
}

// Tidy removes the consumers, retries and positions of an endpoint, if it was deleted.
func (r *Registry) Tidy(ctx context.Context, id string) error {
	if deleted, err := r.WasDeleted(ctx, id); !deleted {
		return err
	}
	return errors.Join(
		r.deleteRetryConsumers(ctx, id),
		r.retries.Purge(ctx, streams.RetriesOf(id)),
		r.positions.Forget(ctx, id),
		r.log.DeleteConsumer(ctx, streams.LiveConsumerName(id)))
}

func (r *Registry) deleteRetryConsumers(ctx context.Context, id string) error {
	names, err := r.retries.Consumers(ctx)
	for _, name := range names {
		if streams.ConsumerOwner(name) == id {
			err = errors.Join(err, r.retries.DeleteConsumer(ctx, name))
		}
	}
	return err
}

// Sweep calls Tidy for every endpoint that still has a consumer or a retry but is no longer in the registry.
func (r *Registry) Sweep(ctx context.Context) error {
	names, err := r.log.Consumers(ctx)
	if err != nil {
		return err
	}
	subjects, err := r.retries.Subjects(ctx, streams.AllRetries)
	if err != nil {
		return err
	}
	all, err := r.Since(ctx, time.Now())
	if err != nil {
		return err
	}
	var owners []string
	for _, name := range names {
		owners = append(owners, streams.ConsumerOwner(name))
	}
	for subject := range maps.Keys(subjects) {
		id, _, _ := streams.SplitRetrySubject(subject)
		owners = append(owners, id)
	}
	for _, id := range slices.Compact(slices.Sorted(slices.Values(owners))) {
		if id != "" && all.Records[id] == nil {
			err = errors.Join(err, r.Tidy(ctx, id))
		}
	}
	return err
}
