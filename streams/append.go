package streams

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/synadia-io/orbit.go/jetstreamext"
)

// ErrFull is wrapped by the error for a message that a stream, account or
// server has no room for. Nothing is removed to make room.
var ErrFull = errors.New("the stream is full")

const (
	// MinAtomic is the fewest messages that are worth an atomic batch. It syncs
	// once, but staging it costs about as much as a dozen single messages.
	MinAtomic = 16
	// MaxAtomic is the server's default limit on the messages of an atomic batch.
	MaxAtomic = 1000

	maxChunkBytes = 8 << 20
	// ackTimeout is how long to wait for an ack before a message is sent again.
	ackTimeout = 5 * time.Second
)

// An Ack says where a message was stored. Sequence is 0 if it was not.
type Ack struct {
	Sequence  uint64
	Duplicate bool
}

// Append stores messages of one stream in order, and returns an Ack for each, even when it returns an error. It
// resends a message until the message is stored, the server refuses it, or ctx ends, so each message needs a
// Nats-Msg-Id. Only a resent message can be stored out of order.
func Append(ctx context.Context, js jetstream.JetStream, msgs []*nats.Msg) ([]Ack, error) {
	acks := make([]Ack, len(msgs))
	return acks, appendChunks(ctx, js, msgs, acks, MaxAtomic)
}

// appendChunks stores the messages in atomic batches of up to most.
func appendChunks(ctx context.Context, js jetstream.JetStream, msgs []*nats.Msg, acks []Ack, most int) error {
	for start := 0; start < len(msgs); {
		end, size := start, 0
		for ; end < len(msgs) && end-start < most && size < maxChunkBytes; end++ {
			size += len(msgs[end].Data)
		}
		if err := appendChunk(ctx, js, msgs[start:end], acks[start:end]); err != nil {
			return err
		}
		start = end
	}
	return nil
}

// AtomicLimit returns the server's limit on the messages of an atomic batch, if err is its refusal of a larger batch.
// Otherwise it returns 0.
func AtomicLimit(err error) int {
	refusal, ok := errors.AsType[*jetstream.APIError](err)
	if !ok || refusal.ErrorCode != codeBatchTooLarge {
		return 0
	}
	_, digits, _ := strings.Cut(refusal.Description, ": ")
	most, _ := strconv.Atoi(digits) // it is 0 if the server does not say
	return most
}

func appendChunk(ctx context.Context, js jetstream.JetStream, msgs []*nats.Msg, acks []Ack) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	// The server refuses a whole batch if one message is a duplicate. Sending the messages one by one then finds
	// out which message it was, and is also the fallback for every other failure of the batch.
	if len(msgs) >= MinAtomic {
		stored, err := AppendAtomic(ctx, js, msgs)
		if err == nil {
			copy(acks, stored)
			return nil
		}
		if most := AtomicLimit(err); most >= MinAtomic && most < len(msgs) {
			return appendChunks(ctx, js, msgs, acks, most)
		}
	}
	for pause := 20 * time.Millisecond; ; pause = min(2*pause, time.Second) {
		err := appendSingly(ctx, js.Conn(), msgs, acks)
		if err == nil {
			return nil
		}
		if isFull(err) {
			return fmt.Errorf("%w: %w", ErrFull, err)
		}
		if !isTransient(err) {
			return err
		}
		select {
		case <-ctx.Done():
			return giveUp(ctx, js.Conn(), err)
		case <-time.After(pause):
		}
	}
}

// AppendAtomic tries once to store all of the messages or none. If one is a duplicate, the server refuses them
// all. After an error every Ack is zero, but the messages may still have been stored.
func AppendAtomic(ctx context.Context, js jetstream.JetStream, msgs []*nats.Msg) ([]Ack, error) {
	acks := make([]Ack, len(msgs))
	ctx, cancel := context.WithTimeout(ctx, ackTimeout)
	defer cancel()
	// Without flow control, the only wait is for the commit, and ctx bounds it.
	batch, err := jetstreamext.PublishMsgBatch(ctx, js, msgs, jetstreamext.BatchFlowControl{AckTimeout: ackTimeout})
	if err != nil {
		return acks, err
	}
	sequence := batch.Sequence - uint64(len(msgs))
	for i := range acks {
		sequence++
		acks[i].Sequence = sequence
	}
	return acks, nil
}

