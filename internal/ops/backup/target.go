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

// isBehindLeaf reports whether the streams are on other servers than those that we connect to.
func isBehindLeaf(js jetstream.JetStream) bool {
	nc, domain := js.Conn(), js.Options().Domain
	hasJetStream, _ := nc.ConnectedServerJetStream()
	return domain != "" && (!hasJetStream || nc.ConnectedDomain() != domain)
}

// isSingleServer reports whether the streams are known to be on a server without a cluster.
func isSingleServer(js jetstream.JetStream) bool {
	return !isBehindLeaf(js) && js.Conn().ConnectedClusterName() == ""
}

// checkServer is checkVersion for the server that has the streams. Behind a leaf node, only its API level is known.
func checkServer(ctx context.Context, js jetstream.JetStream) error {
	if !isBehindLeaf(js) {
		return checkVersion(js.Conn().ConnectedServerVersion())
	}
	const neededLevel = 5
	ctx, cancel := context.WithTimeout(ctx, store.RequestTimeout)
	defer cancel()
	account, err := js.AccountInfo(ctx)
	if err != nil {
		return fmt.Errorf("read the version of the domain's server: %w", err)
	}
	if account.API.Level < neededLevel {
		return fmt.Errorf("the domain's server has JetStream API level %d, and a restore needs level %d, which is NATS 2.15 or later on every node",
			account.API.Level, neededLevel)
	}
	return nil
}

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

// removeUnfinished deletes the streams of an unfinished restore. If there is any other stream of Ledgerhook's, or
// another application's stream has a name that the backup needs, it deletes nothing and returns ErrNotEmpty.
func removeUnfinished(ctx context.Context, js jetstream.JetStream, manifest *Manifest) error {
	found, err := outlast(ctx, func() ([]jetstream.StreamConfig, error) { return findStreams(ctx, js) })
	if err != nil {
		return fmt.Errorf("look for existing streams: %w", err)
	}
	marked := map[string]bool{}
	for _, config := range found {
		if streams.IsOurs(config) {
			marked[config.Name] = config.Metadata[streams.RestoreKey] != ""
		} else if manifest.Section(config.Name) != nil {
			return fmt.Errorf("%w, and this one has the stream %s, which is not Ledgerhook's; nothing was changed\nchoose another account", ErrNotEmpty, config.Name)
		}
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

// findStreams returns the configurations of the streams that have names like Ledgerhook's.
func findStreams(ctx context.Context, js jetstream.JetStream) (found []jetstream.StreamConfig, err error) {
	listing, cancel := context.WithTimeout(ctx, store.RequestTimeout)
	defer cancel()
	var names []string
	list := js.StreamNames(listing)
	for name := range list.Name() {
		if isOurs(name) {
			names = append(names, name)
		}
	}
	if err := list.Err(); err != nil {
		return nil, err
	}
	for _, name := range names {
		// In a cluster, this fails for a few seconds after an upload was interrupted, until the server has removed
		// that stream.
		info, err := store.NewStream(js, name).Info(ctx)
		if err != nil {
			return nil, err
		}
		found = append(found, info.Config)
	}
	return found, nil
}

func deleteStream(ctx context.Context, js jetstream.JetStream, name string) error {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	if err := js.DeleteStream(ctx, name); !errors.Is(err, jetstream.ErrStreamNotFound) {
		return err
	}
	return nil
}
