package portal

import (
	"fmt"
	"regexp"
	"sort"
	"strings"
	"time"
	_ "time/tzdata" // the image has no files of time zones
)

var (
	zoneName = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9_+/-]{0,63}$`)
	zoneWord = regexp.MustCompile(`[a-z]+`)
	// A name such as UTC+1 is read as people mean it, and not with the reversed sign of POSIX.
	zoneOffset = regexp.MustCompile(`^(?:UTC|GMT)?([+-])(\d?\d)(?::?([0-5]\d))?$`)
)

// loadZone reads the name of a time zone, such as Europe/Berlin, or a fixed offset. An empty text is UTC.
func loadZone(text string) (*time.Location, error) {
	if text == "" {
		return time.UTC, nil
	}
	if parts := zoneOffset.FindStringSubmatch(strings.ToUpper(text)); parts != nil {
		offset, err := time.ParseDuration(parts[1] + parts[2] + "h0" + parts[3] + "m")
		if err == nil && offset.Abs() <= 14*time.Hour {
			return time.FixedZone("", int(offset.Seconds())), nil
		}
	}
	name := strings.ReplaceAll(text, " ", "_")
	capitalized := zoneWord.ReplaceAllStringFunc(strings.ToLower(name), func(word string) string { return strings.ToUpper(word[:1]) + word[1:] })
	// "Local" and "localtime" are the server's zone, which means nothing to the viewer.
	if zoneName.MatchString(name) && !strings.HasPrefix(capitalized, "Local") {
		for _, candidate := range []string{name, capitalized, strings.ToUpper(name)} {
			if zone, err := time.LoadLocation(candidate); err == nil {
				return zone, nil
			}
		}
	}
	return nil, fmt.Errorf("%.60q is not a known time zone; use a name such as Europe/Berlin or UTC, or an offset such as +01:00", text)
}

// minuteIn returns when a minute on the zone's clocks starts and ends. The argument clock has that minute as if it were in UTC.
//
// A change of daylight saving time can repeat a minute, which then lasts from its first start to its second end. It can also
// skip one, which then starts and ends at the change. So a range never loses an event to such a change. time.Date
// makes neither promise.
func minuteIn(zone *time.Location, clock time.Time) (start, end time.Time) {
	offsetAt := func(t time.Time) time.Duration {
		_, seconds := t.In(zone).Zone()
		return time.Duration(seconds) * time.Second
	}
	before, after := offsetAt(clock.Add(-24*time.Hour)), offsetAt(clock.Add(24*time.Hour))
	early, late := clock.Add(-max(before, after)), clock.Add(-min(before, after))
	showsClock := func(t time.Time) bool { return t.Add(offsetAt(t)).Equal(clock) }
	switch {
	case showsClock(early) && showsClock(late):
		return early, late.Add(time.Minute)
	case showsClock(early):
		return early, early.Add(time.Minute)
	case showsClock(late):
		return late, late.Add(time.Minute)
	}
	seconds := sort.Search(int(late.Sub(early).Seconds()), func(i int) bool { return offsetAt(early.Add(time.Duration(i)*time.Second)) == after })
	change := early.Add(time.Duration(seconds) * time.Second)
	return change, change
}

// describeTime returns a time with the zone's offset at that time, such as "Dec 1, 2026, 00:00:00 UTC+01:00".
func describeTime(t time.Time, zone *time.Location) string {
	return strings.TrimSuffix(t.In(zone).Format("Jan 2, 2006, 15:04:05 UTC-07:00"), "+00:00")
}
