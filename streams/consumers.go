package streams

import (
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

// LiveConsumerName names the consumer that makes an endpoint's first attempts.
func LiveConsumerName(endpoint string) string { return "live-" + endpoint }

// ConsumerOwner returns the endpoint whose consumer has the name, or "".
func ConsumerOwner(name string) string {
	switch kind, rest, _ := strings.Cut(name, "-"); kind {
	case "live":
		return rest
	case "retry", "replay":
		return rest[:max(strings.LastIndexByte(rest, '-'), 0)]
	default:
		return ""
	}
}

// LiveConsumer configures the endpoint's consumer on the log. The filters must
// not be empty, which would mean every subject, and must not overlap. An ordered
// consumer hands out one message at a time.
func LiveConsumer(endpoint string, filters []string, start uint64, ordered bool) jetstream.ConsumerConfig {
	return logConsumer("consumer/live.json", LiveConsumerName(endpoint), filters, start, ordered)
}

// ReplayConsumerName names the consumer of one replay, whose id has no dash.
func ReplayConsumerName(endpoint, replay string) string { return "replay-" + endpoint + "-" + replay }

// ReplayConsumer is LiveConsumer for a replay.
func ReplayConsumer(endpoint, replay string, filters []string, start uint64, ordered bool) jetstream.ConsumerConfig {
	return logConsumer("consumer/replay.json", ReplayConsumerName(endpoint, replay), filters, start, ordered)
}

func logConsumer(file, name string, filters []string, start uint64, ordered bool) jetstream.ConsumerConfig {
	config := load[jetstream.ConsumerConfig](file)
	config.Durable, config.FilterSubjects, config.OptStartSeq = name, filters, start
	if ordered {
		config.MaxAckPending = 1
	}
	return config
}

// RetryConsumer configures the consumer of one RetrySubject.
func RetryConsumer(endpoint string, wait time.Duration) jetstream.ConsumerConfig {
	config := load[jetstream.ConsumerConfig]("consumer/retry.json")
	config.Durable = "retry-" + endpoint + "-" + milliseconds(wait)
	config.FilterSubject = RetrySubject(endpoint, wait)
	if wait <= time.Minute {
		// A slot of MaxAckPending is freed only after a disk sync, so a small limit would delay a burst of retries
		// with short waits. The higher limit makes the consumer's state larger, but not for long.
		config.MaxAckPending *= 5
	}
	return config
}
