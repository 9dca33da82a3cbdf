package main

import (
	"context"
	"os"

	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
)

// loadSettings fills a command's configuration from the environment.
func loadSettings(ctx context.Context, config any) error {
	source, err := settings.NewSource(os.Environ())
	if err != nil {
		return err
	}
	return source.Load(ctx, config)
}
