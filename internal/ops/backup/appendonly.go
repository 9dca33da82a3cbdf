package backup

import (
	"context"

	"github.com/RoaringBitmap/roaring/v2/roaring64"

	"github.com/ledgerhook/ledgerhook/internal/platform/seqset"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// An appendOnlyCopy is the copy of a stream whose messages never change, such as the log. Only its end has to be
// noted at the right moment. The messages can be read at any time afterwards.
type appendOnlyCopy struct {
	*source
	end uint64
	// missing has the sequences that writeTo did not find, although retention had not removed them.
	missing *roaring64.Bitmap
}

func newAppendOnlyCopy(s *source) *appendOnlyCopy {
	return &appendOnlyCopy{source: s, missing: roaring64.New()}
}

// markEnd makes the stream's current end the end of the copy.
func (a *appendOnlyCopy) markEnd(ctx context.Context) (err error) {
	a.end, err = a.lastSequence(ctx)
	return err
}

// writeTo adds the stream to the file, and calls saved with each message.
func (a *appendOnlyCopy) writeTo(ctx context.Context, f *fileWriter, saved func(*store.Message) error) error {
	return f.addSection(a.config, a.end, func(w *sectionWriter) error {
		info, err := a.info(ctx)
		if err != nil {
			return err
		}
		next := min(max(info.State.FirstSeq, 1), a.end+1)
		a.cursor = next - 1
		w.startAt(next)
		err = a.readTo(ctx, a.end, func(msg *store.Message) error {
			if err := a.noteHole(ctx, w, seqset.Range{From: next, To: msg.Sequence - 1}); err != nil {
				return err
			}
			next = msg.Sequence + 1
			if err := w.add(newMessage(msg)); err != nil {
				return err
			}
			return saved(msg)
		})
		if err != nil {
			return err
		}
		return a.noteHole(ctx, w, seqset.Range{From: next, To: a.end})
	})
}

// noteHole accounts for a range, which may be empty, that had no messages. If retention has overtaken the copy, the
// messages before the range have expired too, so the stream starts after it.
func (a *appendOnlyCopy) noteHole(ctx context.Context, w *sectionWriter, hole seqset.Range) error {
	if hole.From > hole.To {
		return nil
	}
	info, err := a.info(ctx)
	if err != nil {
		return err
	}
	if a.config.MaxAge > 0 && info.State.FirstSeq > hole.From {
		hole.From = min(info.State.FirstSeq, hole.To+1)
		w.startAt(hole.From)
	}
	if hole.From <= hole.To {
		a.missing.AddRange(hole.From, hole.To+1)
	}
	return nil
}
