package capacity

import (
	"fmt"
	"strconv"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/ops/forecast"
	"github.com/ledgerhook/ledgerhook/internal/platform/resources"
	"github.com/ledgerhook/ledgerhook/streams"
)

// This file has the limits of NATS: those of the streams, the account and each server, and a server's disk and memory.

const (
	// A server's heap has about idBytes for each id in a duplicate window, and subjectBytes for each subject.
	idBytes, subjectBytes = 128, 220
	// memoryWindow is long, because a server's caches take a while to settle.
	memoryWindow = 90 * time.Minute
)

// margin returns the free bytes below which a limit refuses the stream's messages.
func (s stream) margin() float64 { return 2 * float64(s.State.Bytes) / float64(max(s.State.Msgs, 1)) }

func (m *measurement) addStreams() {
	for _, s := range m.streams {
		name, limit, note := s.Config.Name, s.Config.MaxBytes, "the stream's max_bytes"
		if name == streams.Log {
			name, note = logStore, "LEDGERHOOK_MAX_BYTES"
		}
		if own := m.deps.ChangesLimit; name == streams.Changes && own > 0 && (limit <= 0 || own < limit) {
			limit, note = own, "LEDGERHOOK_CHANGES_MAX_BYTES"
		}
		if limit > 0 {
			store := forecast.Store{Used: float64(s.State.Bytes), Limit: float64(limit), Flows: []forecast.Flow{s.flow}}
			m.result.add(outlookOf(name, note, store, min(s.margin(), store.Limit/10)))
		}
	}
}

// addAccount adds the account's storage, in which every replica counts.
func (m *measurement) addAccount() {
	replicas := max(m.log().Config.Replicas, 1)
	used, limit := float64(m.account.Store), float64(m.account.Limits.MaxStore)
	if tier, ok := m.account.Tiers["R"+strconv.Itoa(replicas)]; ok {
		used, limit = float64(tier.Store), float64(tier.Limits.MaxStore)*float64(replicas) // a tier's limit is for one replica
	}
	if limit <= 0 {
		return
	}
	flows, ours := m.flows(func(s stream) float64 { return float64(max(s.Config.Replicas, 1)) })
	// A cluster's servers tell each other of their usage only now and then.
	store := m.withRest(accountStore, forecast.Store{Used: max(used, ours), Limit: limit, Flows: flows}, forecast.Burst)
	m.result.add(outlookOf(accountStore, "the NATS account's max_file, for all replicas", store, m.log().margin()*float64(replicas)))
}

func (m *measurement) addServer(name string, used, limit float64, note string) {
	flows, _ := m.flows(asCounted)
	store := m.withRest(serverStore+name, forecast.Store{Used: used, Limit: limit, Flows: flows}, forecast.Burst)
	m.result.add(outlookOf(serverStore, note, store, m.log().margin()))
}

// addEmbedded adds the embedded server's limit and memory. Its disk is left to addDisks.
func (m *measurement) addEmbedded() {
	used, limit := float64(m.account.Store), float64(m.deps.ServerLimit())
	if d, err := readDisk(m.deps.DataDir); err == nil {
		// When the server reaches its limit, that is raised to three quarters of what is stored and what is free. So
		// the limit is final only once three times as much is stored as is free.
		limit = max(limit, used+(3*d.Free-used)/(1+3*m.log().onDisk))
	}
	m.addServer("", used, limit, "the embedded server's share of the disk, before compression")
	m.addMemory("", liveHeap(), float64(resources.Memory()), "this process's live heap, with the embedded server")
}

// addExternal adds each server's limit, disk and memory. failure is the error of a server that has not responded.
func (m *measurement) addExternal(servers []server, failure error) {
	advice, leftOut := "set LEDGERHOOK_NATS_MONITOR_URL to the servers' monitoring ports", ""
	if failure != nil {
		advice, leftOut = failure.Error(), "; "+failure.Error()
	}
	_, ours := m.flows(asCounted)
	var others float64
	for _, s := range servers {
		m.addServer(s.Name, s.JetStream.Stats.Stored, s.JetStream.Config.Limit, "max_file_store of "+s.Name+leftOut)
		others = max(others, s.JetStream.Stats.Stored-ours)
	}
	if len(servers) == 0 {
		m.result.addUnknown(serverStore, advice)
	}
	m.addExternalDisk(others)
	switch {
	case len(servers) == 0 && m.config.NATSMemory <= 0:
		m.result.addUnknown(memoryStore, advice+", and set LEDGERHOOK_NATS_MEMORY_SIZE to a server's memory limit")
	case len(servers) == 0:
		m.result.addUnknown(memoryStore, advice)
	case m.config.NATSMemory <= 0:
		m.result.addUnknown(memoryStore, "set LEDGERHOOK_NATS_MEMORY_SIZE to a server's memory limit")
	default:
		for _, s := range servers {
			m.addMemory(s.Name, s.Memory, float64(m.config.NATSMemory), fmt.Sprintf("resident memory of %s%s", s.Name, leftOut))
		}
	}
}

// addExternalDisk adds the disk of a server that has a replica of every stream, and others bytes of other streams.
func (m *measurement) addExternalDisk(others float64) {
	if m.config.NATSVolume <= 0 {
		m.result.addUnknown(diskStore, "NATS does not report its disk; set LEDGERHOOK_NATS_VOLUME_SIZE to the size of a server's volume")
		return
	}
	flows, ours := m.flows(asStored)
	store := m.withRest("the servers' volume", forecast.Store{Used: ours + others, Limit: float64(m.config.NATSVolume), Flows: flows}, forecast.Burst)
	m.result.add(outlookOf(diskStore, "LEDGERHOOK_NATS_VOLUME_SIZE; its use is estimated from the streams", store, 0))
}

func (m *measurement) addMemory(name string, used, limit float64, note string) {
	var subjects float64
	for _, s := range m.streams {
		subjects += float64(s.State.NumSubjects) * subjectBytes
	}
	store := forecast.Store{Used: used, Limit: limit}
	store.Flows = append(store.Flows, forecast.Kept(subjects).Growing(m.growth("subjects", subjects, forecast.Burst)))
	for _, s := range []stream{m.log(), m.attempts()} {
		window := s.Config.Duplicates
		perEvent := float64(s.State.Msgs) / max(m.history.Since(max(ageOf(s.StreamInfo), ageOf(m.log().StreamInfo))), 1)
		store.Flows = append(store.Flows, m.history.Flow(idBytes*perEvent*m.history.Since(window), window, window))
	}
	m.result.add(outlookOf(memoryStore, note, m.withRest(memoryStore+name, store, memoryWindow), 0))
}
