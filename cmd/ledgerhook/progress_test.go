package main

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestProgressIsPlainLinesAwayFromATerminal(t *testing.T) {
	t.Parallel()
	var out strings.Builder
	progress := newStepProgress(&out)
	progress.interval = 0
	progress.report("Reading LEDGER", 0, 0)
	progress.report("Reading LEDGER", 1, 4)
	progress.clear()
	assert.Equal(t, "Reading LEDGER: 25%\n", out.String())
}
