package main

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/balances/monitor"
	"github.com/ledgerhook/ledgerhook/internal/delivery/outbound"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/imported"
	"github.com/ledgerhook/ledgerhook/internal/events/intake"
	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
	"github.com/ledgerhook/ledgerhook/internal/tools/blnkimport"
)

// blnkImportConfig has the settings that the import reads in addition to those of operatorConfig.
type blnkImportConfig struct {
	Secret settings.Secret `env:"BLNK_SECRET"`
	Tenant string          `env:"BLNK_TENANT, default=default"`
}

func newBlnkImport() *cobra.Command {
	job := blnkimport.Import{Trigger: monitor.Level}
	var from, only string
	command := &cobra.Command{
		Use:   "import --from URL",
		Short: "Copy Blnk's hooks and monitors, with their ids",
		Long: "Reads Blnk's API, changes nothing there, and can be repeated. A hook or monitor that differs in Ledgerhook is kept and reported.\n" +
			"Blnk's key is LEDGERHOOK_BLNK_SECRET, or else BLNK_SERVER_SECRET_KEY, or else the one in the blnk.json at LEDGERHOOK_CONFIG.\n" +
			"It exits with 1 if a hook or monitor could not be read or imported.",
		Example: "  ledgerhook blnk import --from http://localhost:5001 --dry-run",
		Args:    cobra.NoArgs,
		PreRunE: func(command *cobra.Command, _ []string) error {
			if job.Trigger != monitor.Level && job.Trigger != monitor.Edge {
				return usagef("--trigger %q is neither edge nor level", job.Trigger)
			}
			if only != "" && only != "hooks" && only != "monitors" {
				return usagef("--only %q is neither hooks nor monitors", only)
			}
			job.SkipHooks, job.SkipMonitors = only == "monitors", only == "hooks"
			return configureBlnkImport(command, &job, from)
		},
	}
	flags := command.Flags()
	flags.StringVar(&from, "from", "", "the URL of Blnk's API")
	flags.StringVar(&job.Tenant, "tenant", "", `the tenant to import into (default LEDGERHOOK_BLNK_TENANT, or else "default")`)
	flags.Var(newWord(&job.Trigger), "trigger", "when a monitor fires: level is on every change while true, as in Blnk; edge is when it becomes true")
	flags.Var(newWord(&only), "only", "import only hooks, or only monitors")
	flags.BoolVar(&job.Overwrite, "overwrite", false, "replace hooks and monitors that differ in Ledgerhook with Blnk's")
	flags.BoolVar(&job.DryRun, "dry-run", false, "report what would happen, and change nothing")
	_ = command.MarkFlagRequired("from") // it fails only for a flag that does not exist
	return operate(withConfirmation(command), func(ctx context.Context, o *operator) error { return importBlnk(ctx, o, &job) })
}

// configureBlnkImport sets job.From to a client for the Blnk at the URL from, and validates the tenant to import
// into. Without --tenant, the tenant comes from the settings.
func configureBlnkImport(command *cobra.Command, job *blnkimport.Import, from string) error {
	base, err := outbound.ParseURL(from)
	if err != nil {
		return usagef("--from %w", err)
	}
	if base.RawQuery != "" || base.ForceQuery || base.Fragment != "" {
		return usagef("--from must not have a query or a fragment")
	}
	source, err := settings.NewSource(os.Environ())
	if err != nil {
		return err
	}
	var config blnkImportConfig
	if err := source.Load(command.Context(), &config); err != nil {
		return err
	}
	key, origin := config.Secret, source.Origin("BLNK_SECRET")
	if key == "" {
		key, origin = source.BlnkKey()
	}
	job.From = blnkimport.NewBlnk(base, key, origin)

	if command.Flags().Changed("tenant") {
		if err := intake.CheckTenant(job.Tenant); err != nil {
			return usagef("--%w", err)
		}
		return nil
	}
	if err := intake.CheckTenant(config.Tenant); err != nil {
		return fmt.Errorf("%s: %w", source.Origin("BLNK_TENANT"), err)
	}
	// Set the flag, because operate reads the tenant for its API client from there.
	return command.Flags().Set("tenant", config.Tenant)
}

// confirmOverwrite counts only for a person, because counting reads all of Blnk's hooks and monitors once more.
func confirmOverwrite(ctx context.Context, o *operator, trial blnkimport.Import) error {
	if !trial.Overwrite || trial.DryRun || !o.willAsk() {
		return nil
	}
	trial.DryRun = true
	report, err := trial.Run(ctx)
	if err != nil || report.Count(imported.Overwritten) == 0 {
		return err
	}
	return o.confirm(ctx, fmt.Sprintf("This replaces %d of the hooks and monitors of the tenant %s with Blnk's.", report.Count(imported.Overwritten), trial.Tenant))
}

func importBlnk(ctx context.Context, o *operator, job *blnkimport.Import) error {
	job.To = o.Client
	if err := confirmOverwrite(ctx, o, *job); err != nil {
		return err
	}
	report, stopped := job.Run(ctx)
	err := o.show(report, func() {
		if len(report.Hooks)+len(report.Monitors) > 0 || len(report.Errors) == 0 {
			report.Print(o.out)
			o.warn(report.AllWarnings())
		}
	})
	if stopped != nil {
		return stopped
	}
	problems := []error{err}
	for _, text := range report.Errors {
		problems = append(problems, errors.New(text))
	}
	failed := report.Count(blnkimport.Failed)
	if failed > 0 {
		problems = append(problems, fmt.Errorf("hooks and monitors that cannot be imported: %d; fix them and run this again", failed))
	}
	return errors.Join(problems...)
}
