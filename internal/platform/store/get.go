package store

import (
	"context"
	"errors"
	"iter"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/platform/rawjson"
)

// largeResponse is the size of the response that has the largest event, which is in base64.
const largeResponse = 700 << 10

type getRequest struct {
	Sequence uint64 `json:"seq,omitzero"`
	Last     string `json:"last_by_subj,omitzero"`
	Next     string `json:"next_by_subj,omitzero"`
}

type getResponse struct {
	Error   *jetstream.APIError `json:"error"`
	Message struct {
		Subject  string    `json:"subject"`
		Sequence uint64    `json:"seq"`
		Header   []byte    `json:"hdrs"`
		Data     []byte    `json:"data"`
		Time     time.Time `json:"time"`
	} `json:"message"`
}

// Get returns the message at a sequence, or ErrNotFound. If the leader of an append-only stream has lost the message,
// it comes from another replica.
func (s *Stream) Get(ctx context.Context, sequence uint64) (*Message, error) {
	if sequence == 0 {
		return nil, ErrNotFound
	}
	msg, err := s.get(ctx, getRequest{Sequence: sequence})
	if errors.Is(err, ErrNotFound) && s.mayHaveOtherCopies() {
		return s.getElsewhere(ctx, sequence)
	}
	if errors.Is(err, ErrNotFound) && IsAppendOnly(s.name) {
		return s.confirmAbsent(ctx, sequence)
	}
	return msg, err
}

// Next returns the first message at or after a sequence that matches the
// filter, or ErrNotFound. The error wraps ErrDamaged if an append-only stream has one that the server cannot reach.
func (s *Stream) Next(ctx context.Context, filter string, sequence uint64) (*Message, error) {
	request := getRequest{Sequence: max(sequence, 1), Next: filter}
	msg, err := s.get(ctx, request)
	if errors.Is(err, ErrNotFound) && IsAppendOnly(s.name) {
		return s.confirmNoNext(ctx, request)
	}
	return msg, err
}

// Last returns the newest message that matches the filter, or ErrNotFound.
func (s *Stream) Last(ctx context.Context, filter string) (*Message, error) {
	return s.get(ctx, getRequest{Last: filter})
}

// get sends the request to the stream's leader. It does not use the client library, which would ask any replica if
// the stream allows direct reads.
func (s *Stream) get(ctx context.Context, request getRequest) (*Message, error) {
	// The other streams have small records, and a lease must not wait behind events.
	if IsAppendOnly(s.name) {
		release, err := linkOf(s.js.Conn()).reserve(ctx, largeResponse)
		if err != nil {
			return nil, s.failed(err)
		}
		defer release()
	}
	ctx, cancel := context.WithTimeout(ctx, RequestTimeout)
	defer cancel()
	text, err := json.Marshal(request)
	if err != nil {
		return nil, s.failed(err)
	}
	reply, err := s.js.Conn().RequestWithContext(ctx, APIPrefix(s.js)+"STREAM.MSG.GET."+s.name, text)
	var response getResponse
	if err == nil {
		err = json.Unmarshal(reply.Data, &response, rawjson.Lenient)
	}
	switch {
	case err != nil:
		return nil, s.failed(err)
	case response.Error != nil && response.Error.ErrorCode == jetstream.JSErrCodeMessageNotFound:
		return nil, ErrNotFound
	case response.Error != nil:
		return nil, s.failed(response.Error)
	}
	stored := response.Message
	msg := &Message{Subject: stored.Subject, Sequence: stored.Sequence, Data: stored.Data, Time: stored.Time}
	if len(stored.Header) > 0 {
		msg.Header, _ = nats.DecodeHeadersMsg(stored.Header) // like a consumer, drop headers that cannot be decoded
	}
	return msg, nil
}

// Walk yields the messages that match the filter, like Scan from the start of the stream. It creates no consumer,
// and is several times slower. It skips messages that are removed during the walk.
func (s *Stream) Walk(ctx context.Context, filter string) iter.Seq2[*Message, error] {
	return func(yield func(*Message, error) bool) {
		last, err := s.Last(ctx, filter)
		for from := uint64(1); err == nil && from <= last.Sequence; {
			var msg *Message
			msg, err = s.Next(ctx, filter, from)
			if err == nil {
				if msg.Sequence > last.Sequence || !yield(msg, nil) {
					return
				}
				from = msg.Sequence + 1
			}
		}
		if err != nil && !errors.Is(err, ErrNotFound) {
			yield(nil, err)
		}
	}
}

// all yields the messages that match the filter, by Walk or by Scan, whichever is cheaper for their number.
func (s *Stream) all(ctx context.Context, filter string) iter.Seq2[*Message, error] {
	if info, err := s.Info(ctx); err == nil && info.State.Msgs > scanAbove {
		return s.Scan(ctx, filter, 1)
	}
	return s.Walk(ctx, filter)
}
