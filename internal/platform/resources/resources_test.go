package resources

import (
	"errors"
	"math"
	"testing"

	"github.com/KimMachineGun/automemlimit/memlimit"
	"github.com/stretchr/testify/assert"
)

func TestMemoryIsTheLeastLimitThatCanBeRead(t *testing.T) {
	const unset = math.MaxInt64
	unreadable := func() (uint64, error) { return 0, errors.New("no cgroup") }
	assert.EqualValues(t, 400, leastMemory(400, memlimit.Limit(512), memlimit.Limit(8000)))
	assert.EqualValues(t, 512, leastMemory(unset, memlimit.Limit(512), memlimit.Limit(8000)))
	assert.EqualValues(t, 8000, leastMemory(unset, unreadable, memlimit.Limit(8000)))
	assert.EqualValues(t, 8000, leastMemory(unset, memlimit.Limit(math.MaxUint64), memlimit.Limit(8000)))
	assert.EqualValues(t, assumedMemory, leastMemory(unset, unreadable, memlimit.Limit(0)))
}
