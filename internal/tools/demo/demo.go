// Package demo shows the real pipeline at work, in a temporary folder on loopback.
package demo

import (
	"context"
	"errors"
	"io"
	"time"
)

// Config sets up a demonstration.
type Config struct {
	Out io.Writer
	// Once ends the demonstration after the samples, instead of when ctx ends.
	Once bool
	// Program is how the user runs ledgerhook.
	Program string
	// Serve runs every service with the given environment until ctx ends.
	Serve func(ctx context.Context, environ []string) error
	// Timeout is how long to wait for a delivery. The default is 20s.
	Timeout time.Duration
}

// Run plays the demonstration. It fails if an expected delivery does not arrive.
func Run(ctx context.Context, config Config) (err error) {
	if config.Timeout == 0 {
		config.Timeout = 20 * time.Second
	}
	s, err := newStage(ctx, config)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.close()) }()

	for _, scene := range []func(context.Context, *stage) error{globalWebhook, retried, hooksAndMonitors, tenants, statement} {
		if err := scene(ctx, s); err != nil {
			return err
		}
	}
	s.say("\nEvery delivery arrived, with a valid signature.")
	if config.Once {
		return nil
	}
	if err := showPortal(ctx, s); err != nil {
		return err
	}
	s.say(`
Publish your own event from another terminal, over HTTP:

  curl %s/v1/events -H 'Authorization: Bearer %s' \
    -d '{"event":"transaction.applied","data":{"transaction_id":"txn_mine","source":"bln_1","destination":"bln_2","precise_amount":1250}}'

or over NATS:

  echo '{"event":"ledger.created","data":{"name":"Mine"}}' |
    LEDGERHOOK_NATS_URL=nats://%s %s publish

Metrics are at http://%s/metrics. Ctrl-C stops the demo and removes its data.
`, s.api, s.apiKey, s.nats, config.Program, s.health)
	return keepTrading(ctx, s)
}
