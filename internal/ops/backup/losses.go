package backup

import (
	"fmt"
	"slices"
	"strings"

	"github.com/RoaringBitmap/roaring/v2/roaring64"
	"github.com/nats-io/nats.go"

	"github.com/ledgerhook/ledgerhook/internal/platform/damage"
	"github.com/ledgerhook/ledgerhook/internal/platform/seqset"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// maxListedLosses bounds Manifest.Losses.
const maxListedLosses = 50

// noteIncident takes each message of the backup's state.
func (c *cut) noteIncident(m message) {
	if !strings.HasPrefix(m.subject, "$KV."+streams.State+".damage.") {
		return
	}
	incident, err := store.Decode[damage.Incident](m.data)
	if err == nil && incident.IsLoss() {
		c.incidents = append(c.incidents, incident)
	}
}

// noteBalance takes each message of the backup's balances.
func (c *cut) noteBalance(m message) {
	var header nats.Header
	if len(m.header) > 0 {
		header, _ = nats.DecodeHeadersMsg(m.header) // newMessage has encoded it
	}
	c.tally.Add(m.subject, header, m.data)
}

// losses returns Manifest.Losses, once writeTo has read everything. A loss that the operator has accepted is left
// out, or every backup would fail until retention had passed the hole.
func (c *cut) losses() (sentences []string) {
	slices.SortFunc(c.incidents, func(a, b damage.Incident) int { return a.Found.Compare(b.Found) })
	accepted := slices.DeleteFunc(slices.Clone(c.incidents), func(i damage.Incident) bool { return i.IsOpen() })
	for _, a := range c.appendOnly() {
		missing := roaring64.AndNot(a.missing, accepted.Missing(a.config.Name))
		if store.IsAppendOnly(a.config.Name) && !missing.IsEmpty() {
			sentences = append(sentences, fmt.Sprintf("%s had lost these sequences, so the backup does not have them: %s.",
				a.config.Name, seqset.RangesOf(missing).Short()))
		}
	}
	sources := []*source{c.retries.source}
	for _, k := range c.keyed() {
		sources = append(sources, k.source)
	}
	for _, s := range sources {
		if s.unreadable > 0 {
			sentences = append(sentences, fmt.Sprintf("NATS could not read %d of the messages of %s, so the backup does not have them.", s.unreadable, s.config.Name))
		}
	}
	if c.tally.IsIncomplete() {
		sentences = append(sentences, fmt.Sprintf("A NATS server had lost balances or records of transactions in %s, so the backup does not have them.", streams.Balances))
	}
	for _, name := range c.absent {
		if isInFirstRelease(name) {
			sentences = append(sentences, fmt.Sprintf("The stream %s was missing, so the backup does not have it.", name))
		}
	}
	for _, i := range c.incidents.Open() {
		sentences = append(sentences, fmt.Sprintf("%s was damaged (%s). %s", i.Stream, i.ID, i.Detail))
	}
	if len(sentences) > maxListedLosses {
		return append(sentences[:maxListedLosses], fmt.Sprintf("There were %d more losses.", len(sentences)-maxListedLosses))
	}
	return sentences
}

// isInFirstRelease reports whether every installation has the stream. Any other is absent when a new release backs
// up an old one before an upgrade.
func isInFirstRelease(stream string) bool {
	return slices.Contains([]string{
		streams.Log, streams.Attempts, streams.Retries, streams.Aside, streams.Balances, streams.Endpoints, streams.Positions,
		streams.Monitors, streams.Keys, streams.EventTypes, streams.State, streams.Replays, streams.Sessions,
	}, strings.TrimPrefix(stream, bucketPrefix))
}
