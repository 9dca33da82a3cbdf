package broker

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// The server's error codes for a consumer that is beyond a limit.
const (
	codeTooManyConsumers jetstream.ErrorCode = 10026
	codeWindowTooLarge   jetstream.ErrorCode = 10121
	codePullTooLarge     jetstream.ErrorCode = 10125
	codeIdleTooLong      jetstream.ErrorCode = 10153
)

const (
	// windowKey is in the metadata of a consumer whose MaxAckPending was lowered, and has the value that was asked for.
	windowKey = "ledgerhook.window"
	// maxFittings is how many limits can refuse one consumer in turn: the server's, the account's and the stream's on
	// its window, the server's on its pulls, and the stream's on its idle time.
	maxFittings = 5
)

// An account is JetStream as someone else has set it up. Everything in a process goes through it, so no other code
// needs to know of the limits on a consumer.
type account struct {
	jetstream.JetStream
	troubles *troubles
}

func newAccount(nc *nats.Conn, domain string, troubles *troubles) (*account, error) {
	js, err := jetstream.New(nc)
	if domain != "" {
		js, err = jetstream.NewWithDomain(nc, domain)
	}
	return &account{JetStream: js, troubles: troubles}, err
}

// CreateConsumer fits config to the limits.
func (a *account) CreateConsumer(ctx context.Context, stream string, config jetstream.ConsumerConfig) (jetstream.Consumer, error) {
	return a.fit(ctx, stream, config, a.JetStream.CreateConsumer)
}

// UpdateConsumer fits config to the limits.
func (a *account) UpdateConsumer(ctx context.Context, stream string, config jetstream.ConsumerConfig) (jetstream.Consumer, error) {
	return a.fit(ctx, stream, config, a.JetStream.UpdateConsumer)
}

// CreateOrUpdateConsumer fits config to the limits.
func (a *account) CreateOrUpdateConsumer(ctx context.Context, stream string, config jetstream.ConsumerConfig) (jetstream.Consumer, error) {
	return a.fit(ctx, stream, config, a.JetStream.CreateOrUpdateConsumer)
}

type putConsumer func(context.Context, string, jetstream.ConsumerConfig) (jetstream.Consumer, error)

// fit calls put, and again with a lower value for as long as the server refuses one. A server tells its own limits in
// no other way, and this way follows a limit that changes while we run.
func (a *account) fit(ctx context.Context, stream string, config jetstream.ConsumerConfig, put putConsumer) (jetstream.Consumer, error) {
	wanted := config.MaxAckPending
	config.Metadata = maps.Clone(config.Metadata)
	delete(config.Metadata, windowKey)
	for fittings := 0; ; fittings++ {
		consumer, err := put(ctx, stream, config)
		if refusal, ok := errors.AsType[*jetstream.APIError](err); ok && refusal.ErrorCode == codeTooManyConsumers {
			err = fmt.Errorf("%s has as many consumers as the NATS account's or the stream's max_consumers allows; raise that limit: %w", stream, err)
			a.troubles.note(err)
		}
		if fittings == maxFittings || !lower(&config, err) {
			return consumer, err
		}
		if config.MaxAckPending != wanted {
			if config.Metadata == nil {
				config.Metadata = map[string]string{}
			}
			config.Metadata[windowKey] = strconv.Itoa(wanted)
		}
	}
}

// lower reports whether err is the refusal of a value in config, and if so sets that value to the limit.
func lower(config *jetstream.ConsumerConfig, err error) bool {
	refusal, ok := errors.AsType[*jetstream.APIError](err)
	if !ok {
		return false
	}
	_, limit, _ := strings.Cut(refusal.Description, " limit of ")
	count, notCount := strconv.Atoi(limit)
	span, notSpan := time.ParseDuration(limit)
	switch {
	case refusal.ErrorCode == codeWindowTooLarge && notCount == nil:
		config.MaxAckPending = count
	case refusal.ErrorCode == codePullTooLarge && notCount == nil:
		config.MaxRequestBatch = count
	case refusal.ErrorCode == codeIdleTooLong && notSpan == nil:
		config.InactiveThreshold = span
	default:
		return false
	}
	return true
}

// WindowOf returns the MaxAckPending that was asked for when the consumer was created or last updated. Its
// configuration has less if a limit did not allow that.
func WindowOf(info *jetstream.ConsumerInfo) int {
	asked, _ := strconv.Atoi(info.Config.Metadata[windowKey]) // it is 0 if the window was not lowered
	return max(asked, info.Config.MaxAckPending)
}