// appendSingly sends the messages that have no Ack yet without waiting between
// them, and then collects the responses.
func appendSingly(ctx context.Context, nc *nats.Conn, msgs []*nats.Msg, acks []Ack) error {
	if len(msgs) == 1 {
		ctx, cancel := context.WithTimeout(ctx, ackTimeout)
		defer cancel()
		reply, err := nc.RequestMsgWithContext(ctx, msgs[0])
		if err != nil {
			return err
		}
		return readAck(reply, &acks[0])
	}

	inbox := nc.NewInbox() + "."
	replies := make(chan *nats.Msg, len(msgs))
	sub, err := nc.ChanSubscribe(inbox+"*", replies)
	if err != nil {
		return err
	}
	defer sub.Unsubscribe() //nolint:errcheck // fails only when the connection is closed

	sent := 0
	var failure error
	for i := 0; i < len(msgs) && failure == nil; i++ {
		if acks[i].Sequence == 0 {
			msg := nats.Msg{Subject: msgs[i].Subject, Reply: inbox + strconv.Itoa(i), Header: msgs[i].Header, Data: msgs[i].Data}
			failure = nc.PublishMsg(&msg)
			if failure == nil {
				sent++
			}
		}
	}
	for range sent {
		select {
		case reply := <-replies:
			i, err := strconv.Atoi(strings.TrimPrefix(reply.Subject, inbox))
			if err == nil && i >= 0 && i < len(acks) {
				err = readAck(reply, &acks[i])
			}
			if failure == nil {
				failure = err
			}
		case <-time.After(ackTimeout):
			return nats.ErrTimeout
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return failure
}

func readAck(reply *nats.Msg, ack *Ack) error {
	if len(reply.Data) == 0 {
		return nats.ErrNoResponders
	}
	var response struct {
		jetstream.PubAck
		Error *jetstream.APIError `json:"error"`
	}
	if err := json.Unmarshal(reply.Data, &response); err != nil {
		return jetstream.ErrInvalidJSAck
	}
	if response.Error != nil {
		return response.Error
	}
	if response.Sequence == 0 {
		return jetstream.ErrInvalidJSAck
	}
	*ack = Ack{Sequence: response.Sequence, Duplicate: response.Duplicate}
	return nil
}

func isFull(err error) bool {
	refusal, ok := errors.AsType[*jetstream.APIError](err)
	if !ok {
		return false
	}
	code := refusal.ErrorCode
	return code == codeAccountFull || code == codeServerFull ||
		(code == codeStoreFailed && strings.HasPrefix(refusal.Description, "maximum"))
}

func isTransient(err error) bool {
	if refusal, ok := errors.AsType[*jetstream.APIError](err); ok {
		return refusal.ErrorCode == codeIDInProcess ||
			refusal.Code == http.StatusTooManyRequests || refusal.Code >= http.StatusInternalServerError
	}
	return !errors.Is(err, nats.ErrConnectionClosed) && !errors.Is(err, nats.ErrMaxPayload)
}

// giveUp returns the error for messages that were not acknowledged before ctx ended, with the most likely cause.
// It checks the connection's last error, because the server reports a missing permission to the connection, while
// the request just gets no response.
func giveUp(ctx context.Context, nc *nats.Conn, last error) error {
	switch {
	case errors.Is(nc.LastError(), nats.ErrPermissionViolation):
		last = nc.LastError()
	case !nc.IsConnected():
		last = nats.ErrDisconnected
	case errors.Is(last, nats.ErrNoResponders):
		last = fmt.Errorf("no stream takes the subject; run `ledgerhook serve` or `ledgerhook streams apply`: %w", last)
	case errors.Is(last, ctx.Err()):
		return fmt.Errorf("no acknowledgement: %w", last)
	}
	return fmt.Errorf("no acknowledgement (%w): %w", ctx.Err(), last)
}
