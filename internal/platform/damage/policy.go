package damage

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/go-json-experiment/json/jsontext"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// The streams of the buckets.
const (
	Endpoints = "KV_" + streams.Endpoints
	Keys      = "KV_" + streams.Keys
	Monitors  = "KV_" + streams.Monitors

	eventTypes = "KV_" + streams.EventTypes
	replays    = "KV_" + streams.Replays
	positions  = "KV_" + streams.Positions
	sessions   = "KV_" + streams.Sessions
	state      = "KV_" + streams.State
	copies     = "KV_" + streams.Copies
)

// copiedStreams lists the buckets that have a copy of every record.
func copiedStreams() []string { return []string{Endpoints, Keys, Monitors, eventTypes, replays} }

func allStreams() []string {
	return append(copiedStreams(), copies, streams.Log, streams.Attempts, streams.Aside, streams.Changes, streams.Retries, streams.Balances, positions, sessions, state)
}

// recordsOf returns a handle on one of copiedStreams.
func recordsOf(js jetstream.JetStream, stream string) *store.Bucket[jsontext.Value] {
	return store.NewBucket[jsontext.Value](js, strings.TrimPrefix(stream, "KV_")).WithCopies()
}

// consequenceOf says what it means that a stream has lost something, and what to do.
func consequenceOf(stream string) string {
	switch stream {
	case streams.Log:
		return "Those events reach no endpoint that has not had them yet. Have the ledger publish them again with the same ids. " +
			"Balances that cannot do without them are unknown until their next snapshot."
	case streams.Attempts:
		return "The audit shows the deliveries that they recorded as unaccounted for, and 'ledgerhook replay --only-missing' sends those again."
	case streams.Aside:
		return "They said why messages were set aside."
	case streams.Changes:
		return "They recorded who changed what. The changes themselves are still in effect, and an earlier backup may have the entries."
	case streams.Retries:
		return "The continuous audit sends again each delivery that has lost its retry. A replay's retries and manual ones are not brought back."
	case streams.Balances:
		return "The balances are checked, and rebuilt from the log if need be."
	case positions:
		return "Endpoints resume from the attempt log."
	case sessions:
		return "Every link and session of the portal has been ended."
	case copies:
		return "The copies are made again from the records."
	case Endpoints:
		return "An endpoint or hook may be missing, or have its former settings, so nothing is sent. Accepting this disables each one until you have checked it."
	case Keys:
		return "A key may be missing, or valid although it was revoked, so tenants' keys are refused. Accepting this revokes them all."
	case Monitors:
		return "A monitor may be missing, or have its former condition, so no alert is raised. Check the monitors after accepting this."
	case eventTypes:
		return "An entry of the catalogue may be missing or out of date."
	case replays:
		return "A replay may be missing, or running although it was cancelled."
	default:
		return "Leases, marks and checkpoints are made again. If a database is followed, run 'ledgerhook blnk check'."
	}
}

// A loss is the evidence that a stream which is not append-only has lost records. Which ones is not known.
type loss struct {
	stream, evidence, detail string
	// inFile is set if a file had unreadable content, as opposed to the stream's having gone back to an earlier state.
	inFile bool
	// isEmpty is set if the stream has nothing left, and so nothing that is out of date.
	isEmpty bool
}

// handle repairs what can be repaired of a loss, and records it. hasCopies says whether the copies can be trusted
// to be complete.
func (w *Watcher) handle(ctx context.Context, l loss, hasCopies bool) error {
	incident := Incident{Stream: l.stream, Outcome: Repaired, Detail: l.detail + " " + consequenceOf(l.stream)}
	switch isCopied := slices.Contains(copiedStreams(), l.stream); {
	case isCopied && hasCopies:
		incident.Detail = l.detail + " Each record that was lost is put back from its copy."
	case isCopied && l.isEmpty:
		incident.Outcome, incident.Detail = Lost, l.detail+" All of its records are gone."
	case l.stream == Endpoints, l.stream == Keys, l.stream == Monitors:
		incident.Outcome = Stopped
	case isCopied:
		incident.Outcome = Lost
	case l.stream == streams.Balances:
		incident.Rebuild = l.inFile || l.isEmpty
	case l.stream == sessions:
		// A session that was ended, or a link that was used, could otherwise be valid again.
		if err := store.NewStream(w.js, sessions).Purge(ctx, ">"); err != nil {
			return fmt.Errorf("end the portal's sessions: %w", err)
		}
	}
	return w.Add(ctx, l.evidence, incident)
}

// handleFinding records what a read in any process has come across.
func (w *Watcher) handleFinding(ctx context.Context, f store.Finding) error {
	incident, evidence := Incident{Stream: f.Stream}, fmt.Sprint(f.Subject, f.Time.Unix()/60)
	switch {
	case f.Replica != "" && f.Unreadable:
		return w.AddDegraded(ctx, f.Stream, f.Replica, "cannot read "+f.Subject)
	case f.Replica != "":
		return w.AddDegraded(ctx, f.Stream, f.Replica, fmt.Sprintf("lacks sequence %d, which another replica has", f.Sequence))
	case f.Unreadable && f.Sequence != 0 && w.folder != nil:
		// The server reports the block when a consumer meets it. It is then replaced, and the repair makes the incident.
		return store.NewStream(w.js, f.Stream).Touch(ctx, f.Sequence)
	case f.Unreadable && f.Sequence != 0:
		incident.Outcome, evidence = Lost, "a compressed block"
		incident.Detail = fmt.Sprintf("The NATS server cannot read %s, and what needs those messages waits. One of its compressed "+
			"blocks is probably damaged, which a restart does not repair. Restore a backup.", f.Subject)
	case f.Unreadable:
		incident.Outcome, evidence = Lost, f.Subject
		incident.Detail = fmt.Sprintf("The NATS server cannot read %s, and what needs that record waits. "+
			"Restart the server, and restore a backup if that does not help.", f.Subject)
	default:
		incident.Outcome, incident.Detail = Repaired, fmt.Sprintf("Records were lost, and put back from their copies. One of them was %s.", f.Subject)
	}
	return w.Add(ctx, evidence, incident)
}
