package portal

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/internal/platform/moment"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

// A period is one choice in the list of a range picker.
type period struct {
	Name, Label string
	// length is set for a period that ends now.
	length time.Duration
}

const (
	anyTime, today, yesterday, chosenDates = "all", "today", "yesterday", "dates"
	// typed is the period of a request that has the API's parameters since and until instead of a picker's.
	typed = "typed"

	// endOfDay is when the last minute of a day starts.
	endOfDay = 24*time.Hour - time.Minute
)

func periods() []period {
	const day = 24 * time.Hour
	return []period{
		{Name: anyTime, Label: "Any time"},
		{Name: "1h", Label: "Last hour", length: time.Hour},
		{Name: "24h", Label: "Last 24 hours", length: day},
		{Name: today, Label: "Today"},
		{Name: yesterday, Label: "Yesterday"},
		{Name: "7d", Label: "Last 7 days", length: 7 * day},
		{Name: "30d", Label: "Last 30 days", length: 30 * day},
		{Name: chosenDates, Label: "Dates…"},
	}
}

// A timeRange is what the template "range" shows and a visitor has chosen with it. Both ends are included, and one that
// is zero is open.
type timeRange struct {
	// Period is the name of a period, or typed.
	Period string
	// Prefix comes before "since" and "until" in the names of the typed controls.
	Prefix string

	since, until time.Time
	// zone is nil if the range could not be read.
	zone *time.Location
}

// readRange reads a range picker. If nothing was chosen, the range is any time. Pass its error to timeRange.blame.
func readRange(form input, prefix string, now time.Time) (timeRange, error) {
	r := timeRange{Period: form.value("period"), Prefix: prefix}
	switch {
	case r.Period != "":
	case form.value(prefix+"since")+form.value(prefix+"until") != "":
		r.Period = typed
	case form.value("first_day")+form.value("last_day") != "":
		r.Period = chosenDates
	default:
		r.Period = anyTime
	}
	zone, err := loadZone(form.value("zone"))
	if err != nil {
		return r, field.Invalid("zone", "%w", err)
	}
	year, month, day := now.In(zone).Date()
	chosen := slices.IndexFunc(periods(), func(p period) bool { return p.Name == r.Period })
	switch {
	case r.Period == typed:
		err = r.readTyped(form, now)
	case r.Period == chosenDates:
		err = r.readDates(form, zone)
	case r.Period == today:
		r.since, _ = minuteIn(zone, time.Date(year, month, day, 0, 0, 0, 0, time.UTC))
	case r.Period == yesterday:
		midnight := time.Date(year, month, day-1, 0, 0, 0, 0, time.UTC)
		r.since, _ = minuteIn(zone, midnight)
		r.until = endOfMinute(zone, midnight.Add(endOfDay))
	case chosen < 0:
		err = field.Invalid("period", "%.40q is not in the list", r.Period)
	case r.Period != anyTime:
		r.since = now.Add(-periods()[chosen].length)
	}
	if err == nil {
		r.zone = zone
	}
	return r, err
}

func endOfMinute(zone *time.Location, clock time.Time) time.Time {
	_, end := minuteIn(zone, clock)
	return end.Add(-time.Nanosecond)
}

// readTyped gives since and until the meaning that they have in the API, so that saved links keep theirs.
func (r *timeRange) readTyped(form input, now time.Time) (err error) {
	r.since, err = moment.Parse(form.value(r.Prefix+"since"), now)
	if err != nil {
		return field.Invalid("since", "%w", err)
	}
	r.until, err = moment.Parse(form.value(r.Prefix+"until"), now)
	if err != nil {
		return field.Invalid("until", "%w", err)
	}
	return nil
}

func (r *timeRange) readDates(form input, zone *time.Location) error {
	first, err := readClock(form, "first", 0)
	if err != nil {
		return err
	}
	last, err := readClock(form, "last", endOfDay)
	switch {
	case err != nil:
		return err
	case first.IsZero() && last.IsZero():
		return field.Invalid("first_day", "choose a first day, a last day or both")
	case !last.IsZero() && last.Before(first):
		return field.Invalid("last_day", "the range ends before it starts")
	}
	if !first.IsZero() {
		r.since, _ = minuteIn(zone, first)
	}
	if !last.IsZero() {
		r.until = endOfMinute(zone, last)
	}
	if !last.IsZero() && r.until.Before(r.since) {
		return field.Invalid("last_day", "the clocks in %s skipped this whole range", zone)
	}
	return nil
}

