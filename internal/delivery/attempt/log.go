package attempt

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// A message of records has at most maxMessage bytes, and leaves headerRoom below the server's limit, which is 1 MiB by default.
const maxMessage, headerRoom = 512 << 10, 4 << 10

// A Log is the attempt log: the stream of records. Each of its messages contains many records of one endpoint and
// state, so that they share a disk sync.
type Log struct {
	js     jetstream.JetStream
	stream *store.Stream
}

// NewLog returns a handle on the stream.
func NewLog(js jetstream.JetStream) *Log {
	return &Log{js: js, stream: store.NewStream(js, streams.Attempts)}
}

// Append stores records of one endpoint, and returns the sequence of the last
// message. After an error, calling it again with the same records stores each once.
func (l *Log) Append(ctx context.Context, records []*Record) (uint64, error) {
	var groups [][]*Record
	for _, state := range States() {
		group := slices.DeleteFunc(slices.Clone(records), func(r *Record) bool { return r.State != state })
		if len(group) > 0 {
			groups = append(groups, group)
		}
	}
	// Order the groups by their last record, so that an endpoint's last record in the stream is also its latest.
	slices.SortFunc(groups, func(a, b []*Record) int {
		return slices.Index(records, a[len(a)-1]) - slices.Index(records, b[len(b)-1])
	})
	var msgs []*nats.Msg
	limit := min(maxMessage, int(l.js.Conn().MaxPayload())-headerRoom)
	for _, group := range groups {
		var err error
		if msgs, err = appendMessages(msgs, group, limit); err != nil {
			return 0, err
		}
	}
	ctx, cancel := context.WithTimeout(ctx, store.RequestTimeout)
	defer cancel()
	acks, err := streams.Append(ctx, l.js, msgs)
	if err != nil {
		return 0, fmt.Errorf("write to %s: %w", streams.Attempts, err)
	}
	var last uint64
	for _, ack := range acks {
		last = max(last, ack.Sequence)
	}
	return last, nil
}

func appendMessages(msgs []*nats.Msg, group []*Record, limit int) ([]*nats.Msg, error) {
	text, err := store.Encode(batch(group))
	if err != nil {
		return nil, err
	}
	if half := len(group) / 2; len(text) > limit && half > 0 {
		if msgs, err = appendMessages(msgs, group[:half], limit); err != nil {
			return nil, err
		}
		return appendMessages(msgs, group[half:], limit)
	}
	first := group[0]
	id := fmt.Sprintf("%s.%s.%d.%d.%d.%s", first.Endpoint, first.WebhookID, first.Sequence, first.Time.UnixNano(), first.Number, first.Delivery().Series)
	// An endpoint's health is read from the subjects that are named after states. A test or a skip says nothing
	// about health, so each has a subject of its own.
	last := string(first.State)
	if first.Cause == Test {
		last = string(Test)
	} else if first.IsSkip() {
		last = "skipped"
	}
	return append(msgs, &nats.Msg{
		Subject: streams.AttemptSubject(first.Endpoint, last),
		Header:  nats.Header{jetstream.MsgIDHeader: {id}},
		Data:    text,
	}), nil
}

// Scan yields an endpoint's records, from a sequence of the stream to its current end.
func (l *Log) Scan(ctx context.Context, endpoint string, from uint64) iter.Seq2[*Record, error] {
	return func(yield func(*Record, error) bool) {
		for msg, err := range l.stream.Scan(ctx, streams.AttemptSubject(endpoint, "*"), from) {
			var records []*Record
			if err == nil {
				records, err = Decode(msg)
			}
			if err != nil {
				yield(nil, err)
				return
			}
			for _, record := range records {
				if !yield(record, nil) {
					return
				}
			}
		}
	}
}

// Tail yields the endpoint's records that were stored at most span before its latest record.
func (l *Log) Tail(ctx context.Context, endpoint string, span time.Duration) iter.Seq2[*Record, error] {
	return func(yield func(*Record, error) bool) {
		var from uint64
		latest, err := l.stream.Last(ctx, streams.AttemptSubject(endpoint, "*"))
		if err == nil {
			from, err = l.stream.FirstAfter(ctx, latest.Time.Add(-span))
		}
		if err == nil {
			l.Scan(ctx, endpoint, from)(yield)
		} else if !errors.Is(err, store.ErrNotFound) {
			yield(nil, err)
		}
	}
}

// Latest returns the endpoint's newest record in any of the states, or nil.
func (l *Log) Latest(ctx context.Context, endpoint string, states ...State) (*Record, error) {
	var newest *store.Message
	for _, state := range states {
		msg, err := l.stream.Last(ctx, streams.AttemptSubject(endpoint, string(state)))
		if err != nil && !errors.Is(err, store.ErrNotFound) {
			return nil, err
		}
		if err == nil && (newest == nil || msg.Sequence > newest.Sequence) {
			newest = msg
		}
	}
	if newest == nil {
		return nil, nil
	}
	records, err := Decode(newest)
	if err != nil || len(records) == 0 {
		return nil, err
	}
	return records[len(records)-1], nil
}

// Decode returns the records in a message of the stream.
func Decode(msg *store.Message) ([]*Record, error) {
	records, err := store.Decode[[]*Record](msg.Data)
	if err != nil {
		return nil, fmt.Errorf("%s at %d: %w", streams.Attempts, msg.Sequence, err)
	}
	tokens := strings.Split(msg.Subject, ".")
	for _, record := range records {
		record.Endpoint = tokens[len(tokens)-2]
	}
	return records, nil
}
