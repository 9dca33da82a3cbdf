package main

import (
	"context"
	"os"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/tools/demo"
)

func newDemo() *cobra.Command {
	var once bool
	command := &cobra.Command{
		Use:   "demo",
		Short: "Run the whole pipeline with a receiver and sample events",
		Long: "Starts every service and a receiver on loopback, publishes sample events, and shows each delivery.\n" +
			"It uses a temporary folder and ignores LEDGERHOOK_* and BLNK_* variables, so it cannot touch a real log.",
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			return demo.Run(command.Context(), demo.Config{
				Out:     command.OutOrStdout(),
				Once:    once,
				Program: os.Args[0],
				Serve: func(ctx context.Context, environ []string) error {
					return serve(ctx, environ, nil, command.ErrOrStderr())
				},
			})
		},
	}
	command.Flags().BoolVar(&once, "once", false, "exit after the samples, with status 1 if a delivery is missing")
	return command
}
