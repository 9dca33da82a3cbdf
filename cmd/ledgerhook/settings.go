package main

import (
	"context"
	"encoding/base64"
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/delivery/outbound"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/datadir"
	"github.com/ledgerhook/ledgerhook/internal/platform/process"
	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
)

// loadSettings fills a command's configuration from the environment.
func loadSettings(ctx context.Context, config any) error {
	source, err := settings.NewSource(os.Environ())
	if err != nil {
		return err
	}
	return source.Load(ctx, config)
}

// A settingsReport is what the settings command prints.
type settingsReport struct {
	// Of is "shell" or "server". URL is the server's origin.
	Of  string `json:"of"`
	URL string `json:"url,omitzero"`
	operations.ProcessSettings
}

func newSettings() *cobra.Command {
	var ofServer bool
	command := operate(&cobra.Command{
		Use:   "settings",
		Short: "Print the settings of this shell, or of the running server",
		Long: "Prints each setting with where it came from. Secrets are hidden, and so is all of a URL but its host.\n" +
			"Without --server these are this shell's settings, which a server that is already running may not have.",
		Example: "  ledgerhook settings\n  ledgerhook settings --server",
		Args:    cobra.NoArgs,
	}, func(ctx context.Context, o *operator) error {
		var described operations.ProcessSettings
		if err := o.Do(ctx, http.MethodGet, "/v1/settings", nil, &described); err != nil {
			return err
		}
		report := settingsReport{Of: "server", URL: outbound.Origin(o.config.URL.Get()), ProcessSettings: described}
		return o.showSettings(report, fmt.Sprintf("These are the settings of the running server at %s.", report.URL),
			fmt.Sprintf("Its process on %s read them at %s, and runs %s.", report.Host, terminal.Cell(report.StartedAt), strings.Join(report.Services, ", ")),
			"Other processes of the installation may have other settings.")
	})
	command.Flags().BoolVar(&ofServer, "server", false, "ask the server at LEDGERHOOK_URL for the settings that it runs with")
	askServer := command.RunE
	command.RunE = func(command *cobra.Command, args []string) error {
		if ofServer {
			return askServer(command, args)
		}
		described, err := shellSettings(command.Context(), os.Environ())
		if err != nil {
			return err
		}
		return newOperator(command, args).showSettings(settingsReport{Of: "shell", ProcessSettings: described},
			"These are the settings of this shell, which 'ledgerhook serve' would use if you started it here.",
			"A server that is already running may have others; 'ledgerhook settings --server' shows those.")
	}
	return command
}

// showSettings lists the settings that are set before those that have their defaults.
func (o *operator) showSettings(report settingsReport, heading ...string) error {
	return o.show(report, func() {
		for _, line := range heading {
			fmt.Fprintln(o.out, terminal.Clean(line))
		}
		fmt.Fprintln(o.out)
		table := terminal.NewTable(o.out)
		for _, isDefault := range []bool{false, true} {
			for _, s := range report.Settings {
				if (s.From == settings.FromDefault) == isDefault {
					table.Row(s.Name, settingText(s))
				}
			}
		}
		table.Flush()
		fmt.Fprintln(o.out, "\nThe log keeps its own retention and size limit, which 'ledgerhook status' shows.")
		o.warn(report.Warnings)
	})
}

func settingText(s operations.Setting) string {
	switch {
	case s.Value == "":
		return "not set"
	case s.From == settings.FromDefault:
		return s.Value + " (default)"
	case s.From == notGenerated:
		return notGenerated
	case s.From == s.Name:
		return s.Value + " (from the environment)"
	default:
		return s.Value + " (from " + s.From + ")"
	}
}

// notGenerated is the origin of a secret that serve would create in the data folder.
const notGenerated = "not generated yet"

// shellSettings reads an environment as serve would, but creates nothing. What serve would refuse becomes a warning.
func shellSettings(ctx context.Context, environ []string) (operations.ProcessSettings, error) {
	source, err := settings.NewSource(environ)
	if err != nil {
		return operations.ProcessSettings{}, err
	}
	var refusals []string
	refuse := func(err error) {
		if err == nil {
			return
		}
		if text := "'ledgerhook serve' would refuse to start: " + err.Error(); !slices.Contains(refusals, text) {
			refusals = append(refusals, text)
		}
	}
	var common process.Config
	refuse(source.Load(ctx, &common))
	if common.NATS.Embedded() {
		source.SetFallback(func(key string) (text, origin string, err error) {
			text, origin, err = common.NATS.DataDir.Generated(key)
			if text == "" && err == nil && datadir.IsGenerated(key) {
				// Any value of the right form lets the other settings be checked. It is never used or shown.
				return base64.StdEncoding.EncodeToString(make([]byte, 32)), notGenerated, nil
			}
			return text, origin, err
		})
	}
	for _, s := range allServices() {
		_, err := s.configure(ctx, source, nil)
		refuse(err)
	}
	described := describeSettings(source, allServices(), operatorConfig{})
	described.Warnings = slices.Concat(refusals, described.Warnings, logWarnings(ctx, source, &common.NATS))
	return described, nil
}

// describeSettings reports the settings of a process that runs the services, and those of more config structs.
func describeSettings(source *settings.Source, services []service, more ...any) operations.ProcessSettings {
	host, _ := os.Hostname() // it is only a label
	described := operations.ProcessSettings{Host: host, Version: currentVersion(), Warnings: append(source.Misnamed(allKeys()), source.Warnings()...)}
	configs := append([]any{process.Config{}}, more...)
	for _, s := range services {
		configs = append(configs, s.blank)
	}
	for _, entry := range source.Report(configs...) {
		described.Settings = append(described.Settings, operations.Setting(entry))
	}
	if unknown := source.Unknown(allKeys()); len(unknown) > 0 {
		described.Warnings = append(described.Warnings, "these variables are not settings, and are ignored: "+strings.Join(unknown, ", "))
	}
	return described
}
