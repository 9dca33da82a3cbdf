package process

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestOnlyASmallHeapGetsMoreRoom(t *testing.T) {
	t.Parallel()
	for megabytes, want := range map[uint64]int{0: 400, 32: 400, 64: 200, 80: 150, 128: 100, 4096: 100} {
		assert.Equal(t, want, percentFor(megabytes<<20), "%d MB", megabytes)
	}
}
