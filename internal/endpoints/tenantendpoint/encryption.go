package tenantendpoint

import (
	"context"
	"errors"
	"slices"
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
// nil if ctx ends first, and for a vault that knows its key to be lost, with which a service runs without using it.
func CheckKeys(ctx context.Context, p *process.Process, v *vault.Vault) (wrong error) {
	if !p.WaitForStreams(ctx) || v.Lost() != nil {
		return nil
	}
	_ = backoff.Until(ctx, backoff.NewFault(p.Log, "check the encryption key"), func() error {
		err := checkEndpointKeys(ctx, p.Registry, v)
		if err == nil {
			err = v.Enrol(ctx, p.JetStream, false)
		}
		if errors.Is(err, vault.ErrWrongKey) {
			wrong, err = err, nil
		}
		if errors.Is(err, store.ErrDamaged) {
			return nil // the API must come up for the damage to be accepted, and a wrong key still opens no secret
		}
		return err
	})
	return wrong
}

// AdoptKey makes the configured key the installation's, unless a stored secret needs a key that is not configured.
// In that case it changes nothing, and returns an error that wraps vault.ErrWrongKey.
func AdoptKey(ctx context.Context, p *process.Process, config vault.Config) error {
	v, err := vault.New(config)
	if err != nil {
		return err
	}
	if err := checkEndpointKeys(ctx, p.Registry, v); err != nil {
		return err
	}
	err = v.Enrol(ctx, p.JetStream, false)
	if errors.Is(err, vault.ErrWrongKey) {
		p.Log.Warn("the encryption key is not the one that was used before; it is accepted, because no stored secret needs the old one")
		return v.Enrol(ctx, p.JetStream, true)
	}
	return err
}

func checkEndpointKeys(ctx context.Context, registry *endpoint.Registry, v *vault.Vault) error {
	all, err := registry.Since(ctx, time.Now())
	if err != nil {
		return err
	}
	for _, e := range all.Records {
		for _, key := range e.SealedKeys() {
			if err := v.Has(key); err != nil {
				return err
			}
		}
	}
	return nil
}

// Resealed is the result of Reseal.
type Resealed struct {
	Endpoints int64 `json:"resealed"`
}

// Reseal re-encrypts, with the current key, every secret that another key has encrypted, including those of hooks.
// Afterwards no other key is needed. If Reseal is interrupted, calling it again continues the work.
func (s *Store) Reseal(ctx context.Context) (Resealed, error) {
	all, err := s.registry.Since(ctx, time.Now())
	if err != nil {
		return Resealed{}, err
	}
	var count atomic.Int64
	var group errgroup.Group
	group.SetLimit(64) // most of an update is waiting out the lease
	for id, e := range all.Records {
		isOld := func(key string) bool { return !s.vault.IsCurrent(vault.Sealed{Key: key}) }
		if !slices.ContainsFunc(e.SealedKeys(), isOld) || ctx.Err() != nil {
			continue
		}
		group.Go(func() error {
			_, err := s.registry.Update(ctx, id, s.reseal)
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

func (s *Store) reseal(e *endpoint.Endpoint) error {
	if err := e.ResealAuth(s.vault); err != nil || e.Webhook == nil {
		return err
	}
	secrets, err := Open(s.vault, e)
	if err != nil {
		return err
	}
	return s.seal(e, secrets)
}
