package streams

import (
	"bytes"
	"cmp"
	"embed"
	"encoding/json"
	"fmt"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

//go:embed stream/*.json consumer/*.json
var files embed.FS

// FormatKey is in the metadata of every stream of Ledgerhook's. Its value is the Format of what the stream stores.
const FormatKey = "ledgerhook.format"

// RestoreKey is in a stream's metadata until `ledgerhook restore` has finished. NewPlan and Ensure refuse such a stream.
const RestoreKey = "ledgerhook.restore"

// recordsOutlive is how much longer attempts are kept than events, so that an
// audit can still report what retention removed while it was owed.
const recordsOutlive = 7 * 24 * time.Hour

// Settings are the choices that an operator makes about the streams. A zero
// field takes the default for a new stream and leaves an existing one as it is.
type Settings struct {
	// Replicas is the number of copies of every stream. The default is 1.
	Replicas int
	// Retention is how long events are kept; their attempts are kept a week longer.
	// The default is 720h.
	Retention time.Duration
	// DuplicateWindow is how long the log remembers an event's id. The default
	// is 10m, or the retention if that is shorter.
	DuplicateWindow time.Duration
	// MaxBytes is the size at which the log refuses publishers. The default, -1,
	// leaves the limit to the server.
	MaxBytes int64
}

// definitions returns every stream with its defaults. The log comes first:
// Ensure relies on it being created before the streams that refer to it.
func definitions() []jetstream.StreamConfig {
	var configs []jetstream.StreamConfig
	for _, name := range []string{"log", "attempts", "retries", "aside", "endpoints", "positions", "balances", "monitors", "keys", "event-types", "state", "replays", "sessions", "copies", "changes"} {
		configs = append(configs, load[jetstream.StreamConfig]("stream/"+name+".json"))
	}
	return configs
}

// configure returns the definition with the settings applied. The value of a setting that is not set comes from
// base, which is the existing stream's configuration or, for a new stream, the definition itself.
func (s Settings) configure(definition, base jetstream.StreamConfig) jetstream.StreamConfig {
	want := definition
	want.Replicas = cmp.Or(s.Replicas, base.Replicas)
	want.MaxBytes = base.MaxBytes
	want.MaxConsumers = max(definition.MaxConsumers, base.MaxConsumers)
	want.Compression = compressionFor(definition, base.Compression, want.Replicas)
	// Ledgerhook does not manage these fields, so keep whatever the operator has set.
	want.Placement, want.FirstSeq = base.Placement, base.FirstSeq
	want.RePublish, want.Sources, want.ConsumerLimits = base.RePublish, base.Sources, base.ConsumerLimits
	if definition.MaxAge > 0 && definition.Name != "KV_"+Sessions {
		want.MaxAge = cmp.Or(s.Retention, base.MaxAge)
	}
	if definition.Name == Changes {
		// The record of changes outlives the events, and no setting shortens it.
		want.MaxAge = max(definition.MaxAge, s.Retention, base.MaxAge)
		if base.MaxAge == 0 {
			want.MaxAge = 0
		}
	}
	if definition.Name == Attempts && s.Retention > 0 {
		want.MaxAge += recordsOutlive
	}
	if definition.Name == Log {
		want.MaxBytes = cmp.Or(s.MaxBytes, base.MaxBytes)
		want.Duplicates = cmp.Or(s.DuplicateWindow, base.Duplicates)
	}
	if want.MaxAge > 0 {
		want.Duplicates = min(want.Duplicates, want.MaxAge)
	}
	return want
}

// compressionFor returns a stream's compression, which is the operator's choice unless the definition has one.
func compressionFor(definition jetstream.StreamConfig, current jetstream.StoreCompression, replicas int) jetstream.StoreCompression {
	switch {
	case definition.Compression == jetstream.NoCompression:
		return current
	case replicas > 1:
		// After a kill, a replica of a compressed stream can find a block unreadable, and then takes no more writes.
		return jetstream.NoCompression
	default:
		return definition.Compression
	}
}

// load decodes an embedded file. They are part of the build, so a fault in one
// is a bug and not an error to handle.
func load[T any](name string) T {
	var config T
	text, err := files.ReadFile(name)
	if err == nil {
		decoder := json.NewDecoder(bytes.NewReader(text))
		decoder.DisallowUnknownFields()
		err = decoder.Decode(&config)
	}
	if err != nil {
		panic(fmt.Sprintf("streams: embedded %s: %v", name, err))
	}
	return config
}
