package backup

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// ErrNotEmpty is wrapped by the error for a restore into a NATS account that has an installation.
var ErrNotEmpty = errors.New("a restore needs an empty NATS account")

// checkVersion refuses a server that cannot restore a stream from an archive of its messages.
func checkVersion(version string) error {
	const neededMajor, neededMinor = 2, 15
	var major, minor int
	_, err := fmt.Sscanf(version, "%d.%d", &major, &minor)
	if err != nil || major < neededMajor || (major == neededMajor && minor < neededMinor) {
		return fmt.Errorf("the NATS server has version %.40q, and a restore needs %d.%d or later on every node", version, neededMajor, neededMinor)
	}
	return nil
}

// removeUnfinished deletes the streams of an unfinished restore. If there is any other stream of Ledgerhook's, it
// deletes nothing and returns ErrNotEmpty.
func removeUnfinished(ctx context.Context, js jetstream.JetStream) error {
	marked, err := outlast(ctx, func() (map[string]bool, error) { return findStreams(ctx, js) })
	if err != nil {
		return fmt.Errorf("look for existing streams: %w", err)
	}
	var names, inUse []string
	for name, isMarked := range marked {
		if name != streams.Log {
			names = append(names, name)
		}
		if !isMarked {
			inUse = append(inUse, name)
		}
	}
	// Commit unmarks the log last, so a marked log shows that the other streams are the restore's too. For the same
	// reason the log is deleted last.
	if marked[streams.Log] {
		names = append(names, streams.Log)
	} else if len(inUse) > 0 {
		return fmt.Errorf("%w, and this one has the stream %s; nothing was changed\n"+
			"choose another account, or stop the services and remove every stream of Ledgerhook's", ErrNotEmpty, slices.Max(inUse))
	}
	for _, name := range names {
		if _, err := outlast(ctx, func() (struct{}, error) { return struct{}{}, deleteStream(ctx, js, name) }); err != nil {
			return fmt.Errorf("remove %s of an unfinished restore: %w", name, err)
		}
	}
	return nil
}

// findStreams returns the names of Ledgerhook's streams, and for each whether it has the mark of an unfinished restore.
func findStreams(ctx context.Context, js jetstream.JetStream) (map[string]bool, error) {
	listing, cancel := context.WithTimeout(ctx, store.RequestTimeout)
	defer cancel()
	marked := map[string]bool{}
	list := js.StreamNames(listing)
	for name := range list.Name() {
		if isOurs(name) {
			marked[name] = false
		}
	}
	if err := list.Err(); err != nil {
		return nil, err
	}
	for name := range marked {
		// In a cluster, this fails for a few seconds after an upload was interrupted, until the server has removed
		// that stream.
		info, err := store.NewStream(js, name).Info(ctx)
		if err != nil {
			return nil, err
		}
		marked[name] = info.Config.Metadata[streams.RestoreKey] != ""
	}
	return marked, nil
}

func deleteStream(ctx context.Context, js jetstream.JetStream, name string) error {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	if err := js.DeleteStream(ctx, name); !errors.Is(err, jetstream.ErrStreamNotFound) {
		return err
	}
	return nil
}
