package store

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"strconv"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/synadia-io/orbit.go/jetstreamext"

	"github.com/ledgerhook/ledgerhook/internal/platform/rawjson"
)

// MaxSubjects is the most subjects that one LastOfEach may ask for.
const MaxSubjects = 1000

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

// Get returns the message at a sequence, or ErrNotFound.
func (s *Stream) Get(ctx context.Context, sequence uint64) (*Message, error) {
	if sequence == 0 {
		return nil, ErrNotFound
	}
	return s.get(ctx, getRequest{Sequence: sequence})
}

// Next returns the first message at or after a sequence that matches the
// filter, or ErrNotFound.
func (s *Stream) Next(ctx context.Context, filter string, sequence uint64) (*Message, error) {
	return s.get(ctx, getRequest{Sequence: max(sequence, 1), Next: filter})
}

// Last returns the newest message that matches the filter, or ErrNotFound.
func (s *Stream) Last(ctx context.Context, filter string) (*Message, error) {
	return s.get(ctx, getRequest{Last: filter})
}

// get asks the leader. The client library would ask any replica, where the stream allows it.
func (s *Stream) get(ctx context.Context, request getRequest) (*Message, error) {
	ctx, cancel := context.WithTimeout(ctx, RequestTimeout)
	defer cancel()
	text, err := json.Marshal(request)
	if err != nil {
		return nil, s.failed(err)
	}
	reply, err := s.js.Conn().RequestWithContext(ctx, "$JS.API.STREAM.MSG.GET."+s.name, text)
	var answer getResponse
	if err == nil {
		err = json.Unmarshal(reply.Data, &answer, rawjson.Lenient)
	}
	switch {
	case err != nil:
		return nil, s.failed(err)
	case answer.Error != nil && answer.Error.ErrorCode == jetstream.JSErrCodeMessageNotFound:
		return nil, ErrNotFound
	case answer.Error != nil:
		return nil, s.failed(answer.Error)
	}
	stored := answer.Message
	msg := &Message{Subject: stored.Subject, Sequence: stored.Sequence, Data: stored.Data, Time: stored.Time}
	if len(stored.Header) > 0 {
		msg.Header, _ = nats.DecodeHeadersMsg(stored.Header) // a consumer too passes the message on without them
	}
	return msg, nil
}

// LastOfEach returns the newest message of each subject that has one, all as of
// one moment and in the stream's order. It needs a stream with direct reads, and
// any replica may answer: the caller must find out whether that one is behind.
func (s *Stream) LastOfEach(ctx context.Context, subjects []string) ([]*Message, error) {
	ctx, cancel := context.WithTimeout(ctx, RequestTimeout)
	defer cancel()
	answers, err := jetstreamext.GetLastMsgsFor(ctx, s.js, s.name, subjects)
	if err != nil {
		return nil, s.failed(err)
	}
	var msgs []*Message
	var previous uint64
	for msg, err := range answers {
		if errors.Is(err, jetstreamext.ErrNoMessages) && len(msgs) == 0 {
			return nil, nil
		}
		if err != nil {
			return nil, s.failed(err)
		}
		if msg.Header.Get(jetstream.LastSequenceHeader) != strconv.FormatUint(previous, 10) {
			break
		}
		msgs, previous = append(msgs, msg), msg.Sequence
		if msg.Header.Get("Nats-Num-Pending") == "0" {
			return msgs, nil
		}
	}
	// Taking a part of the answer for all of it would make a stored key look absent.
	return nil, s.failed(fmt.Errorf("the answer broke off after %d messages", len(msgs)))
}

// Walk is Scan without a consumer, and several times slower. It passes over what
// is removed meanwhile.
func (s *Stream) Walk(ctx context.Context, filter string) iter.Seq2[*Message, error] {
	return func(yield func(*Message, error) bool) {
		last, err := s.Last(ctx, filter)
		for from := uint64(1); err == nil && from <= last.Sequence; {
			var msg *Message
			if msg, err = s.Next(ctx, filter, from); err == nil {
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
