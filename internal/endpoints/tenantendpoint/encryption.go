package tenantendpoint

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/vault"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/process"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// CheckKeys waits for NATS, and returns an error unless the vault has the key of every stored secret. It returns
// nil if ctx ends first.
func CheckKeys(ctx context.Context, p *process.Process, v *vault.Vault) (wrong error) {
	if !p.WaitForStreams(ctx) {
		return nil
	}
	_ = backoff.Until(ctx, backoff.NewFault(p.Log, "check the encryption key"), func() error {
		all, err := p.Registry.Since(ctx, time.Now())
		if err != nil {
			return err
		}
		for _, e := range all.Records {
			if e.Webhook != nil && err == nil {
				err = v.Has(e.Webhook.Secrets.Key)
			}
		}
		if err == nil {
			err = v.Enrol(ctx, p.JetStream, false)
		}
		if errors.Is(err, vault.ErrWrongKey) {
			wrong, err = err, nil
		}
		return err
	})
	return wrong
}

// Resealed is the result of Reseal.
type Resealed struct {
	Endpoints int64 `json:"resealed"`
}

// Reseal re-encrypts, with the current key, every secret that another key has encrypted. Afterwards no other key
// is needed. If Reseal is interrupted, calling it again continues the work.
func (s *Store) Reseal(ctx context.Context) (Resealed, error) {
	all, err := s.registry.Since(ctx, time.Now())
	if err != nil {
		return Resealed{}, err
	}
	var count atomic.Int64
	var group errgroup.Group
	group.SetLimit(64) // most of an update is waiting out the lease
	for id, e := range all.Records {
		if e.Webhook == nil || s.vault.IsCurrent(e.Webhook.Secrets) || ctx.Err() != nil {
			continue
		}
		group.Go(func() error {
			_, err := s.change(ctx, e.Tenant, id, func(*endpoint.Endpoint, *Secrets) error { return nil })
			if err == nil {
				count.Add(1)
			} else if !errors.Is(err, store.ErrNotFound) {
				return err
			}
			return nil
		})
	}
	if err := errors.Join(group.Wait(), ctx.Err()); err != nil {
		return Resealed{}, err
	}
	return Resealed{Endpoints: count.Load()}, s.vault.Enrol(ctx, s.js, true)
}
