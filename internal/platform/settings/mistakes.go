package settings

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/agnivade/levenshtein"
)

// ProbableMistake is the message of the log line that carries a warning about the settings.
const ProbableMistake = "a setting is probably not what you meant"

// A Warner is a configuration that can be valid and still probably not be what the operator meant. Load collects its
// warnings once it has been validated. Each warning names the setting, says what would go wrong, and how to fix it.
type Warner interface{ Warnings() []string }

// Warnings returns the warnings of every configuration that has been loaded, each once.
func (s *Source) Warnings() []string { return slices.Clone(s.warnings) }

func (s *Source) collectWarnings(config any) {
	warner, ok := config.(Warner)
	if !ok {
		return
	}
	for _, warning := range warner.Warnings() {
		if !slices.Contains(s.warnings, warning) {
			s.warnings = append(s.warnings, warning)
		}
	}
}

// Misnamed returns a warning for each variable that is ignored, but was probably meant as one of the keys: it has a
// typing error, the wrong letter case, or no prefix. It says nothing if the key itself is set too.
func (s *Source) Misnamed(keys []string) (warnings []string) {
	unknown := s.Unknown(keys)
	for _, name := range slices.Sorted(maps.Keys(s.env)) {
		key := withoutPrefix(name, keys)
		if slices.Contains(unknown, name) {
			key = nearest(strings.ToUpper(strings.TrimPrefix(name, Prefix)), keys)
		}
		if key != "" && !s.isGiven(key) {
			warnings = append(warnings, fmt.Sprintf("the variable %s is ignored; did you mean %s%s?", name, Prefix, key))
		}
	}
	return warnings
}

func (s *Source) isGiven(key string) bool {
	return cmp.Or(s.env[Prefix+key], s.env[Prefix+key+"_FILE"], s.env[blnkVariable(key)], s.blnk[key].text) != ""
}

// withoutPrefix returns the key that a variable would set if it began with Prefix and were in capitals, or "".
func withoutPrefix(name string, keys []string) string {
	key, prefixed := strings.CutPrefix(strings.Replace(strings.ToUpper(name), "LEDGER_HOOK_", Prefix, 1), Prefix)
	// Other programs have variables such as TIMEOUT and NATS_URL, so only names that are plainly ours count.
	plainlyOurs := strings.HasPrefix(key, "WEBHOOK_") || slices.Contains([]string{"RETENTION", "RETRY_SCHEDULE", "SIGNING_SECRET"}, key) ||
		strings.HasSuffix(key, "_DATABASE_URL")
	if strings.HasPrefix(name, Prefix) || !slices.Contains(keys, key) || (!prefixed && !plainlyOurs) {
		return ""
	}
	return key
}

// nearest returns the key that is most like name, or "" if every key differs from it in more than two letters.
func nearest(name string, keys []string) (found string) {
	least := 3
	for _, key := range keys {
		if distance := levenshtein.ComputeDistance(name, key); distance < least {
			found, least = key, distance
		}
	}
	return found
}

// InWords writes a duration for a sentence, with its two largest units: "12 minutes" or "3 days 3 hours".
func InWords(d time.Duration) string {
	var parts []string
	for _, unit := range []struct {
		name   string
		length time.Duration
	}{
		{name: "day", length: 24 * time.Hour},
		{name: "hour", length: time.Hour},
		{name: "minute", length: time.Minute},
		{name: "second", length: time.Second},
		{name: "millisecond", length: time.Millisecond},
	} {
		count := int64(d / unit.length)
		d %= unit.length
		switch {
		case len(parts) == 2 || count == 0:
		case count == 1:
			parts = append(parts, "1 "+unit.name)
		default:
			parts = append(parts, fmt.Sprintf("%d %ss", count, unit.name))
		}
	}
	if len(parts) == 0 {
		return "less than a millisecond"
	}
	return strings.Join(parts, " ")
}

// MonthsHint returns the end of a warning about a duration that may have been meant as months, or "" for another.
func MonthsHint(d time.Duration) string {
	if d%time.Minute != 0 || d >= time.Hour {
		return ""
	}
	months := int64(d / time.Minute)
	return fmt.Sprintf("; m means minutes, so for %d months write %dd", months, (months*365+11)/12)
}
