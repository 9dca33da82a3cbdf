package main

import (
	"context"
	"io"
	"log/slog"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/platform/broker"
	"github.com/ledgerhook/ledgerhook/internal/platform/datadir"
	"github.com/ledgerhook/ledgerhook/internal/platform/process"
	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
	"github.com/ledgerhook/ledgerhook/internal/platform/telemetry"
	"github.com/ledgerhook/ledgerhook/services/api"
	"github.com/ledgerhook/ledgerhook/services/balancemonitor"
	"github.com/ledgerhook/ledgerhook/services/endpointwebhooks"
	"github.com/ledgerhook/ledgerhook/services/globalwebhook"
	"github.com/ledgerhook/ledgerhook/services/ledgersource"
	"github.com/ledgerhook/ledgerhook/services/transactionhooks"
)

// A service describes a service that serve can run. Its settings are not read until configure is called.
type service struct {
	name string
	// blank is the zero value of the service's config struct, whose tags declare its settings. config points at the
	// one that configure fills.
	blank, config any
	configure     func(context.Context, *settings.Source, *folderSecrets) (process.Service, error)
}

func allServices() []service {
	return []service{
		newService(process.Service{Name: "api", MayRefuse: true}, api.Run, func(c *api.Config, check secretCheck) {
			c.KeyLost, c.Vault.Lost = check(datadir.APIKey), check(datadir.EncryptionKey)
			_ = check(datadir.SigningSecret) // the API signs nothing, but it generates the secret for services that do
		}),
		newService(process.Service{Name: "global-webhook"}, globalwebhook.Run, func(c *globalwebhook.Config, check secretCheck) {
			c.SecretLost = check(datadir.SigningSecret)
		}),
		newService(process.Service{Name: "transaction-hooks"}, transactionhooks.Run, func(c *transactionhooks.Config, check secretCheck) {
			c.SecretLost, c.Vault.Lost = check(datadir.SigningSecret), check(datadir.EncryptionKey)
		}),
		newService(process.Service{Name: "endpoint-webhooks", MayRefuse: true}, endpointwebhooks.Run, func(c *endpointwebhooks.Config, check secretCheck) {
			c.Vault.Lost = check(datadir.EncryptionKey)
		}),
		newService(process.Service{Name: "balance-monitor", MinCommit: broker.MinCommit}, balancemonitor.Run, nil),
		newService(process.Service{Name: "ledger-source"}, ledgersource.Run, nil),
	}
}

// A secretCheck returns an error if the generated secret of a setting is lost.
type secretCheck func(key string) error

// newService completes described with run. If the service reads a generated secret, markLost must check that secret
// and put the result in the configuration.
func newService[C any](described process.Service, run func(context.Context, *process.Process, *C) error, markLost func(*C, secretCheck)) service {
	var config C
	configure := func(ctx context.Context, source *settings.Source, secrets *folderSecrets) (process.Service, error) {
		described.Run = func(ctx context.Context, p *process.Process) error {
			if markLost != nil {
				markLost(&config, func(key string) error {
					lost := secrets.check(ctx, p, key)
					if lost != nil {
						p.NoteHalt(lost)
					}
					return lost
				})
			}
			return run(ctx, p, &config)
		}
		return described, source.Load(ctx, &config)
	}
	return service{name: described.Name, blank: config, config: &config, configure: configure}
}

// allKeys lists every setting that any command reads.
func allKeys() []string {
	configs := []any{process.Config{}, operatorConfig{}}
	for _, s := range allServices() {
		configs = append(configs, s.blank)
	}
	return settings.Keys(configs...)
}

func newServe() *cobra.Command {
	var names []string
	for _, s := range allServices() {
		names = append(names, s.name)
	}
	return &cobra.Command{
		Use:   "serve [SERVICE...]",
		Short: "Run the services",
		Long: "Runs the named services, or all of them: " + strings.Join(names, ", ") + ".\n\n" +
			"Without LEDGERHOOK_NATS_URL it embeds a NATS server, and keeps the log and its generated secrets in\n" +
			"LEDGERHOOK_DATA_DIR (./data). SIGTERM lets the requests in flight finish; a second one does not wait.",
		Example:   "  LEDGERHOOK_WEBHOOK_URL=https://example.com/webhooks ledgerhook serve",
		ValidArgs: names,
		RunE: func(command *cobra.Command, args []string) error {
			for _, name := range args {
				if !slices.Contains(names, name) {
					return usagef("there is no service %q; the services are %s", name, strings.Join(names, ", "))
				}
			}
			return serve(command.Context(), os.Environ(), args, command.ErrOrStderr())
		},
	}
}

// serve runs the named services, or all of them if names is empty. It reads and validates every setting before it
// starts anything.
func serve(ctx context.Context, environ, names []string, logTo io.Writer) error {
	source, err := settings.NewSource(environ)
	if err != nil {
		return err
	}
	var config process.Config
	if err := source.Load(ctx, &config); err != nil {
		return err
	}
	log := telemetry.NewLogger(config.Log, logTo)
	secrets := newFolderSecrets(config.NATS.DataDir, source, log)
	if config.NATS.Embedded() {
		source.SetFallback(secrets.lookup)
	}
	var chosen []service
	var services []process.Service
	for _, s := range allServices() {
		if len(names) == 0 || slices.Contains(names, s.name) {
			configured, err := s.configure(ctx, source, secrets)
			if err != nil {
				return err
			}
			chosen, services = append(chosen, s), append(services, configured)
		}
	}

	introduce(source, chosen, log, logTo)
	config.Mistakes = append(source.Misnamed(allKeys()), source.Warnings()...)
	reportSettings(log, source, config.Mistakes)
	if config.NATS.Embedded() && config.NATS.DataDir.FormatIsDamaged() {
		log.Warn("the data folder's format file is missing or damaged; it is written again unless the streams are of a newer format")
	}
	return process.Run(ctx, &config, log, currentVersion(), services)
}

func reportSettings(log *slog.Logger, source *settings.Source, mistakes []string) {
	if unknown := source.Unknown(allKeys()); len(unknown) > 0 {
		log.Warn("these variables are not settings, and are ignored", "variables", unknown)
	}
	for _, mistake := range mistakes {
		log.Warn(settings.ProbableMistake, "warning", mistake)
	}
	var origins []any
	for _, key := range []string{datadir.APIKey, datadir.SigningSecret, datadir.EncryptionKey} {
		if origin := source.Origin(key); origin != "" {
			origins = append(origins, strings.ToLower(key)+"_from", origin)
		}
	}
	log.Info("settings read", origins...)
}
