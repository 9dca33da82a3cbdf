package backup

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/platform/broker"
	"github.com/ledgerhook/ledgerhook/internal/platform/damage"
	"github.com/ledgerhook/ledgerhook/internal/platform/datadir"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// checkLimit bounds RecordDamage.
const checkLimit = 5 * time.Minute

// RecordDamage must precede Take when this process has opened a data folder. Opening it may have dropped damaged
// records, which only the folder knows until they are recorded in the streams. A backup without that record would
// restore as an installation that had never lost anything.
func RecordDamage(ctx context.Context, nats *broker.Broker) error {
	ctx, cancel := context.WithTimeout(ctx, checkLimit)
	defer cancel()
	if _, err := store.NewStream(nats.JetStream, streams.Log).Info(ctx); errors.Is(err, jetstream.ErrStreamNotFound) {
		return nil // Take refuses such a folder
	}
	_, err := streams.Ensure(ctx, nats.JetStream, streams.Settings{})
	if err == nil {
		err = damage.NewWatcher(nats.JetStream, nats.Folder(), slog.New(slog.DiscardHandler)).Check(ctx)
	}
	if err != nil {
		return fmt.Errorf("check the data folder for damage: %w", err)
	}
	return nil
}

// IntoFolder restores into config.DataDir. It never uses a server that happens to be listening at config.Listen,
// whose data may be elsewhere.
func (r *Restore) IntoFolder(ctx context.Context, config broker.Config) error {
	// A sync for each message would take hours for a large log. The folder is synced once, before it is put in place.
	config.Sync = broker.Sync(time.Hour)
	return config.DataDir.Restore(func(staging datadir.Dir) error {
		config.DataDir = staging
		// Each step has a server of its own, so that Commit checks what Load has left in the files.
		for _, step := range []func(context.Context, jetstream.JetStream) error{r.Load, r.Commit} {
			nats, err := broker.Open(&config, slog.New(slog.DiscardHandler))
			if err != nil {
				return unfinished(err)
			}
			if err := errors.Join(step(ctx, nats.JetStream), nats.Close()); err != nil {
				return err
			}
		}
		return nil
	})
}
