package store

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/synadia-io/orbit.go/jetstreamext"
)

// A Message is one message of a stream.
type Message = jetstream.RawStreamMsg

// A State is the extent of a stream.
type State = jetstream.StreamState

// A Stream is a handle on one stream. It is safe for concurrent use.
type Stream struct {
	js          jetstream.JetStream
	name        string
	headersOnly bool
}

// NewStream returns a handle on the stream, which need not exist yet.
func NewStream(js jetstream.JetStream, name string) *Stream {
	return &Stream{js: js, name: name}
}

// Name returns the stream's name.
func (s *Stream) Name() string { return s.name }

// IsConnected reports whether there is a connection to NATS now.
func (s *Stream) IsConnected() bool { return s.js.Conn().IsConnected() }

// IsClustered reports whether the server belongs to a cluster.
func (s *Stream) IsClustered() bool { return s.js.Conn().ConnectedClusterName() != "" }

// MaxPayload returns the size of the largest message that the server takes, with its headers. It is 0 before the
// first connection.
func (s *Stream) MaxPayload() int { return int(s.js.Conn().MaxPayload()) }

// Headers returns a handle whose scans leave the messages' bodies out.
func (s *Stream) Headers() *Stream { return &Stream{js: s.js, name: s.name, headersOnly: true} }

// Info returns the stream's configuration and current state.
func (s *Stream) Info(ctx context.Context) (*jetstream.StreamInfo, error) {
	stream, err := s.open(ctx)
	if err != nil {
		return nil, err
	}
	return stream.CachedInfo(), nil
}

// Subjects counts the stored messages of each subject that matches the filter.
func (s *Stream) Subjects(ctx context.Context, filter string) (map[string]uint64, error) {
	stream, err := s.open(ctx)
	if err != nil || stream.CachedInfo().State.Msgs == 0 {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, RequestTimeout)
	defer cancel()
	info, err := stream.Info(ctx, jetstream.WithSubjectFilter(filter))
	if err != nil {
		return nil, s.failed(err)
	}
	return info.State.Subjects, nil
}

// Swap stores msg and returns its sequence, provided that the newest message on its subject is still at the
// sequence previous. A previous of 0 means that the subject must have no message. Otherwise Swap returns
// ErrConflict.
func (s *Stream) Swap(ctx context.Context, msg *nats.Msg, previous uint64) (uint64, error) {
	ctx, cancel := context.WithTimeout(ctx, RequestTimeout)
	defer cancel()
	ack, err := s.js.PublishMsg(ctx, routed(s.js, msg), jetstream.WithExpectLastSequencePerSubject(previous))
	if isConflict(err) {
		return 0, s.explainConflict(ctx, msg, err)
	}
	if err != nil {
		return 0, fmt.Errorf("write to %s: %w", s.name, err)
	}
	return ack.Sequence, nil
}

// explainConflict returns ErrConflict, unless the server has refused a write because of a message that it knows of
// and cannot read. No writer could ever replace that one, and each would take it for another writer's.
func (s *Stream) explainConflict(ctx context.Context, msg *nats.Msg, refusal error) error {
	_, digits, _ := strings.Cut(refusal.Error(), "wrong last sequence: ")
	known, _ := strconv.ParseUint(digits, 10, 64) // it is 0 for any other kind of conflict
	if known == 0 || msg.Header.Get(jetstream.ExpectedLastSubjSeqSubjHeader) != "" {
		return ErrConflict
	}
	if readable, err := s.lastOrEmpty(ctx, msg.Subject); err != nil || readable.Sequence >= known {
		return ErrConflict
	}
	// The message may also have been purged, or have expired, a moment ago.
	if counts, err := s.Subjects(ctx, msg.Subject); err != nil || counts[msg.Subject] == 0 {
		return ErrConflict
	}
	if readable, err := s.lastOrEmpty(ctx, msg.Subject); err != nil || readable.Sequence >= known {
		return ErrConflict
	}
	s.ReportUnreadable(ctx, msg.Subject)
	return fmt.Errorf("%w: NATS cannot read %s; see 'ledgerhook damage'", ErrDamaged, msg.Subject)
}

