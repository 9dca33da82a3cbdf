package keyindex

import (
	"context"
	"errors"
	"slices"
)

const (
	// ratio is how many times larger a run is kept than all the newer runs together. With 8, a billion keys are in
	// at most five runs, and each key is written about twenty times.
	ratio = 8
	// maxRuns is the number of runs at which Add waits for a merge.
	maxRuns = 16
)

// A merge combines some neighbouring runs into one, in the background.
type merge struct {
	inputs []*run
	output *run
	cancel context.CancelFunc
	done   chan error
}

// startMerge begins a merge, if the runs need one and none is under way.
func (x *Index) startMerge() error {
	if x.merge != nil {
		return nil
	}
	from, newer := len(x.runs), int64(0)
	for i, r := range slices.Backward(x.runs) {
		if newer*ratio >= r.Entries {
			from = i
		}
		newer += r.Entries
	}
	if from >= len(x.runs)-1 {
		return nil
	}
	output, err := x.folder.createRun()
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(context.Background())
	m := &merge{inputs: slices.Clone(x.runs[from:]), output: output, cancel: cancel, done: make(chan error, 1)}
	x.merge = m
	floor := x.position.Floor
	go func() { m.done <- m.write(ctx, floor) }()
	return nil
}

// write keeps the newest entry of each key, unless its pack is below floor.
func (m *merge) write(ctx context.Context, floor uint32) error {
	var readers []*runReader
	var most int64
	for _, r := range m.inputs {
		reader, err := newRunReader(r)
		if err != nil {
			return err
		}
		readers, most = append(readers, reader), most+r.Entries
	}
	w := newRunWriter(m.output, most)
	for taken := 0; taken%4096 != 0 || ctx.Err() == nil; taken++ {
		var least *runReader
		for _, reader := range readers {
			// Of equal keys, the one in the later run wins.
			if !reader.done && (least == nil || reader.current.key.compare(least.current.key) <= 0) {
				least = reader
			}
		}
		if least == nil {
			return w.finish()
		}
		e := least.current
		if e.pack >= floor {
			w.add(e)
		}
		for _, reader := range readers {
			if !reader.done && reader.current.key == e.key {
				if err := reader.advance(); err != nil {
					return err
				}
			}
		}
	}
	return ctx.Err()
}

// collectMerge puts a finished merge's output in the place of its inputs, and starts the next merge. It waits for the
// merge only while there are too many runs.
func (x *Index) collectMerge(ctx context.Context) error {
	for x.merge != nil && (len(x.merge.done) > 0 || len(x.runs) >= maxRuns) {
		var err error
		select {
		case err = <-x.merge.done:
		case <-ctx.Done():
			return ctx.Err()
		}
		m := x.merge
		x.merge = nil
		m.cancel()
		if err != nil {
			x.folder.remove(m.output)
			return err
		}
		from := slices.Index(x.runs, m.inputs[0])
		x.runs = slices.Replace(x.runs, from, from+len(m.inputs), m.output)
		err = x.save()
		x.folder.remove(m.inputs...)
		if err := errors.Join(err, x.startMerge()); err != nil {
			return err
		}
	}
	return nil
}

func (x *Index) cancelMerge() {
	if x.merge != nil {
		x.merge.cancel()
		<-x.merge.done //nolint:errcheck // its output is discarded
		x.folder.remove(x.merge.output)
		x.merge = nil
	}
}
