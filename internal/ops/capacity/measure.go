package capacity

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/ops/forecast"
	"github.com/ledgerhook/ledgerhook/streams"
)

const (
	// usualHorizon stands in for the balances' horizon while no balance-monitor responds.
	usualHorizon = 7 * 24 * time.Hour
	// The balances and the index also have data that does not come with each event. So the first fixedBytes of each,
	// and whatever is above maxEventBytes for each event, are not multiplied by the rate.
	fixedBytes, maxEventBytes = 1 << 20, 2 << 10
)

// A stream is a stream's state with its flow, in the uncompressed bytes of one replica.
type stream struct {
	*jetstream.StreamInfo
	flow forecast.Flow
	// onDisk is the bytes on disk for each of those.
	onDisk float64
}

// A measurement has all that was read at one time, and gathers the Outlook.
type measurement struct {
	*Watcher
	result  Outlook
	streams []stream
	account *jetstream.AccountInfo
	// balances has each replica's local store.
	balances []usage
	// nextTrends has the trends that this measurement has used. The others are of servers or replicas that are gone.
	nextTrends map[string]*forecast.Trend
}

func (w *Watcher) measure(ctx context.Context) (Outlook, error) {
	ctx, cancel := context.WithTimeout(ctx, measureTimeout)
	defer cancel()
	js := w.deps.JetStream
	infos, err := readStreams(ctx, js)
	if err != nil {
		return Outlook{}, err
	}
	m := &measurement{Watcher: w, result: Outlook{Time: time.Now()}, nextTrends: map[string]*forecast.Trend{}}
	m.account, err = js.AccountInfo(ctx)
	if err != nil {
		return Outlook{}, fmt.Errorf("read the NATS account's limits: %w", err)
	}
	if err := w.updateHistory(ctx, infos[0]); err != nil {
		return Outlook{}, err
	}
	m.result.Rate = math.Round(w.history.Rate()*1e3) / 1e3
	m.balances = askBalances(ctx, js.Conn())
	for _, info := range infos {
		flow := m.flowOf(info).Growing(m.growth(info.Config.Name, float64(info.State.Bytes), forecast.Burst))
		m.streams = append(m.streams, stream{StreamInfo: info, flow: flow, onDisk: w.diskRatioOf(ctx, info)})
	}
	m.addStreams()
	m.addAccount()
	if w.deps.DataDir != "" {
		m.addEmbedded()
	} else {
		m.addExternal(readServers(ctx, w.client, w.monitors))
	}
	m.addDisks()
	w.trends = m.nextTrends
	return m.result, nil
}

// updateHistory adds the present. It reads the history from the log at first, after a pause, and after the log has
// been restored.
func (w *Watcher) updateHistory(ctx context.Context, log *jetstream.StreamInfo) error {
	now := forecast.Mark{Time: log.TimeStamp, Count: log.State.LastSeq}
	// While the log has been empty, its history starts with its first event, and not with this process.
	isUsable := len(w.history) > 0 && w.history[len(w.history)-1].Count > 0
	if isUsable {
		last := w.history[len(w.history)-1]
		isUsable = last.Count <= now.Count && now.Time.Sub(last.Time).Abs() < forecast.Burst
	}
	if !isUsable {
		history, err := readHistory(ctx, w.deps.JetStream, log)
		if err != nil {
			return err
		}
		w.history = history
	}
	w.history = w.history.With(now, max(log.Config.MaxAge, ageOf(log)))
	return nil
}

// diskRatioOf returns the stream's bytes on disk for each byte that NATS counts. While a stream is too small to
// sample, or cannot be read, it counts as uncompressed.
func (w *Watcher) diskRatioOf(ctx context.Context, info *jetstream.StreamInfo) float64 {
	name := info.Config.Name
	if name == streams.Balances {
		return 2 // NATS compacts a block only once half of it has been replaced
	}
	if info.Config.Compression == jetstream.NoCompression || info.State.Bytes < sampleBytes {
		return 1
	}
	if time.Since(w.compressions[name].sampled) > sampleLife {
		if ratio, err := sampleCompression(ctx, w.deps.JetStream, info); err == nil {
			w.compressions[name] = compression{ratio: ratio, sampled: time.Now()}
		}
	}
	return cmp.Or(w.compressions[name].ratio, 1)
}

// growth returns the lasting growth of the size with that key, in bytes a second.
func (m *measurement) growth(key string, bytes float64, window time.Duration) float64 {
	trend := m.trends[key]
	if trend == nil {
		trend = &forecast.Trend{Window: window}
	}
	m.nextTrends[key] = trend
	return trend.Add(m.result.Time, bytes)
}

// withRest adds a flow for whatever else is in the store, such as another program's files on a disk.
func (m *measurement) withRest(key string, store forecast.Store, window time.Duration) forecast.Store {
	rest := store.Unexplained()
	store.Flows = append(slices.Clip(store.Flows), forecast.Kept(rest).Growing(m.growth("rest of "+key, rest, window)))
	return store
}

func (m *measurement) flowOf(info *jetstream.StreamInfo) forecast.Flow {
	bytes, keep := float64(info.State.Bytes), info.Config.MaxAge
	switch name := info.Config.Name; {
	case name == streams.Log:
		return m.history.Flow(bytes, ageOf(info), keep)
	case name == streams.Attempts:
		return m.history.Flow(bytes, max(ageOf(info), ageOf(m.log().StreamInfo)), keep)
	case name == streams.Balances:
		horizon := usualHorizon
		if len(m.balances) > 0 {
			horizon = m.balances[0].keep()
		}
		return m.derived(bytes, horizon)
	case keep > 0:
		return forecast.Even(bytes, ageOf(info), keep)
	default:
		return forecast.Kept(bytes)
	}
}

// derived returns the flow of what each event adds to a store of that size, which keeps it for keep.
func (m *measurement) derived(bytes float64, keep time.Duration) forecast.Flow {
	age := max(ageOf(m.log().StreamInfo), ageOf(m.attempts().StreamInfo))
	if keep > 0 {
		age = min(age, keep)
	}
	return m.history.Flow(min(max(bytes-fixedBytes, 0), maxEventBytes*m.history.Since(age)), age, keep).Within(bytes)
}

func (m *measurement) log() stream      { return m.streams[0] }
func (m *measurement) attempts() stream { return m.streams[1] }

// flows returns the flow of each stream, times its factor.
func (m *measurement) flows(factor func(stream) float64) (flows []forecast.Flow, bytes float64) {
	for _, s := range m.streams {
		flow := s.flow.Times(factor(s))
		flows, bytes = append(flows, flow), bytes+flow.Bytes()
	}
	return flows, bytes
}

func asCounted(stream) float64  { return 1 }
func asStored(s stream) float64 { return s.onDisk }
