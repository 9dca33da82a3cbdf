package outbound

import (
	"errors"
	"math"
	"net/http"
	"strconv"
	"strings"
	"time"
)

// MaxRetryAfter is the longest that a receiver can put off its next attempt.
const MaxRetryAfter = 24 * time.Hour

// retryAfter returns the longest wait that a Retry-After header asks for, or 0.
func retryAfter(header http.Header, now time.Time) time.Duration {
	const maxValues, maxLength = 8, 100
	values := header["Retry-After"]
	if len(values) == 0 {
		return 0
	}
	// A date is by the receiver's clock. Date has only whole seconds, so it is used only if that clock is clearly off.
	if theirs, ok := parseDate(header.Get("Date")); ok && theirs.Sub(now).Abs() > time.Minute {
		now = theirs
	}
	var longest time.Duration
	for _, value := range values[:min(len(values), maxValues)] {
		if len(value) > maxLength {
			value = value[:maxLength]
		}
		longest = max(longest, parseWait(strings.Trim(value, "\"' \t"), now))
	}
	return min(longest, MaxRetryAfter)
}

func parseWait(text string, now time.Time) time.Duration {
	if date, ok := parseDate(text); ok {
		return date.Sub(now)
	}
	// A proxy may have joined two headers with a comma, and a parameter may follow a semicolon.
	text, _, _ = strings.Cut(text, ";")
	var longest time.Duration
	for part := range strings.SplitSeq(text, ",") {
		wait, ok := parseDelay(strings.ToLower(strings.TrimSpace(part)), now)
		if !ok {
			return 0
		}
		longest = max(longest, wait)
	}
	return longest
}

// parseDelay reads a number of seconds, a number with a unit, or a Unix time.
func parseDelay(text string, now time.Time) (time.Duration, bool) {
	number := strings.TrimRight(text, "abcdefghijklmnopqrstuvwxyz ")
	unit, known := unitOf(strings.TrimSpace(text[len(number):]))
	amount, err := strconv.ParseFloat(number, 64)
	if !known || (err != nil && !errors.Is(err, strconv.ErrRange)) {
		wait, err := time.ParseDuration(strings.ReplaceAll(text, " ", "")) // such as 1m30s
		return wait, err == nil
	}
	seconds := amount * unit.Seconds()
	if number == text {
		// Nobody means a wait of decades, so a number near the current Unix time is one, in seconds or milliseconds.
		const year = 365 * 24 * 60 * 60
		unix := float64(now.UnixMilli()) / 1000
		for _, instant := range []float64{amount, amount / 1000} {
			if math.Abs(instant-unix) < year {
				seconds = instant - unix
			}
		}
	}
	return time.Duration(math.Round(min(max(seconds, 0), MaxRetryAfter.Seconds())*1000)) * time.Millisecond, true
}

func unitOf(name string) (time.Duration, bool) {
	switch name {
	case "ms", "millisecond", "milliseconds":
		return time.Millisecond, true
	case "", "s", "sec", "secs", "second", "seconds":
		return time.Second, true
	case "m", "min", "mins", "minute", "minutes":
		return time.Minute, true
	case "h", "hr", "hrs", "hour", "hours":
		return time.Hour, true
	case "d", "day", "days":
		return 24 * time.Hour, true
	default:
		return 0, false
	}
}

// parseDate reads HTTP's three formats, ISO 8601, and what mail libraries and JavaScript write. A time without a
// zone is in UTC.
func parseDate(text string) (time.Time, bool) {
	text, _, _ = strings.Cut(text, " (") // JavaScript adds the zone's name
	text = strings.ToUpper(strings.Join(strings.Fields(text), " "))
	for _, layout := range []string{
		"Mon, 2 Jan 2006 15:04:05", "Monday, 2-Jan-06 15:04:05", "Mon Jan 2 15:04:05 2006",
		"Mon, 2-Jan-2006 15:04:05", "Monday, 2-Jan-2006 15:04:05", "Monday, 2 Jan 2006 15:04:05", "2 Jan 2006 15:04:05", "Mon Jan 2 2006 15:04:05",
		"2006-01-02T15:04:05", "2006-01-02 15:04:05", "2006-01-02T15:04",
	} {
		// Other zones' names are left out, because time.Parse would take them all for UTC.
		for _, zone := range []string{" GMT", " UTC", "", "Z07:00", "Z0700", "Z07", " Z07:00", " Z0700", " GMT-0700", " -0700 UTC"} {
			if date, err := time.Parse(layout+zone, text); err == nil {
				return date, true
			}
		}
	}
	return time.Time{}, false
}
