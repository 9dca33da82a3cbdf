package backup

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

const (
	// settleLimit bounds the wait for a moment at which the copy of a changing stream is exact.
	settleLimit = 2 * time.Minute
	// replicaLag is longer than a replica that serves a scan can be behind its leader.
	replicaLag = time.Minute
)

// A keyedCopy is the copy of a stream that keeps one message for each subject: a bucket, or the balances.
type keyedCopy struct {
	*source
	spool *spool
	// newest has the newest sequence of each subject that was written after indexAfter, or beyond the sequence
	// indexAbove. Only those subjects can be in the spool twice. For a bucket, it has every subject.
	newest     *scratch
	indexAfter time.Time
	indexAbove uint64
	// lastSubject is the subject of the last message that was read.
	lastSubject string
}

// catchUp reads on until the copy is exactly what the stream held when its last sequence was the cursor.
//
// A message that is replaced before it has been read leaves a hole, and its replacement is further on. So catchUp
// reads in rounds, each up to the stream's current end, until a round has no hole. That round has brought the
// replacements for the holes of all earlier rounds.
func (k *keyedCopy) catchUp(ctx context.Context) error {
	var deadline time.Time
	for {
		read, complete, err := k.round(ctx)
		if err != nil {
			return err
		}
		// The balances are consistent only at their checkpoint, which is the last message of each commit.
		midCommit := k.config.Name == streams.Balances && k.lastSubject != "" && k.lastSubject != streams.BalanceSubject("head")
		switch {
		case complete && !midCommit:
			return nil
		case deadline.IsZero():
			deadline = time.Now().Add(settleLimit)
		case time.Now().Before(deadline):
		case complete && read == 0:
			return fmt.Errorf("%s does not end with its checkpoint; run `ledgerhook balances rebuild`", k.config.Name)
		default:
			return errTooBusy(k.config.Name)
		}
		if read == 0 && !backoff.Sleep(ctx, 5*time.Millisecond) {
			return ctx.Err()
		}
	}
}

func errTooBusy(what string) error {
	return fmt.Errorf("%s changed faster than the backup could read for %s; run the backup closer to NATS, or at a quieter time", what, settleLimit)
}

// round reads up to the stream's current end. It returns the number of messages, and whether there was no hole.
func (k *keyedCopy) round(ctx context.Context) (read uint64, complete bool, err error) {
	info, err := k.info(ctx)
	if err != nil {
		return 0, false, err
	}
	start, end := k.cursor, info.State.LastSeq
	if end < start {
		return 0, false, k.errWentBack(end)
	}
	if start == 0 && k.config.Name == streams.Balances {
		k.indexAfter, k.indexAbove = info.State.LastTime.Add(-replicaLag), end
	}
	err = k.readTo(ctx, end, func(msg *store.Message) error {
		read++
		return k.add(msg)
	})
	if err == nil && start == 0 && end > 0 {
		err = k.countUnreadable(ctx, read)
	}
	return read, read == end-start, err
}

func (k *keyedCopy) add(msg *store.Message) error {
	k.lastSubject = msg.Subject
	if isLeftOut(msg.Subject) {
		return nil
	}
	if msg.Sequence > k.indexAbove || msg.Time.After(k.indexAfter) {
		if err := k.newest.put(msg.Subject, msg.Sequence); err != nil {
			return err
		}
	}
	return k.spool.write(newMessage(msg))
}

// readEachKey gives each key of a bucket a value that is no older than the call. Unlike catchUp it needs no pause in
// the writes, which the positions never have while many endpoints are at their rate limits. Nothing can be read
// afterwards.
func (k *keyedCopy) readEachKey(ctx context.Context) error {
	_, complete, err := k.round(ctx)
	if err != nil || complete {
		return err
	}
	subjects, err := outlast(ctx, func() (map[string]uint64, error) { return k.stream.Subjects(ctx, ">") })
	if err != nil {
		return err
	}
	// replaced has the records that moved beyond the round's end before the round had reached them.
	var replaced []*store.Message
	for subject := range subjects {
		var seen uint64
		if err := k.newest.get(subject, &seen); err != nil {
			return err
		}
		if seen != 0 || isLeftOut(subject) {
			continue
		}
		msg, err := k.last(ctx, subject)
		if err != nil {
			return err
		}
		if msg.Sequence > k.cursor {
			replaced = append(replaced, msg)
		}
	}
	slices.SortFunc(replaced, func(a, b *store.Message) int { return cmp.Compare(a.Sequence, b.Sequence) })
	for _, msg := range replaced {
		if err := k.add(msg); err != nil {
			return err
		}
		k.cursor = msg.Sequence
	}
	return nil
}

// changed reports whether the stream has been written to since catchUp.
func (k *keyedCopy) changed(ctx context.Context) (bool, error) {
	last, err := k.lastSequence(ctx)
	return last != k.cursor, err
}

// writeTo adds the stream to the file, with only the newest message of each subject. Leaving that to the server
// would bring back an older message whenever the newest has outlived its TTL by the time of the restore.
//
// It calls saved with each message that it adds.
func (k *keyedCopy) writeTo(ctx context.Context, f *fileWriter, saved func(message)) error {
	step := "Saving " + k.config.Name
	return f.addSection(k.config, k.cursor, func(w *sectionWriter) error {
		return k.spool.drain(func(m message) error {
			if err := ctx.Err(); err != nil {
				return err
			}
			k.progress(step, m.sequence, k.cursor)
			newest := m.sequence
			if err := k.newest.get(m.subject, &newest); err != nil || newest > m.sequence {
				return err
			}
			saved(m)
			return w.add(m)
		})
	})
}

// isLeftOut reports whether a subject would be wrong in a restored installation. Those of the state describe the
// running processes or the storage itself. A session of the portal may have been ended since, or a link used.
func isLeftOut(subject string) bool {
	key := strings.TrimPrefix(strings.TrimPrefix(subject, "$KV."), streams.Copies+".")
	bucket, key, _ := strings.Cut(key, ".")
	section, _, _ := strings.Cut(key, ".")
	return bucket == streams.Sessions || (bucket == streams.State && slices.Contains([]string{"lease", "audit", "marks", "finding"}, section))
}
