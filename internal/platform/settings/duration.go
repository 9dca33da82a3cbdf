package settings

import (
	"fmt"
	"math"
	"regexp"
	"slices"
	"strings"
	"time"
)

// A Duration is a positive length of time, or 0 if it is not set.
type Duration time.Duration

// EnvDecode implements envconfig.Decoder.
func (d *Duration) EnvDecode(text string) error {
	if text == "" {
		return nil
	}
	parsed, err := ParseDuration(text)
	*d = Duration(parsed)
	return err
}

var (
	durationTerm = regexp.MustCompile(`^\+?(\d+(?:\.\d+)?)\s*([A-Za-z]+)(?:\s*(?:,\s*)?(?:(?i:and)\s+)?)`)
	// inMonths matches a length in months or years. A lone capital M is months in some programs and minutes in others.
	inMonths = regexp.MustCompile(`^\+?[\d.]+\s*(M|(?i:mo|mos|months?|y|yrs?|years?))$`)
)

// ParseDuration reads a positive duration in Go's format, or as people write it: 7d, 1w, 1d12h or "2 Hours".
func ParseDuration(text string) (time.Duration, error) {
	text = strings.TrimSpace(text)
	if inMonths.MatchString(text) {
		return 0, fmt.Errorf("%.40q is not a positive duration: months and years have no fixed length, so write days, such as 30d or 365d; minutes are a small m", text)
	}
	parsed, err := time.ParseDuration(text)
	if err != nil {
		parsed = sumOfTerms(text)
	}
	if parsed <= 0 {
		return 0, fmt.Errorf("%.40q is not a positive duration such as 30s, 5m, 2h, 7d or 1w", text)
	}
	return parsed, nil
}

// sumOfTerms returns 0 unless the text is numbers with units that get smaller. So a list such as "5s 5m", whose commas
// were forgotten, is not taken for one duration.
func sumOfTerms(text string) (sum time.Duration) {
	for previous := time.Duration(math.MaxInt64); text != ""; {
		term := durationTerm.FindStringSubmatch(text)
		if term == nil {
			return 0
		}
		unit, base, times := durationUnit(strings.ToLower(term[2]))
		part, err := time.ParseDuration(term[1] + base)
		if err != nil || unit == 0 || unit >= previous || part > (math.MaxInt64-sum)/times {
			return 0
		}
		sum, previous, text = sum+part*times, unit, text[len(term[0]):] //nolint:durationcheck // times is a count
	}
	return sum
}

// durationUnit returns the length of a unit, which is also so many times one of Go's units. It is 0 for an unknown name.
func durationUnit(name string) (unit time.Duration, base string, times time.Duration) {
	is := func(names ...string) bool { return slices.Contains(names, name) }
	switch {
	case is("ms", "millisecond", "milliseconds"):
		return time.Millisecond, "ms", 1
	case is("s", "sec", "secs", "second", "seconds"):
		return time.Second, "s", 1
	case is("m", "min", "mins", "minute", "minutes"):
		return time.Minute, "m", 1
	case is("h", "hr", "hrs", "hour", "hours"):
		return time.Hour, "h", 1
	case is("d", "day", "days"):
		return 24 * time.Hour, "h", 24
	case is("w", "wk", "wks", "week", "weeks"):
		return 7 * 24 * time.Hour, "h", 7 * 24
	default:
		return 0, "", 0
	}
}
