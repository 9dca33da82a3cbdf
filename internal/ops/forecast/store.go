package forecast

import (
	"slices"
	"time"
)

// Never is as far as a forecast looks.
const Never = 3650 * day

// A Store is anything with a limit in bytes.
type Store struct {
	// Used includes the flows' present bytes, and whatever else is in the store.
	Used, Limit float64
	Flows       []Flow
}

// A Forecast says what becomes of a store at the present rate.
type Forecast struct {
	// Left is the time until the store is full. It is 0 if it is full now, and at most Never.
	Left time.Duration
	// Peak is the most that the store would hold without its limit, until the last of its present data has expired.
	Peak float64
}

// Forecast returns the first moment at which the store is full, also if it would shrink again afterwards.
func (s Store) Forecast() Forecast {
	// Between two of these times, the size of every flow is a straight line.
	times := []time.Duration{Never}
	for _, f := range s.Flows {
		for i := 1; i <= steps && f.keep > 0; i++ {
			times = append(times, min(f.keep/steps*time.Duration(i), Never))
		}
	}
	slices.Sort(times)
	result := Forecast{Left: Never, Peak: s.Used}
	if s.Used >= s.Limit {
		result.Left = 0
	}
	before, sizeBefore := time.Duration(0), s.Used
	for _, t := range slices.Compact(times) {
		size := s.after(t)
		if t < Never {
			result.Peak = max(result.Peak, size)
		}
		if result.Left == Never && size >= s.Limit {
			result.Left = before + time.Duration(float64(t-before)*(s.Limit-sizeBefore)/(size-sizeBefore))
		}
		before, sizeBefore = t, size
	}
	return result
}

func (s Store) after(t time.Duration) float64 {
	size := s.Used
	for _, f := range s.Flows {
		size += f.after(t) - f.Bytes()
	}
	return size
}

// Unexplained returns the bytes in the store that belong to none of its flows.
func (s Store) Unexplained() float64 {
	rest := s.Used
	for _, f := range s.Flows {
		rest -= f.Bytes()
	}
	return rest
}
