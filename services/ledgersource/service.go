// Package ledgersource reads events from the commits of ledgers' databases: Blnk's by
// logical replication, and any other's from an outbox table. It does nothing unless
// one of the two is set.
//
// Any number of replicas may run. For each source one works, and the others stand by.
package ledgersource

import (
	"context"
	"errors"
	"sync"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/events/blnkdb"
	"github.com/ledgerhook/ledgerhook/internal/events/relay"
	"github.com/ledgerhook/ledgerhook/internal/events/source"
	"github.com/ledgerhook/ledgerhook/internal/platform/process"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// Config is the service's settings.
type Config struct {
	Blnk   blnkdb.Config
	Outbox relay.Config
}

// Validate implements settings.Validator.
func (c *Config) Validate() error { return errors.Join(c.Blnk.Validate(), c.Outbox.Validate()) }

// Run reads the sources until ctx ends. It has no work to finish on shutdown, because whatever it has not
// published stays in the database.
func Run(ctx context.Context, p *process.Process, config *Config) error {
	var runners []*source.Runner
	add := func(name source.Name, target string, work func(context.Context, *source.Session) error) {
		p.Log.Info("reading a ledger's database", "source", name, "database", target)
		runners = append(runners, source.NewRunner(source.Config{
			Name: name, Target: target, JetStream: p.JetStream, Log: p.Log, OwnsServer: p.DataDir != "", Work: work,
		}))
	}
	if config.Blnk.Database.IsSet() {
		add(source.Blnk, config.Blnk.Target(), func(ctx context.Context, s *source.Session) error {
			return blnkdb.Follow(ctx, s, &config.Blnk, func(ctx context.Context) error { return narrowGlobalWebhook(ctx, p.Registry) })
		})
	}
	if config.Outbox.Database.IsSet() {
		add(source.Outbox, config.Outbox.Target(), func(ctx context.Context, s *source.Session) error {
			return relay.Run(ctx, s, &config.Outbox)
		})
	}
	p.SetReadiness(func() (err error) {
		for _, runner := range runners {
			err = errors.Join(err, runner.Ready())
		}
		return err
	})
	// Wait for the other services: an event published before they have started could be handled under the settings
	// of the previous run.
	if !p.WaitForServices(ctx) {
		return nil
	}
	var running sync.WaitGroup
	for _, runner := range runners {
		running.Go(func() { runner.Run(ctx) })
	}
	<-ctx.Done()
	running.Wait()
	return nil
}

// narrowGlobalWebhook removes from the global webhook's subscription the event types that Blnk would not have sent
// to it. The global-webhook service does the same, but it may run in another process and learn of the source too
// late.
func narrowGlobalWebhook(ctx context.Context, registry *endpoint.Registry) error {
	global, err := registry.Get(ctx, endpoint.GlobalID)
	if errors.Is(err, store.ErrNotFound) {
		return nil
	}
	if err != nil || blnkdb.AsBlnkSends(global.Subscription()).Equal(global.Subscription()) {
		return err
	}
	_, err = registry.Update(ctx, endpoint.GlobalID, func(e *endpoint.Endpoint) error {
		e.Subscribe(blnkdb.AsBlnkSends(e.Subscription()))
		return nil
	})
	return err
}
