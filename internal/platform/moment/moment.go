// Package moment reads times as people type them, and refuses those that could
// mean two things.
package moment

import (
	"fmt"
	"regexp"
	"strings"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
)

// Help lists the formats that Parse accepts, for use in help texts and errors.
const Help = "2h (ago), 2026-12-01 (UTC) or 2026-12-01T15:04:05+01:00"

// Parse reads a duration before now, a date in UTC, or a time with its offset. For an empty text it returns the
// zero time.
func Parse(text string, now time.Time) (time.Time, error) {
	text = strings.TrimSpace(text)
	if text == "" {
		return time.Time{}, nil
	}
	if strings.EqualFold(text, "now") {
		return now.UTC(), nil
	}
	if ago, err := settings.ParseDuration(strings.TrimSuffix(text, " ago")); err == nil {
		return now.Add(-ago).UTC(), nil
	}
	normalized := strings.ToUpper(text)
	if len(normalized) > len(time.DateOnly) && normalized[len(time.DateOnly)] == ' ' {
		normalized = strings.Replace(normalized, " ", "T", 1)
	}
	// A plus that was not escaped in a URL arrives as a space.
	normalized = regexp.MustCompile(` \+?(\d\d:?\d\d)$`).ReplaceAllString(normalized, "+$1")
	normalized = strings.NewReplacer(" UTC", "Z", " -", "-").Replace(normalized)
	for _, layout := range []string{time.DateOnly, time.RFC3339, "2006-01-02T15:04Z07:00", "2006-01-02T15:04:05Z0700"} {
		if t, err := time.Parse(layout, normalized); err == nil && t.UTC().Year() >= 1970 && t.UTC().Year() < 2200 {
			return t.UTC(), nil
		}
	}
	if regexp.MustCompile(`^\d{4}-\d\d-\d\dT\d\d:\d\d(:[\d.]+)?$`).MatchString(normalized) {
		return time.Time{}, fmt.Errorf("%q is ambiguous without a time zone; add Z for UTC, or an offset such as +01:00", text)
	}
	return time.Time{}, fmt.Errorf("%.60q is ambiguous, or is not a time; use %s", text, Help)
}
