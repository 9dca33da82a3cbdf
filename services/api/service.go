// Package api serves Ledgerhook's HTTP API. It responds with 2xx only for what is stored, and keeps no state of
// its own except an index, so any replica can serve any request.
package api

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/balances/monitor"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/catalogue"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/hook"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/tenantendpoint"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/vault"
	"github.com/ledgerhook/ledgerhook/internal/ops/advice"
	"github.com/ledgerhook/ledgerhook/internal/ops/alerts"
	"github.com/ledgerhook/ledgerhook/internal/ops/capacity"
	"github.com/ledgerhook/ledgerhook/internal/ops/feed"
	"github.com/ledgerhook/ledgerhook/internal/ops/index"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/process"
	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
	"github.com/ledgerhook/ledgerhook/internal/web/connections"
	"github.com/ledgerhook/ledgerhook/internal/web/portal"
)

// Run serves until ctx ends, and lets the requests in progress finish. It listens from the start, so that callers
// get a 503 while NATS is unavailable.
func Run(ctx context.Context, p *process.Process, config *Config) error {
	v, err := vault.New(config.Vault)
	if err != nil {
		return err
	}
	if config.IndexDir == "" && p.DataDir != "" {
		config.IndexDir = filepath.Join(p.DataDir, "index")
	}
	x, err := index.Open(index.Dependencies{JetStream: p.JetStream, Registry: p.Registry, Entries: p.Entries, Log: p.Log, Meter: p.Meter}, config.IndexDir)
	if err != nil {
		return err
	}
	defer x.Close()
	watcher, err := capacity.NewWatcher(capacity.Dependencies{
		JetStream: p.JetStream, Log: p.Log, DataDir: p.DataDir, ServerLimit: p.StorageLimit,
		IndexDir: config.IndexDir, IndexUsage: x.DiskUsage, ChangesLimit: int64(config.ChangesMaxBytes),
	}, config.Capacity)
	if err != nil {
		return err
	}
	ops := operations.NewService(p.JetStream, p.Registry, p.Replays, x, p.Damage, p.Log).WithCapacity(watcher)
	adviser := advice.New(p.JetStream, p.Registry, config.Schedule)
	ops.WithWarnings(func(ctx context.Context) []string { return slices.Concat(p.Mistakes, adviser.Warnings(ctx)) })
	gauges, err := ops.Observe(p)
	if err != nil {
		return err
	}
	defer gauges.Unregister() //nolint:errcheck // the process is ending
	replicas, err := operations.ObserveReplicas(p)
	if err != nil {
		return err
	}
	defer replicas.Unregister() //nolint:errcheck // the process is ending
	forecasts, err := watcher.Observe(p.Meter)
	if err != nil {
		return err
	}
	defer forecasts.Unregister() //nolint:errcheck // the process is ending
	mailer, err := alerts.NewMailer(alerts.Dependencies{JetStream: p.JetStream, Registry: p.Registry, Log: p.Log, Meter: p.Meter}, &config.Mail)
	if err != nil {
		return err
	}
	config.Endpoints.MailIsOn = config.Mail.IsOn()
	handler, err := newHandler(ctx, p, config, v, x, ops)
	if err != nil {
		return err
	}
	if config.BlnkSecret != "" && config.BlnkSecret == config.SigningSecret {
		p.Log.Warn("LEDGERHOOK_BLNK_SECRET equals the signing secret, so every receiver can publish events; give Blnk a secret of its own")
	}
	if config.Key == config.SigningSecret {
		p.Log.Warn("the master key equals the signing secret, so every receiver holds it; set LEDGERHOOK_API_KEY to a key of its own")
	}
	server, err := listen(ctx, p, config, handler)
	if err != nil {
		return err
	}
	defer server.Close()
	p.Log.Info("serving the API", "address", server.Address, "ingest_blnk", config.BlnkSecret != "", "max_connections", config.maxConnections())
	if err := tenantendpoint.CheckKeys(ctx, p, v); err != nil {
		return err
	}
	if config.Listening != nil {
		config.Listening(server.Address)
	}
	p.SetReadiness(func() error { return errors.Join(server.Serving(), config.KeyLost, v.Lost(), x.Refused()) })
	var background sync.WaitGroup
	defer background.Wait()
	background.Go(func() { recordEncryptionKey(ctx, p, v) })
	background.Go(func() { ops.AuditContinuously(ctx, time.Duration(config.AuditInterval)) })
	background.Go(func() {
		if p.WaitForStreams(ctx) {
			watcher.Run(ctx)
		}
	})
	background.Go(func() {
		// The global webhook's patterns and addresses are known once its service has started.
		if p.WaitForServices(ctx) {
			adviser.Report(ctx, p.Log)
			mailer.Run(ctx)
		}
	})
	x.Run(ctx)
	return nil
}

func listen(ctx context.Context, p *process.Process, config *Config, handler http.Handler) (*process.Server, error) {
	listener, err := new(net.ListenConfig).Listen(context.WithoutCancel(ctx), "tcp", string(config.Addr))
	if err != nil {
		return nil, fmt.Errorf("%sHTTP_ADDR: %w", settings.Prefix, err)
	}
	tcp, _ := listener.(*net.TCPListener) // the network is tcp
	return process.Serve(connections.Limit(tcp, config.maxConnections()), connections.Handler(handler), p.Log), nil
}

func newHandler(ctx context.Context, p *process.Process, config *Config, v *vault.Vault, x *index.Index, ops *operations.Service) (http.Handler, error) {
	in, err := newIngest(p, config)
	if err != nil {
		return nil, err
	}
	r := newRouter(p, config, v)
	in.routes(r)
	types := catalogue.New(p.JetStream)
	shared := portal.Services{
		Ops: ops, Catalogue: types, Endpoints: tenantendpoint.NewStore(config.Endpoints, p.JetStream, p.Registry, v, types),
		Hooks: hook.NewStore(p.Registry, v), Monitors: monitor.NewStore(p.JetStream), Balances: balance.NewStore(p.JetStream),
	}
	shared.Feeds = feed.NewService(ctx, feed.Dependencies{
		JetStream: p.JetStream, Registry: p.Registry, Endpoints: shared.Endpoints, Damage: p.Damage, Log: p.Log, Index: x,
		MaxPolls: config.maxConnections() / 4, TempDir: config.IndexDir,
	})
	feedRoutes(r, shared.Feeds)
	hookRoutes(r, shared.Hooks, in.log.publisher)
	monitorRoutes(r, shared.Monitors)
	importRoutes(r, hook.NewImporter(p.Registry, p.Replays), shared.Monitors)
	balanceRoutes(r, shared.Balances)
	installationRoutes(r, config, shared.Monitors, shared.Balances)
	catalogueRoutes(r, types)
	endpointRoutes(r, shared.Endpoints)
	keyRoutes(r, r.keys)
	listRoutes(r, ops)
	resendRoutes(r, ops)
	filterRoutes(r, ops)
	damageRoutes(r)
	changeRoutes(r)
	healthRoutes(r)
	site, err := addPortal(r, config, shared)
	if err != nil {
		return nil, err
	}
	return site.Beside(r.handler()), serveOpenAPI(r, config)
}
