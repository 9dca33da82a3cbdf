package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/ledgerhook/ledgerhook/internal/delivery/outbound"
	"github.com/ledgerhook/ledgerhook/internal/platform/datadir"
	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

// operatorConfig has the settings of the commands that call the API.
type operatorConfig struct {
	URL     outbound.URL    `env:"URL, default=http://127.0.0.1:8080"`
	Key     settings.Secret `env:"API_KEY"`
	DataDir datadir.Dir     `env:"DATA_DIR, default=./data"`
}

// An operator is one run of a command that calls the API.
type operator struct {
	*client.Client
	out, errOut io.Writer
	args        []string
	flags       *pflag.FlagSet
	asJSON      bool
}

// operate sets up command to call run with an operator, whose API client is built from the settings and --tenant.
// It also adds the --json flag.
func operate(command *cobra.Command, run func(context.Context, *operator) error) *cobra.Command {
	var o operator
	command.Flags().BoolVar(&o.asJSON, "json", false, "print JSON")
	command.RunE = func(command *cobra.Command, args []string) error {
		config, err := loadOperatorConfig(command.Context())
		if err != nil {
			return err
		}
		var tenant string
		if flag := command.Flags().Lookup("tenant"); flag != nil && flag.Changed {
			tenant = flag.Value.String()
			if err := event.ValidateTenant(tenant); err != nil {
				return usagef("--%w", err)
			}
		}
		if o.Client, err = client.New(client.Config{URL: config.URL.Get().String(), Key: string(config.Key), Tenant: tenant, HTTPClient: newHTTPClient()}); err != nil {
			return err
		}
		o.out, o.errOut, o.args, o.flags = command.OutOrStdout(), command.ErrOrStderr(), args, command.Flags()
		err = run(command.Context(), &o)
		if unreachable, ok := errors.AsType[*url.Error](err); ok && command.Context().Err() == nil {
			return fmt.Errorf("the server at %s does not answer (%w); start 'ledgerhook serve', or set LEDGERHOOK_URL",
				outbound.Origin(config.URL.Get()), unreachable.Err)
		}
		if refusal, ok := errors.AsType[*client.Error](err); ok && refusal.Status == http.StatusUnauthorized {
			if strings.Contains(refusal.Message, "expired") {
				return errors.New(refusal.Message)
			}
			return errors.New("the server refuses the key; set LEDGERHOOK_API_KEY, or LEDGERHOOK_DATA_DIR to the server's folder")
		}
		return err
	}
	return command
}

// newHTTPClient returns a client with a short timeout for connecting, so that an unreachable server is reported
// soon, and a long timeout for the whole request, because the server may have to read through the event log.
func newHTTPClient() *http.Client {
	return &http.Client{
		Timeout:       time.Hour,
		Transport:     &http.Transport{Proxy: http.ProxyFromEnvironment, DialContext: (&net.Dialer{Timeout: 5 * time.Second}).DialContext},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
}

func withTenant(command *cobra.Command) *cobra.Command {
	command.Flags().String("tenant", event.DefaultTenant, "the tenant to act for")
	return command
}

// loadOperatorConfig loads the settings. If no API key is set, it uses the key that serve has generated in the
// data folder.
func loadOperatorConfig(ctx context.Context) (config operatorConfig, err error) {
	err = loadSettings(ctx, &config)
	if err == nil && config.Key == "" {
		var key string
		key, _, err = config.DataDir.Generated("API_KEY")
		config.Key = settings.Secret(key)
	}
	return config, err
}

// show prints result as JSON if --json was given. Otherwise it calls text, which prints the result for people.
func (o *operator) show(result any, text func()) error {
	if !o.asJSON {
		text()
		return nil
	}
	return terminal.WriteJSON(o.out, result)
}

func (o *operator) showDone(text string, err error) error {
	if err != nil {
		return err
	}
	return o.show(struct {
		Success bool `json:"success"`
	}{Success: true}, func() { fmt.Fprintln(o.out, text) })
}

func (o *operator) warn(warnings []string) {
	for _, warning := range warnings {
		fmt.Fprintln(o.errOut, "warning:", terminal.Clean(warning))
	}
}
