// Package resources says how much memory and how many file descriptors this process really has.
// The bounds on requests, queues and connections are shares of these two figures.
package resources

import (
	"math"
	"runtime/debug"

	"github.com/KimMachineGun/automemlimit/memlimit"
)

// These stand in for a figure that the system does not give.
const (
	assumedMemory = 1 << 30
	assumedFiles  = 8192
)

// Memory returns the least of GOMEMLIMIT, the container's memory limit and the machine's memory, in bytes.
func Memory() int64 {
	return leastMemory(debug.SetMemoryLimit(-1), memlimit.FromCgroup, memlimit.FromSystem)
}

// leastMemory passes over each source that has no limit or cannot be read.
func leastMemory(goLimit int64, sources ...memlimit.Provider) int64 {
	least := goLimit
	for _, source := range sources {
		limit, err := source()
		if err == nil && limit > 0 && limit < math.MaxInt64 {
			least = min(least, int64(limit))
		}
	}
	if least == math.MaxInt64 {
		return assumedMemory
	}
	return least
}
