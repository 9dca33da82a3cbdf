package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/broker"
)

// An embedding says whether a command may start the embedded server when none is running.
type embedding int

const (
	neverEmbed embedding = iota
	embedIfDataExists
	alwaysEmbed
)

// withNATS connects to NATS, waits up to 20 seconds for JetStream to respond, calls work, and disconnects. It is
// for commands that use NATS directly instead of calling the API.
func withNATS(ctx context.Context, embed embedding, work func(*broker.Broker, *broker.Config) error) (err error) {
	var config broker.Config
	if err := loadSettings(ctx, &config); err != nil {
		return err
	}
	printWarnings(os.Stderr, natsTargetWarnings(os.Environ(), ""))
	quiet := slog.New(slog.DiscardHandler)
	nats, err := broker.Dial(&config, quiet)
	if config.Embedded() && errors.Is(err, broker.ErrUnreachable) {
		_, noData := os.Stat(string(config.DataDir))
		if embed == neverEmbed || (embed == embedIfDataExists && noData != nil) {
			return fmt.Errorf("%w; start 'ledgerhook serve', or give this command the server's LEDGERHOOK_NATS_URL or LEDGERHOOK_NATS_LISTEN", err)
		}
		nats, err = broker.Open(&config, quiet)
	}
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, nats.Close()) }()

	// A Kubernetes Job may start at the same time as the NATS cluster, which takes some seconds to elect a leader.
	for deadline := time.Now().Add(20 * time.Second); ; {
		err = nats.Probe(ctx)
		if err == nil {
			return work(nats, &config)
		}
		if time.Now().After(deadline) || !backoff.Sleep(ctx, 250*time.Millisecond) {
			return fmt.Errorf("%w: %w", broker.ErrUnreachable, err)
		}
	}
}
