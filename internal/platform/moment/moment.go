// Package moment reads times as people type them, and refuses those that could
// mean two things.
package moment

import (
	"cmp"
	"fmt"
	"regexp"
	"strings"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
)

// Help lists the formats that Parse accepts, for use in help texts and errors.
const Help = "2h (ago), yesterday, 2026-12-01 (UTC) or 2026-12-01T15:04:05+01:00"

var (
	// An offset that follows a space and has no sign had a plus, which was not escaped in a URL.
	timestamp = regexp.MustCompile(`^(\d{4}-\d\d-\d\d)[T ](\d?\d:\d\d)(:\d\d(?:[.,]\d+)?)?(?: ?(Z|UTC|GMT)|( ?[+-]| )(\d\d)(?::?(\d\d))?(?: UTC)?)?$`)
	ago       = regexp.MustCompile(`(?i)\s+ago$`)
)

// Parse reads a duration before now, a day in UTC, or a time with its offset. A day stands for its first moment. For
// an empty text it returns the zero time.
func Parse(text string, now time.Time) (time.Time, error) {
	text, now = strings.TrimSpace(text), now.UTC()
	const day = 24 * time.Hour
	switch strings.ToLower(text) {
	case "":
		return time.Time{}, nil
	case "now":
		return now, nil
	case "today":
		return now.Truncate(day), nil
	case "yesterday":
		return now.Truncate(day).Add(-day), nil
	}
	if before, err := settings.ParseDuration(ago.ReplaceAllString(text, "")); err == nil {
		return now.Add(-before), nil
	}
	t, err := time.Parse(time.DateOnly, text)
	if err != nil {
		t, err = ParseTimestamp(text)
	}
	switch parts := timestamp.FindStringSubmatch(strings.ToUpper(text)); {
	case err == nil && t.UTC().Year() >= 1970 && t.UTC().Year() < 2200:
		return t.UTC(), nil
	case parts != nil && parts[4] == "" && parts[6] == "":
		return time.Time{}, fmt.Errorf("%q is ambiguous without a time zone; add Z for UTC, or an offset such as +01:00", text)
	default:
		return time.Time{}, fmt.Errorf("%.60q is ambiguous, or is not a time; use %s", text, Help)
	}
}

// IsDay reports whether Parse reads the text as a day, and so as that day's first moment.
func IsDay(text string) bool {
	text = strings.ToLower(strings.TrimSpace(text))
	_, err := time.Parse(time.DateOnly, text)
	return err == nil || text == "today" || text == "yesterday"
}

// ParseTimestamp reads a date and a time of day with a zone, and keeps the offset. Besides RFC 3339, it takes the forms
// that databases print, such as "2026-12-01 15:04:05+01".
func ParseTimestamp(text string) (time.Time, error) {
	parts := timestamp.FindStringSubmatch(strings.ToUpper(text))
	if parts == nil || (parts[4] == "" && parts[6] == "") {
		return time.Time{}, fmt.Errorf("%.80q is not a time with a zone, such as 2026-01-02T15:04:05Z", text)
	}
	zone := "Z"
	if hours := parts[6]; hours != "" {
		zone = cmp.Or(strings.TrimSpace(parts[5]), "+") + hours + ":" + cmp.Or(parts[7], "00")
	}
	return time.Parse(time.RFC3339, parts[1]+"T"+parts[2]+cmp.Or(parts[3], ":00")+zone)
}
