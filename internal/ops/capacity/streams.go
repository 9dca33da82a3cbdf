package capacity

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/klauspost/compress/s2"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/ops/forecast"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

const (
	// A sample for the compression has up to sampleMessages messages, ends after sampleBytes, and is used for sampleLife.
	sampleMessages, sampleBytes, sampleLife = 256, 512 << 10, time.Hour
	// recordBytes is what NATS stores with each message.
	recordBytes = 30
)

// streamNames lists the streams that can refuse a write, with the log first. The sessions drop their oldest instead.
func streamNames() []string {
	names := []string{streams.Log, streams.Attempts, streams.Balances, streams.Retries, streams.Aside, streams.Changes}
	for _, bucket := range []string{
		streams.Endpoints, streams.Positions, streams.Monitors, streams.Keys, streams.EventTypes, streams.State, streams.Replays, streams.Copies,
	} {
		names = append(names, "KV_"+bucket)
	}
	return names
}

// readStreams returns the streams in the order of streamNames.
func readStreams(ctx context.Context, js jetstream.JetStream) (infos []*jetstream.StreamInfo, err error) {
	for _, name := range streamNames() {
		info, err := store.NewStream(js, name).Info(ctx)
		if err != nil {
			return nil, err
		}
		infos = append(infos, info)
	}
	return infos, nil
}

// ageOf returns the age of the stream's first message, by the server's clock.
func ageOf(info *jetstream.StreamInfo) time.Duration {
	if info.State.Msgs == 0 {
		return 0
	}
	return max(info.TimeStamp.Sub(info.State.FirstTime), 0)
}

// readHistory returns the history of the log from the times of its own messages, without a mark for the present.
func readHistory(ctx context.Context, js jetstream.JetStream, log *jetstream.StreamInfo) (forecast.History, error) {
	if log.State.Msgs == 0 {
		return nil, nil
	}
	history := forecast.History{{Time: log.State.FirstTime, Count: log.State.FirstSeq - 1}}
	// next is the first event after the last mark. It also serves for later marks that are before it.
	next := place{Sequence: log.State.FirstSeq, Time: log.State.FirstTime}
	for _, age := range forecast.Ages(ageOf(log)) {
		mark := forecast.Mark{Time: log.TimeStamp.Add(-age), Count: log.State.LastSeq}
		if !mark.Time.After(log.State.LastTime) {
			if next.Time.Before(mark.Time) {
				found, err := firstSince(ctx, js, mark.Time)
				if errors.Is(err, jetstream.ErrMsgNotFound) {
					continue // the event is damaged, and the marks around it will do
				}
				if err != nil {
					return nil, err
				}
				next = found
			}
			mark.Count = min(next.Sequence-1, mark.Count)
		}
		history = history.With(mark, forecast.Never)
	}
	return history, nil
}

// A place is an event's sequence, and the time at which it was stored.
type place struct {
	Sequence uint64    `json:"seq"`
	Time     time.Time `json:"time"`
}

// firstSince returns the first event that was stored at or after a time. The server finds it by a binary search. The
// client library can ask this only of a stream that allows direct reads.
func firstSince(ctx context.Context, js jetstream.JetStream, since time.Time) (place, error) {
	ctx, cancel := context.WithTimeout(ctx, store.RequestTimeout)
	defer cancel()
	request := fmt.Appendf(nil, `{"start_time":%q}`, since.UTC().Format(time.RFC3339Nano))
	reply, err := js.Conn().RequestWithContext(ctx, store.APIPrefix(js)+"STREAM.MSG.GET."+streams.Log, request)
	var response struct {
		Error   *jetstream.APIError `json:"error"`
		Message place               `json:"message"`
	}
	if err == nil {
		err = json.Unmarshal(reply.Data, &response)
	}
	if err == nil && response.Error != nil {
		err = response.Error
	}
	if err != nil {
		return place{}, fmt.Errorf("find the events since %s in the log: %w", since.UTC().Format(time.RFC3339), err)
	}
	return response.Message, nil
}

// A compression is the bytes on disk for each byte that NATS counts.
type compression struct {
	ratio   float64
	sampled time.Time
}

// sampleCompression compresses the stream's newest messages as NATS does. No server reports what a stream takes on
// disk, and adding up its files would take longer as the stream grows.
func sampleCompression(ctx context.Context, js jetstream.JetStream, info *jetstream.StreamInfo) (float64, error) {
	stream := store.NewStream(js, info.Config.Name)
	var sample []byte
	var count int
	for from := info.State.LastSeq - min(info.State.LastSeq, sampleMessages) + 1; count < sampleMessages && len(sample) < sampleBytes; count++ {
		msg, err := stream.Next(ctx, ">", from)
		if errors.Is(err, store.ErrNotFound) {
			break
		}
		if err != nil {
			return 0, err
		}
		sample = append(sample, msg.Subject...)
		for _, name := range slices.Sorted(maps.Keys(msg.Header)) {
			sample = fmt.Appendf(sample, "%s: %s\r\n", name, msg.Header.Get(name))
		}
		sample, from = append(sample, msg.Data...), msg.Sequence+1
	}
	if count == 0 {
		return 1, nil
	}
	// About half of a record's own bytes, its checksum and time, do not compress.
	compressed := len(s2.Encode(nil, sample)) + count*recordBytes/2
	return min(float64(compressed)/float64(len(sample)+count*recordBytes), 1), nil
}
