package streams

import (
	"cmp"
	"context"
	"fmt"
	"strconv"

	"github.com/nats-io/nats.go/jetstream"
)

// A Limit describes one limit of a NATS server or account.
type Limit struct {
	// Name is the limit's name in the server's configuration.
	Name, Value string
	// Effect says what Ledgerhook does differently because of the limit. It is empty if the limit changes nothing.
	Effect string
}

// Limits describes the limits that bear on the streams of a plan from NewPlan. It changes nothing.
func (p Plan) Limits(ctx context.Context, js jetstream.JetStream) []Limit {
	log := p.log()
	l := log.limits
	if l == nil {
		return nil
	}
	allowed, usual := l.tier().Limits, load[jetstream.StreamConfig]("stream/log.json")
	window := cmp.Or(l.duplicateWindow, probeDuplicateWindow(ctx, js))
	storage := "unlimited"
	if allowed.MaxStore >= 0 {
		storage = strconv.FormatInt(allowed.MaxStore, 10)
	}
	effectIf := func(applies bool, format string, args ...any) string {
		if applies {
			return fmt.Sprintf(format, args...)
		}
		return ""
	}
	return []Limit{
		{Name: "version", Value: cmp.Or(l.version, fmt.Sprint("API level ", l.account.API.Level))},
		{
			Name: "max_payload", Value: limit(l.payload),
			Effect: effectIf(l.payload < int64(usual.MaxMsgSize), "an event above %d bytes, with its headers, is refused", l.payload),
		},
		{Name: "max_streams", Value: limit(int64(allowed.MaxStreams))},
		{
			Name: "max_consumers", Value: limit(int64(allowed.MaxConsumers)),
			Effect: effectIf(tighter(int64(usual.MaxConsumers), int64(allowed.MaxConsumers)),
				"each endpoint, hook and replay needs a consumer, and so does each of an endpoint's queues of retries"),
		},
		{Name: "max_file", Value: storage},
		{Name: "disk_max_stream_bytes", Value: limit(allowed.StoreMaxStreamBytes)},
		{
			Name: "max_bytes_required", Value: strconv.FormatBool(allowed.MaxBytesRequired),
			Effect: effectIf(allowed.MaxBytesRequired && log.config.MaxBytes > 0,
				"the event log takes %d bytes, and every other stream has a size too", log.config.MaxBytes),
		},
		{
			Name: "duplicate_window", Value: age(window),
			Effect: effectIf(tighter(usual.Duplicates, window), "an event that is published again after more than %s is stored twice", window),
		},
	}
}
