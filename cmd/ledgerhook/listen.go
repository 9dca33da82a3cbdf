package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"strings"
	"sync"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/platform/datadir"
	"github.com/ledgerhook/ledgerhook/internal/platform/process"
	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
	"github.com/ledgerhook/ledgerhook/internal/tools/receiver"
	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
)

func newListen() *cobra.Command {
	var address, secret string
	var status int
	var asJSON bool
	command := &cobra.Command{
		Use:   "listen",
		Short: "Receive webhooks, verify their signatures and print them",
		Long: "Runs a receiver that responds with 401 to a request that it cannot verify. Without --secret it uses\n" +
			"LEDGERHOOK_WEBHOOK_SECRET, LEDGERHOOK_SIGNING_SECRET, or the secret that 'ledgerhook serve' has generated in LEDGERHOOK_DATA_DIR.\n\n" +
			"With --forward it receives nothing. It follows a pull endpoint through the API at LEDGERHOOK_URL, and posts each event to your own server.",
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			if status < 200 || status > 599 {
				return usagef("--status %d is not an HTTP status from 200 to 599", status)
			}
			ctx, out := command.Context(), command.OutOrStdout()
			findSecret, err := listenSecret(ctx, secret, command.ErrOrStderr())
			if err != nil {
				return err
			}
			listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
			if err != nil {
				return fmt.Errorf("--addr: %w", err)
			}
			var printing sync.Mutex
			server := process.Serve(listener, &receiver.Receiver{
				Secret: findSecret,
				Status: func(receiver.Delivery) int { return status },
				Report: func(d receiver.Delivery) {
					printing.Lock()
					defer printing.Unlock()
					if asJSON {
						_ = terminal.WriteJSON(out, d) // as with Fprintf, a closed pipe ends the process
					} else {
						fmt.Fprintf(out, "%s\n  %s\n", d, terminal.Clean(d.Body))
					}
				},
			}, slog.Default())
			defer server.Close()
			fmt.Fprintf(command.ErrOrStderr(), "Listening. Send webhooks here with LEDGERHOOK_WEBHOOK_URL=http://%s/\n", server.Address)
			<-ctx.Done()
			return nil
		},
	}
	command.Flags().StringVar(&address, "addr", "127.0.0.1:9000", "host and port to listen on")
	command.Flags().StringVar(&secret, "secret", "", "the secret, or the whpk_ public key, to verify with")
	command.Flags().IntVar(&status, "status", http.StatusOK, "the HTTP status for a verified request; try 500 to see retries")
	command.Flags().BoolVar(&asJSON, "json", false, "print one JSON object for each request")
	return command
}

// listenSecret returns a function that finds the signing secret. If no secret is given or set, the function reads
// the data folder again for each request, so that listen can be started before serve has generated the secret.
func listenSecret(ctx context.Context, given string, errOut io.Writer) (func(string) (string, error), error) {
	var config struct {
		Own     settings.Secret `env:"WEBHOOK_SECRET"`
		Secret  settings.Secret `env:"SIGNING_SECRET"`
		DataDir datadir.Dir     `env:"DATA_DIR, default=./data"`
	}
	if given != "" {
		config.Secret = settings.Secret(given)
	} else if err := loadSettings(ctx, &config); err != nil {
		return nil, err
	}
	if own := strings.Fields(string(config.Own)); len(own) > 0 {
		config.Secret = settings.Secret(own[0])
	}
	if remote := otherInstallation(os.Environ()); config.Secret == "" && remote != "" {
		fmt.Fprintf(errOut, "warning: LEDGERHOOK_URL names %s, but signatures are verified with the secret in the local folder %s; give --secret to use that server's\n",
			remote, config.DataDir)
	}
	return func(string) (string, error) {
		if config.Secret != "" {
			return string(config.Secret), nil
		}
		secret, _, err := config.DataDir.Generated("SIGNING_SECRET")
		if err == nil && secret == "" {
			err = errors.New("no secret is known; give --secret, or set LEDGERHOOK_SIGNING_SECRET or LEDGERHOOK_DATA_DIR")
		}
		return secret, err
	}, nil
}
