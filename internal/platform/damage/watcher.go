package damage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/filestore"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

const (
	// markInterval is how often the streams are checked and marked. A loss of no more than what was stored in the
	// last interval before a crash may go unnoticed.
	markInterval = 2 * time.Second
	// reconcileInterval is how often every record is compared with its copy.
	reconcileInterval = time.Hour
)

// A Watcher compares the streams with their marks, and records what they have lost. It is safe for concurrent use.
type Watcher struct {
	*Register
	// folder is nil unless the server is embedded.
	folder *filestore.Folder
	stored markStore
	// reconcileDue is set when records or their copies may have been lost.
	reconcileDue atomic.Bool

	// busy lets one Check run at a time, and guards the fields below. It is a channel so that a wait can be cancelled.
	busy chan struct{}
	// known are the latest marks of this process, which survive a server that loses the stored ones too.
	known marks
	// holes is how many holes each stream had when they were last recorded.
	holes map[string]int
	// shortSince is when each replicated stream was first seen to lack something.
	shortSince map[string]time.Time
	// compared has the servers of each bucket that were compared, and have not been away since.
	compared map[string][]string
	// deposed is when a damaged server was last asked to stop leading.
	deposed time.Time
	// handled has the times of the findings that are on record.
	handled map[time.Time]bool
}

// NewWatcher returns a Watcher. folder is the embedded server's, or nil.
func NewWatcher(js jetstream.JetStream, folder *filestore.Folder, log *slog.Logger) *Watcher {
	w := &Watcher{
		Register: NewRegister(js, log), folder: folder, stored: newMarksInNATS(js),
		busy: make(chan struct{}, 1), holes: map[string]int{}, shortSince: map[string]time.Time{}, compared: map[string][]string{},
	}
	if folder != nil {
		w.stored = marksInFile{folder: folder}
	}
	w.reconcileDue.Store(true)
	return w
}

// Run checks the streams, and keeps the records and their copies in agreement, until ctx ends. With the embedded
// server it also keeps the summaries of its blocks.
func (w *Watcher) Run(ctx context.Context) {
	var running sync.WaitGroup
	defer running.Wait()
	running.Go(func() { w.keepCopies(ctx) })
	if w.folder != nil {
		running.Go(func() { w.folder.KeepSummaries(ctx, w.log) })
	}
	for fault := backoff.NewFault(w.log, "check the streams for damage"); backoff.Sleep(ctx, markInterval); {
		if err := w.Check(ctx); ctx.Err() == nil && w.js.Conn().IsConnected() {
			fault.Report(err)
		}
	}
}

func (w *Watcher) keepCopies(ctx context.Context) {
	fault := backoff.NewFault(w.log, "compare the records with their copies")
	for last, more := time.Now(), true; more; more = backoff.Sleep(ctx, markInterval) {
		if !w.reconcileDue.Swap(false) && time.Since(last) < reconcileInterval {
			continue
		}
		_ = backoff.Until(ctx, fault, func() error { return w.reconcile(ctx) }) // it fails only if ctx has ended
		last = time.Now()
	}
}

func (w *Watcher) reconcile(ctx context.Context) error {
	err := w.bucket.Reconcile(ctx)
	for _, stream := range copiedStreams() {
		err = errors.Join(err, recordsOf(w.js, stream).Reconcile(ctx))
	}
	if err != nil {
		return err
	}
	return w.check(ctx, true)
}

// Check records whatever the streams have lost since they were last marked, and marks them again. After an error,
// what has been lost is not known.
func (w *Watcher) Check(ctx context.Context) error { return w.check(ctx, false) }

func (w *Watcher) check(ctx context.Context, reconciled bool) error {
	select {
	case w.busy <- struct{}{}:
		defer func() { <-w.busy }()
	case <-ctx.Done():
		return ctx.Err()
	}
	// The marks are read before the streams, so that they cannot be ahead of a stream that has lost nothing.
	stored, err := w.stored.load(ctx)
	if err != nil {
		return err
	}
	before := stored
	if w.known.Serial > stored.Serial {
		before = w.known
	}
	r := &round{Watcher: w, marks: marks{Serial: before.Serial + 1, Time: before.Time, Streams: map[string]mark{}, Copied: before.Copied}}
	maps.Copy(r.marks.Streams, before.Streams)
	if err := r.run(ctx); err != nil {
		return err
	}
	r.marks.Copied = r.marks.Copied || (reconciled && !w.reconcileDue.Load())
	if w.folder != nil {
		if err := w.folder.Forget(len(r.findings)); err != nil {
			return err
		}
	}
	if r.marks.Copied == stored.Copied && w.isSame(r.marks.Streams, stored.Streams) {
		w.known = stored
		return nil
	}
	r.marks.Time = time.Now().UTC()
	w.known = r.marks
	if err := w.stored.save(ctx, r.marks); err != nil && !errors.Is(err, store.ErrConflict) {
		w.log.Debug("the marks are kept in memory for now", "error", err) // a full disk must not hide what was found
	}
	return nil
}

