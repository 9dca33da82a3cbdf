package broker

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"math"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/synadia-io/orbit.go/jetstreamext"

	"github.com/ledgerhook/ledgerhook/streams"
)

// A server does not report the limits in this file. Each is read from its refusal of a request that is beyond the
// limit, and that is also made so that it could not succeed without one.

// MinCommit is the smallest limit on an atomic batch with which the balances can be kept.
const MinCommit = 16

const (
	probeTimeout = 3 * time.Second
	// usualPull is the most messages that a reader asks for at once.
	usualPull = 1000
	// excessive is above any limit that matters.
	excessive = math.MaxInt32
	unknown   = "not known"
)

// MaxCommit returns how many messages an atomic batch may have. If an external server does not say, as before the
// streams exist, it is assumed to have the default.
func (b *Broker) MaxCommit(ctx context.Context) int {
	if b.embedded != nil {
		return embeddedMaxCommit
	}
	if limit := b.probeCommit(ctx); limit > 0 {
		return min(limit, streams.MaxAtomic)
	}
	return streams.MaxAtomic
}

// CheckCommit returns an error if a service needs larger atomic batches than the server allows.
func CheckCommit(maxCommit, needed int, service string) error {
	if maxCommit < needed {
		return fmt.Errorf("the NATS server limits an atomic batch to %d messages (max_msgs in its batch limits), and %s needs at least %d",
			maxCommit, service, needed)
	}
	return nil
}

// probeCommit returns the server's limit on an atomic batch, or 0. It sends a late message of a batch that was never begun.
func (b *Broker) probeCommit(ctx context.Context) int {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	msg := &nats.Msg{Subject: streams.BalanceSubject("probe"), Header: nats.Header{
		jetstreamext.BatchIDHeader:  {rand.Text()},
		jetstreamext.BatchSeqHeader: {strconv.Itoa(excessive)},
	}}
	// The expectation keeps a server that knows no batches from storing the message. The retries are for a stream
	// that is so new that its subjects have not reached the server that we are connected to.
	_, err := b.JetStream.PublishMsg(ctx, msg, jetstream.WithExpectLastSequence(math.MaxInt64),
		jetstream.WithRetryAttempts(20), jetstream.WithRetryWait(100*time.Millisecond))
	return streams.AtomicLimit(err)
}

// probeConsumer returns a configuration whose MaxAckPending and MaxRequestBatch are the limits, or excessive if there are
// none. It asks for a consumer that starts at a sequence without saying which.
func (b *Broker) probeConsumer(ctx context.Context) (config jetstream.ConsumerConfig, ok bool) {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	config = jetstream.ConsumerConfig{DeliverPolicy: jetstream.DeliverByStartSequencePolicy, MaxAckPending: excessive, MaxRequestBatch: excessive}
	for range maxFittings {
		_, err := b.account.JetStream.CreateConsumer(ctx, streams.Log, config)
		if !lower(&config, err) {
			return config, errors.As(err, new(*jetstream.APIError)) && !errors.Is(err, jetstream.ErrStreamNotFound)
		}
	}
	return config, false
}

// Limits describes the limits of the server and the account, for a plan from streams.NewPlan. It changes nothing.
func (b *Broker) Limits(ctx context.Context, plan streams.Plan) []streams.Limit {
	window := streams.Limit{Name: "max_ack_pending", Value: unknown + " until the streams exist"}
	pull := streams.Limit{Name: "max_request_batch", Value: window.Value}
	commit := streams.Limit{Name: "batch.max_msgs", Value: window.Value}
	usualWindow := streams.RetryConsumer("", 0).MaxAckPending
	const windowEffect = "an endpoint has at most that many unacknowledged events, and as many retries in the timers of each queue"

	if config, ok := b.probeConsumer(ctx); ok {
		window = describe(window.Name, config.MaxAckPending, usualWindow, windowEffect)
		pull = describe(pull.Name, config.MaxRequestBatch, usualPull, "readers ask for that many messages at a time")
		commit.Value = unknown
		if limit := b.probeCommit(ctx); limit > 0 {
			commit = describe(commit.Name, limit, streams.MaxAtomic, "events and balances are stored in smaller batches")
			if err := CheckCommit(limit, MinCommit, "balance-monitor"); err != nil {
				commit.Effect = err.Error()
			}
		}
	} else if account, err := b.JetStream.AccountInfo(ctx); err == nil && account.Limits.MaxAckPending > 0 {
		window = describe(window.Name, account.Limits.MaxAckPending, usualWindow, windowEffect)
	}
	return append(plan.Limits(ctx, b.JetStream), window, pull, commit)
}

// describe returns a Limit that has the effect if its value is below the usual one.
func describe(name string, value, usual int, effect string) streams.Limit {
	switch {
	case value == excessive:
		return streams.Limit{Name: name, Value: "unlimited"}
	case value >= usual:
		return streams.Limit{Name: name, Value: strconv.Itoa(value)}
	default:
		return streams.Limit{Name: name, Value: strconv.Itoa(value), Effect: effect}
	}
}
