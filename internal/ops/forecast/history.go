// Package forecast works out how long it is until a store is full. It does no I/O and reads no clock.
//
// A History gives the present rate of events. A Flow is one kind of data, which arrives at some rate and expires at
// some age. A Store has several flows and one limit.
package forecast

import (
	"slices"
	"time"
)

const (
	day = 24 * time.Hour
	// Burst is the longest spell of traffic that the present rate ignores. A rise shows in full after three times as long.
	Burst = 5 * time.Minute
	// The last day is divided into dayParts parts, and a longer retention into retentionParts.
	dayParts, retentionParts = 12, 10
	// The day before is set an hour apart from the last day, so that no burst is in both.
	dayBeforeEnd, dayBeforeStart = day + time.Hour, 2*day + time.Hour
	// A rate that is more than surge times the usual one is taken as the new rate without waiting for a day.
	surge = 2
	// shortestLife keeps the first few events of a new log from looking like a very high rate.
	shortestLife = 10 * time.Second
)

// A Mark says that Count events had been stored by a time. Count includes those that have expired.
type Mark struct {
	Time  time.Time
	Count uint64
}

// A History is the marks of one log, oldest first. The last mark is the present.
type History []Mark

// Ages returns the ages at which a new History needs marks, oldest first, for a log whose first event has the given age.
// There are at most 28, however old the log is.
func Ages(oldest time.Duration) []time.Duration {
	ages := []time.Duration{Burst, 2 * Burst, 3 * Burst, day - time.Hour, dayBeforeEnd, dayBeforeStart}
	parts, length := partsOfDay(oldest)
	for i := range parts {
		ages = append(ages, time.Duration(i+1)*length)
	}
	for i := 1; i < retentionParts && oldest > 2*day; i++ {
		ages = append(ages, oldest/retentionParts*time.Duration(i))
	}
	ages = slices.DeleteFunc(ages, func(age time.Duration) bool { return age >= oldest || oldest < 3*Burst })
	slices.Sort(ages)
	slices.Reverse(ages)
	return slices.Compact(ages)
}

// partsOfDay divides the last day, or a shorter life, into at least three parts. In a life of 3*Burst or more, none
// is shorter than a Burst.
func partsOfDay(life time.Duration) (parts int, length time.Duration) {
	life = min(life, day)
	parts = min(max(int(life/(2*Burst)), 3), dayParts)
	return parts, life / time.Duration(parts)
}

// With returns the history with a new present, and without the marks that are no longer needed to look back as far
// as keep. Old marks are thinned out, so a year takes a few hundred.
func (h History) With(now Mark, keep time.Duration) History {
	next := make(History, 0, len(h)+1)
	for i, mark := range h {
		if !mark.Time.Before(now.Time) || mark.Count > now.Count {
			break
		}
		if i+1 < len(h) {
			age := now.Time.Sub(h[i+1].Time)
			isTooOld := age > max(keep, dayBeforeStart)
			isCrowded := len(next) > 0 && h[i+1].Time.Sub(next[len(next)-1].Time) < age/32
			if isTooOld || isCrowded {
				continue
			}
		}
		next = append(next, mark)
	}
	return append(next, now)
}

// life returns how far back the history reaches.
func (h History) life() time.Duration {
	if len(h) == 0 {
		return 0
	}
	return h[len(h)-1].Time.Sub(h[0].Time)
}

// Since returns how many events are younger than age. Before the first mark, it assumes the history's average rate.
func (h History) Since(age time.Duration) float64 {
	if len(h) < 2 || age <= 0 {
		return 0
	}
	now := h[len(h)-1]
	if life := h.life(); age >= life {
		return min(float64(now.Count-h[0].Count)*age.Seconds()/life.Seconds(), float64(now.Count))
	}
	then := now.Time.Add(-age)
	i, _ := slices.BinarySearchFunc(h, then, func(m Mark, t time.Time) int { return m.Time.Compare(t) })
	before, after := h[i-1], h[i]
	share := after.Time.Sub(then).Seconds() / after.Time.Sub(before.Time).Seconds()
	return float64(now.Count-after.Count) + share*float64(after.Count-before.Count)
}

// between returns the events a second between two ages.
func (h History) between(younger, older time.Duration) float64 {
	return (h.Since(older) - h.Since(younger)) / (older - younger).Seconds()
}

// Rate returns the present rate, in events a second. It is the last day's average, so that it does not swing with
// the time of day, and leaves out a burst unless the day before had one too. A rate that has been well above
// yesterday's for 3*Burst replaces the average.
func (h History) Rate() float64 {
	life := h.life()
	if life < 3*Burst {
		return h.Since(life) / max(life, shortestLife).Seconds()
	}
	usual := h.dayWithoutBurst()
	var yesterday float64
	if life > dayBeforeEnd+time.Hour {
		dayBefore := h.between(dayBeforeEnd, min(life, dayBeforeStart))
		usual = max(usual, min(h.between(0, day), dayBefore))
		yesterday = max(dayBefore, h.between(day-time.Hour, dayBeforeEnd))
	}
	if sustained := h.sustained(); sustained > surge*yesterday {
		return max(sustained, usual)
	}
	return usual
}

// sustained returns the rate that has been kept up throughout the last 3*Burst.
func (h History) sustained() float64 {
	return min(h.between(0, Burst), h.between(Burst, 2*Burst), h.between(2*Burst, 3*Burst))
}

// dayWithoutBurst returns the last day's average rate, in which the two busiest parts count as the third busiest. A
// burst can lie across two parts.
func (h History) dayWithoutBurst() float64 {
	parts, length := partsOfDay(h.life())
	rates := make([]float64, parts)
	for i := range rates {
		rates[i] = h.between(time.Duration(i)*length, time.Duration(i+1)*length)
	}
	slices.Sort(rates)
	var sum float64
	for _, rate := range rates {
		sum += min(rate, rates[parts-3])
	}
	return sum / float64(parts)
}