// Commit stores all of the messages or none, and returns the sequence of the last. It returns ErrConflict if the
// Expect header of any message is not met.
func (s *Stream) Commit(ctx context.Context, msgs []*nats.Msg) (uint64, error) {
	ctx, cancel := context.WithTimeout(ctx, RequestTimeout)
	defer cancel()
	batch := make([]*nats.Msg, len(msgs))
	for i, msg := range msgs {
		batch[i] = routed(s.js, msg)
	}
	ack, err := jetstreamext.PublishMsgBatch(ctx, s.js, batch, jetstreamext.BatchFlowControl{AckTimeout: RequestTimeout})
	if isConflict(err) {
		return 0, ErrConflict
	}
	if err != nil {
		return 0, fmt.Errorf("write to %s: %w", s.name, err)
	}
	return ack.Sequence, nil
}

// Expect returns the header that lets a message be stored only if the newest message on its subject is at the
// sequence previous.
func Expect(previous uint64) nats.Header {
	return nats.Header{jetstream.ExpectedLastSubjSeqHeader: {strconv.FormatUint(previous, 10)}}
}

// Purge removes the messages that match the filter.
func (s *Stream) Purge(ctx context.Context, filter string) error {
	if _, err := s.Last(ctx, filter); errors.Is(err, ErrNotFound) {
		return nil
	}
	stream, err := s.open(ctx)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	if err := stream.Purge(ctx, jetstream.WithPurgeSubject(filter)); err != nil {
		return fmt.Errorf("purge %s: %w", s.name, err)
	}
	return nil
}

// Delete removes the message at a sequence, if it is there.
func (s *Stream) Delete(ctx context.Context, sequence uint64) error {
	stream, err := s.open(ctx)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, RequestTimeout)
	defer cancel()
	if err := stream.DeleteMsg(ctx, sequence); err != nil {
		if _, getErr := s.Get(ctx, sequence); !errors.Is(getErr, ErrNotFound) {
			return fmt.Errorf("delete from %s: %w", s.name, err)
		}
	}
	return nil
}

// Consumers lists the names of the stream's consumers.
func (s *Stream) Consumers(ctx context.Context) ([]string, error) {
	stream, err := s.open(ctx)
	if err != nil || stream.CachedInfo().State.Consumers == 0 {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, RequestTimeout)
	defer cancel()
	var names []string
	list := stream.ConsumerNames(ctx)
	for name := range list.Name() {
		names = append(names, name)
	}
	if err := list.Err(); err != nil {
		return nil, s.failed(err)
	}
	return names, nil
}

// DeleteConsumer removes a consumer, if it exists.
func (s *Stream) DeleteConsumer(ctx context.Context, name string) error {
	ctx, cancel := context.WithTimeout(ctx, RequestTimeout)
	defer cancel()
	if err := s.js.DeleteConsumer(ctx, s.name, name); err != nil && !errors.Is(err, jetstream.ErrConsumerNotFound) {
		return fmt.Errorf("delete the consumer %s: %w", name, err)
	}
	return nil
}

func isConflict(err error) bool {
	const wrongLastSequence, writeInProcess jetstream.ErrorCode = 10071, 10164
	refusal, ok := errors.AsType[*jetstream.APIError](err)
	return ok && (refusal.ErrorCode == wrongLastSequence || refusal.ErrorCode == writeInProcess)
}

// open returns a new client handle on the stream, whose CachedInfo is current. The handle is not shared with other
// callers.
func (s *Stream) open(ctx context.Context) (jetstream.Stream, error) {
	ctx, cancel := context.WithTimeout(ctx, RequestTimeout)
	defer cancel()
	stream, err := s.js.Stream(ctx, s.name)
	if err != nil {
		return nil, s.failed(err)
	}
	// During an election a follower may respond, with a state that is out of date.
	if cluster := stream.CachedInfo().Cluster; cluster != nil && len(cluster.Replicas) > 0 && cluster.Leader == "" {
		return nil, s.failed(errors.New("it has no leader"))
	}
	return stream, nil
}

func (s *Stream) failed(err error) error {
	if !s.js.Conn().IsConnected() {
		err = nats.ErrDisconnected
	}
	return fmt.Errorf("read %s: %w", s.name, err)
}
