package store

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

const (
	// MaxSubjects is the most subjects that one LastOfEach may ask for.
	MaxSubjects = 1000
	// togetherBytes is the size after which the server adds no further message to the response of LastOfEach.
	togetherBytes = MaxBatchBytes / 2
)

// ErrTooMuch means that the request or the response of LastOfEach is too large, and that fewer subjects would fit.
var ErrTooMuch = errors.New("too much to read at once")

type togetherRequest struct {
	Subjects []string `json:"multi_last"`
	MaxBytes int      `json:"max_bytes"`
}

// LastOfEach returns the newest message of each subject that has one, all as of one moment and in the stream's order.
// It needs a stream with direct reads, and any replica may respond, so the caller must find out whether the result is
// stale. Two subjects are never too much.
//
// It speaks the protocol itself, because the client library cannot limit the response in bytes.
func (s *Stream) LastOfEach(ctx context.Context, subjects []string) ([]*Message, error) {
	nc := s.js.Conn()
	payload := int(nc.MaxPayload())
	request := togetherRequest{Subjects: subjects, MaxBytes: togetherBytes}
	if len(subjects) <= 2 {
		request.MaxBytes = 2 * payload
	}
	text, err := json.Marshal(request)
	if err != nil {
		return nil, s.failed(err)
	}
	if len(text) > payload && len(subjects) > 2 {
		return nil, ErrTooMuch
	}
	release, err := linkOf(nc).reserve(ctx, min(request.MaxBytes+payload, len(subjects)*payload))
	if err != nil {
		return nil, s.failed(err)
	}
	defer release()

	sub, err := nc.SubscribeSync(nc.NewInbox())
	if err != nil {
		return nil, s.failed(err)
	}
	defer sub.Unsubscribe() //nolint:errcheck // it fails only if the connection is closed
	if err := nc.PublishRequest(APIPrefix(s.js)+"DIRECT.GET."+s.name, sub.Subject, text); err != nil {
		return nil, s.failed(err)
	}
	msgs, err := receiveTogether(ctx, sub)
	if err != nil && !errors.Is(err, ErrTooMuch) {
		return nil, s.failed(err)
	}
	return msgs, err
}

// receiveTogether returns a whole response or an error. A part of one would make a stored key look absent.
func receiveTogether(ctx context.Context, sub *nats.Subscription) (msgs []*Message, err error) {
	ctx, cancel := context.WithTimeout(ctx, RequestTimeout)
	defer cancel()
	for previous := uint64(0); ; {
		reply, err := sub.NextMsgWithContext(ctx)
		if err != nil {
			return nil, err
		}
		header := reply.Header
		if header.Get(jetstream.StreamHeader) == "" {
			switch status, description := header.Get("Status"), header.Get("Description"); {
			case status == "404" && len(msgs) == 0:
				return nil, nil
			case status == "204" && len(msgs) > 0 && header.Get(jetstream.LastSequenceHeader) == strconv.FormatUint(previous, 10):
				return nil, ErrTooMuch
			default:
				return nil, fmt.Errorf("the response broke off after %d messages: %s %s", len(msgs), status, description)
			}
		}
		sequence, badSequence := strconv.ParseUint(header.Get(jetstream.SequenceHeader), 10, 64)
		stored, badTime := time.Parse(time.RFC3339Nano, header.Get(jetstream.TimeStampHeaer))
		if err := errors.Join(badSequence, badTime); err != nil {
			return nil, fmt.Errorf("read the response: %w", err)
		}
		if header.Get(jetstream.LastSequenceHeader) != strconv.FormatUint(previous, 10) {
			return nil, fmt.Errorf("the response lacks a message after its first %d", len(msgs))
		}
		previous = sequence
		msgs = append(msgs, &Message{Subject: header.Get(jetstream.SubjectHeader), Sequence: sequence, Header: header, Data: reply.Data, Time: stored})
		if header.Get("Nats-Num-Pending") == "0" {
			return msgs, nil
		}
	}
}