// readClock reads the day and the optional time of day of the "first" or "last" end, as if they were in UTC. It returns
// the zero time if both are empty.
func readClock(form input, end string, defaultTime time.Duration) (time.Time, error) {
	dayText, timeText := form.value(end+"_day"), form.value(end+"_time")
	if dayText == "" && timeText == "" {
		return time.Time{}, nil
	}
	if dayText == "" {
		return time.Time{}, field.Invalid(end+"_day", "choose the day that the time belongs to")
	}
	day, err := time.Parse(time.DateOnly, dayText)
	// The API takes the years 1970 to 2199 in UTC, and a zone can move a day into another year.
	if err != nil || day.Year() <= 1970 || day.Year() >= 2199 {
		return time.Time{}, field.Invalid(end+"_day", "%.40q is not a day from 1971 to 2198, such as 2026-12-01", dayText)
	}
	if timeText == "" {
		return day.Add(defaultTime), nil
	}
	clock, err := time.Parse("2006-01-02 15:04", dayText+" "+timeText)
	if err != nil {
		return time.Time{}, field.Invalid(end+"_time", "%.40q is not a time of day, such as 14:30", timeText)
	}
	return clock, nil
}

// blame is like visit.blame. It shows an error about either end of the range beside a control that the picker has.
func (r *timeRange) blame(v *visit, err error) error {
	wrong, isField := errors.AsType[*event.FieldError](err)
	if !isField || (wrong.Field != "since" && wrong.Field != "until") {
		return v.blame(err)
	}
	if r.Period == typed {
		return v.blame(field.Rename(err, wrong.Field, r.Prefix+wrong.Field))
	}
	return v.blame(field.Rename(err, wrong.Field, "period"))
}

// endBy ends the range at the time of a count, if it is open or ends later. The confirmation then leaves out the events
// that are published in the meantime.
func (r *timeRange) endBy(counted time.Time) {
	if r.until.IsZero() || r.until.After(counted) {
		r.until = counted
	}
}

// Periods returns the choices of the picker's list.
func (r timeRange) Periods() []period {
	if r.Period == typed {
		return append(periods(), period{Name: typed, Label: "As typed"})
	}
	return periods()
}

// Since returns the start as the API takes it.
func (r timeRange) Since() string { return apiTime(r.since) }

// Until returns the end as the API takes it.
func (r timeRange) Until() string { return apiTime(r.until) }

func apiTime(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.UTC().Format(time.RFC3339Nano)
}

// Words says which range was used, such as "from Dec 1, 2026, 00:00:00 UTC until now". It is empty if the range is any time,
// or could not be read.
func (r timeRange) Words() string {
	if r.zone == nil || (r.since.IsZero() && r.until.IsZero()) {
		return ""
	}
	var since, until string
	if !r.since.IsZero() {
		since = describeTime(r.since, r.zone)
	}
	if !r.until.IsZero() {
		until = describeTime(r.until, r.zone)
	}
	words := fmt.Sprintf("from %s until %s", cmp.Or(since, "the oldest that is kept"), cmp.Or(until, "now"))
	if name := r.zone.String(); name != "" && name != "UTC" {
		words += " (" + name + ")"
	}
	return words
}

// pickedRange reads the range picker of a page whose typed controls are "since" and "until".
func (v *visit) pickedRange() (timeRange, error) { return readRange(input(v.Form), "", time.Now()) }

// rangeToSend reads the range of a recover or a replay. Its preview has a picker, but its confirmation has only the typed
// controls, with exact times. Those are also what the record of changes keeps, so nothing else may choose the range then.
func (v *visit) rangeToSend(prefix string, isPreview bool, now time.Time) (timeRange, error) {
	if !isPreview {
		return readRange(input{prefix + "since": {v.value(prefix + "since")}, prefix + "until": {v.value(prefix + "until")}, "zone": {v.value("zone")}}, prefix, now)
	}
	r, err := readRange(input(v.Form), prefix, now)
	if err == nil && r.since.After(now) {
		err = field.Invalid("since", "the range starts in the future, at %s", describeTime(r.since, r.zone))
	}
	return r, err
}

// hasRange reports whether the request has any part of a range, even an empty one.
func (v *visit) hasRange(prefix string) bool {
	return slices.ContainsFunc([]string{"period", "first_day", "last_day", prefix + "since", prefix + "until"}, v.Form.Has)
}
