package main

import (
	"fmt"
	"io"
	"time"

	"github.com/schollz/progressbar/v3"

	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
)

// A stepProgress shows how far the current step of a long command has come. It draws a bar on a terminal, and prints
// a line every few seconds anywhere else.
type stepProgress struct {
	out      io.Writer
	interval time.Duration
	shown    time.Time
	// bar is nil unless out is a terminal.
	bar *progressbar.ProgressBar
}

func newStepProgress(out io.Writer) *stepProgress {
	p := &stepProgress{out: out, interval: 5 * time.Second, shown: time.Now()}
	if terminal.Is(out) {
		p.interval = 100 * time.Millisecond
		p.bar = progressbar.NewOptions(100, progressbar.OptionSetWriter(out), progressbar.OptionSetWidth(30), progressbar.OptionSetPredictTime(false))
	}
	return p
}

func (p *stepProgress) report(step string, done, total uint64) {
	if time.Since(p.shown) < p.interval || total == 0 {
		return
	}
	p.shown = time.Now()
	// The bar would stop drawing at 100, although other steps may follow.
	percent := min(int(100*float64(done)/float64(total)), 99)
	if p.bar == nil {
		fmt.Fprintf(p.out, "%s: %d%%\n", step, percent)
		return
	}
	p.bar.Describe(fmt.Sprintf("%-36s", step))
	_ = p.bar.Set(percent) // a bar that cannot be drawn does not matter
}

// clear removes the bar, so that other output starts on an empty line.
func (p *stepProgress) clear() {
	if p.bar != nil {
		_ = p.bar.Clear() // as above
	}
}
