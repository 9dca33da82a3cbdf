package main

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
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
	// keyOrigin is the variable or the file that Key came from.
	keyOrigin string
}

// An operator is one run of a command. Client and config are set only if the command calls the API.
type operator struct {
	*client.Client
	config      operatorConfig
	out, errOut io.Writer
	args        []string
	flags       *pflag.FlagSet
	asJSON      bool
}

// newOperator returns an operator without an API client.
func newOperator(command *cobra.Command, args []string) *operator {
	asJSON, _ := command.Flags().GetBool("json") // false if the command has no such flag
	return &operator{out: command.OutOrStdout(), errOut: command.ErrOrStderr(), args: args, flags: command.Flags(), asJSON: asJSON}
}

// operate sets up command to call run with an operator, whose API client is built from the settings and --tenant.
// It also adds the --json flag.
func operate(command *cobra.Command, run func(context.Context, *operator) error) *cobra.Command {
	command.Flags().Bool("json", false, "print JSON")
	command.RunE = func(command *cobra.Command, args []string) error {
		ctx, o := command.Context(), newOperator(command, args)
		if err := o.connect(ctx); err != nil {
			return err
		}
		return o.explain(ctx, run(ctx, o))
	}
	return command
}

// connect sets the operator's API client. It makes no request.
func (o *operator) connect(ctx context.Context) (err error) {
	o.config, err = loadOperatorConfig(ctx)
	if err != nil {
		return err
	}
	var tenant string
	if o.flags.Changed("tenant") {
		tenant = o.tenant()
		if err := event.ValidateTenant(tenant); err != nil {
			return usagef("--%w", err)
		}
	}
	o.warn(apiTargetWarnings(os.Environ()))
	o.warn(emptyFilterWarnings(o.flags))
	o.Client, err = o.config.newClient(tenant)
	return err
}

// withID returns a command that acts on one of a tenant's objects, whose id is its argument.
func withID(name, short string, run func(context.Context, *operator) error) *cobra.Command {
	return withTenant(operate(&cobra.Command{Use: name + " ID", Short: short, Args: cobra.ExactArgs(1)}, run))
}

func (c *operatorConfig) newClient(tenant string) (*client.Client, error) {
	return client.New(client.Config{URL: c.URL.Get().String(), Key: string(c.Key), Tenant: tenant, HTTPClient: newHTTPClient()})
}

// hasTenantKey reports whether the key looks like a tenant's, and not like the master key.
func (c *operatorConfig) hasTenantKey() bool { return strings.HasPrefix(string(c.Key), "lhk_") }

// describeKey says which key was sent to which server.
func (c *operatorConfig) describeKey() string {
	server := outbound.Origin(c.URL.Get())
	if c.Key == "" {
		return fmt.Sprintf("no key was sent to %s, because none is set and the folder %s has none", server, c.DataDir)
	}
	return fmt.Sprintf("the key from %s was sent to %s", c.keyOrigin, server)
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
	source, err := settings.NewSource(os.Environ())
	if err != nil {
		return config, err
	}
	if err := source.Load(ctx, &config); err != nil {
		return config, err
	}
	config.keyOrigin = source.Origin("API_KEY")
	if config.Key == "" {
		var key string
		key, config.keyOrigin, err = config.DataDir.Generated("API_KEY")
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

func (o *operator) warn(warnings []string) { printWarnings(o.errOut, warnings) }