// isSame leaves out the streams that storing the marks would itself advance, or an idle installation would never stop writing.
func (w *Watcher) isSame(now, stored map[string]mark) bool {
	return !slices.ContainsFunc(allStreams(), func(name string) bool {
		holdsMarks := w.folder == nil && (name == state || name == copies) && now[name].Last.Sequence >= stored[name].Last.Sequence
		return !holdsMarks && !now[name].equal(stored[name])
	})
}

// A round is one check of all the streams.
type round struct {
	*Watcher
	marks    marks
	findings []filestore.Finding
	losses   []loss
}

func (r *round) run(ctx context.Context) error {
	if r.folder != nil {
		r.findings = r.folder.Findings()
	}
	// Every stream is read before anything is written, since a write would reuse the sequences of a lost end.
	infos := map[string]*jetstream.StreamInfo{}
	for _, name := range allStreams() {
		var err error
		if infos[name], err = store.NewStream(r.js, name).Info(ctx); err != nil {
			return err
		}
	}
	for _, f := range r.findings {
		if err := r.takeFinding(ctx, f, infos[f.Stream]); err != nil {
			return err
		}
	}
	noCopies := r.marks.Streams[copies].Last.Sequence == 0
	// Every stream is checked despite an error, so that a cluster's lost ends are all confirmed in the same period.
	var failure error
	for _, name := range allStreams() {
		failure = cmp.Or(failure, r.checkStream(ctx, infos[name]))
	}
	if failure != nil {
		return failure
	}
	if i := slices.IndexFunc(r.losses, func(l loss) bool { return l.stream == copies }); i >= 0 {
		r.marks.Copied, noCopies = false, r.losses[i].isEmpty
	}
	if r.known.Serial == 0 && r.marks.wereLeftBehind(infos) {
		r.marks.Copied = false
	}
	for _, l := range r.losses {
		r.reconcileDue.Store(true)
		// What is left of the copies would be put into an empty bucket, and may be out of date.
		l.isEmpty = l.isEmpty && (noCopies || !slices.Contains(copiedStreams(), l.stream))
		if err := r.handle(ctx, l, r.marks.Copied); err != nil {
			return err
		}
	}
	return errors.Join(r.takeReadersFindings(ctx), r.applyStops(ctx), r.compareReplicas(ctx, infos), r.replaceLeaders(ctx, infos))
}

// addLoss joins the evidence about one stream, such as a damaged file and the lost end that it caused.
func (r *round) addLoss(l loss) {
	i := slices.IndexFunc(r.losses, func(earlier loss) bool { return earlier.stream == l.stream })
	if i < 0 {
		r.losses = append(r.losses, l)
		return
	}
	r.losses[i].detail += " " + l.detail
	r.losses[i].isEmpty = r.losses[i].isEmpty || l.isEmpty
}

func (r *round) takeFinding(ctx context.Context, f filestore.Finding, info *jetstream.StreamInfo) error {
	evidence := fmt.Sprint(f.Detail, f.Time.UnixNano())
	if info != nil && f.Dropped && !store.IsAppendOnly(f.Stream) {
		r.addLoss(loss{stream: f.Stream, evidence: evidence, detail: f.Detail, inFile: true, isEmpty: info.State.Msgs == 0})
		return nil
	}
	detail := f.Detail
	if f.Dropped {
		detail += " If messages are missing, another incident names them."
	}
	// The lost message may have been stored after the last mark.
	if m := r.marks.Streams[f.Stream]; f.LostNext > m.Last.Sequence {
		m.Last = store.Ref{Sequence: f.LostNext}
		r.marks.Streams[f.Stream] = m
	}
	return r.Add(ctx, evidence, Incident{Stream: f.Stream, Outcome: Repaired, Detail: detail})
}

func (r *round) takeReadersFindings(ctx context.Context) error {
	handled := map[time.Time]bool{}
	for f, err := range store.Findings(ctx, r.js) {
		if err == nil && !r.handled[f.Time] {
			err = r.handleFinding(ctx, f)
		}
		if err != nil {
			return err
		}
		handled[f.Time] = true
	}
	r.handled = handled
	return nil
}

// Surviving is for a reader of an append-only stream that has read up to a message. Normally it returns that message.
// If the stream has lost its end since, it records that, and returns the last sequence that survived. So a loss is
// noticed even if it is of messages that came after the last mark.
func (w *Watcher) Surviving(ctx context.Context, info *jetstream.StreamInfo, read store.Ref) (store.Ref, error) {
	stream := store.NewStream(w.js, info.Config.Name)
	survived, err := survivorOf(ctx, stream, info, read)
	if err != nil || survived == read.Sequence {
		return read, err
	}
	// The marks come first, because they may reach further.
	if err := w.Check(ctx); err != nil {
		return read, err
	}
	if info.Config.Replicas > 1 && !backoff.Sleep(ctx, confirmAfter) {
		return read, ctx.Err()
	}
	if info, err = stream.Info(ctx); err != nil {
		return read, err
	}
	if survived, err = survivorOf(ctx, stream, info, read); err != nil || survived == read.Sequence {
		return read, err
	}
	if err := w.AddLostEnd(ctx, stream.Name(), survived, read); err != nil {
		return read, err
	}
	return store.Ref{Sequence: survived}, nil
}
