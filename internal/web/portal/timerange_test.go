package portal

import (
	"errors"
	"net/url"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/ledgerhook/ledgerhook/pkg/event"
)

// rangeOf reads a picker on the morning after New York's clocks went back.
func rangeOf(t require.TestingT, query string) (timeRange, error) {
	form, err := url.ParseQuery(query)
	require.NoError(t, err)
	return readRange(input(form), "", time.Date(2026, time.November, 2, 14, 0, 0, 0, time.UTC))
}

func TestARangeIncludesItsLastDayInTheViewersZone(t *testing.T) {
	t.Parallel()
	const end = ":59.999999999Z"
	for query, want := range map[string][2]string{
		"":                    {"", ""},
		"period=all&since=2h": {"", ""},
		"period=1h":           {"2026-11-02T13:00:00Z", ""},
		"period=7d&first_day=2020-01-01&zone=Asia/Tokyo": {"2026-10-26T14:00:00Z", ""},
		"period=today&zone=pacific/auckland":             {"2026-11-02T11:00:00Z", ""},
		"period=yesterday&zone=America/New York":         {"2026-11-01T04:00:00Z", "2026-11-02T04:59" + end}, // 25 hours
		"first_day=2026-12-01&last_day=2026-12-01":       {"2026-12-01T00:00:00Z", "2026-12-01T23:59" + end},
		"last_day=2026-12-01&zone=utc%2B5:30":            {"", "2026-12-01T18:29" + end},
		"first_day=2026-12-01&zone=-08":                  {"2026-12-01T08:00:00Z", ""},
		// A saved link has the API's meaning.
		"since=2026-10-01&until=2026-10-02&zone=Asia/Tokyo": {"2026-10-01T00:00:00Z", "2026-10-02T00:00:00Z"},
		// Berlin skips 02:30 in March, and repeats it in October.
		"first_day=2026-03-29&first_time=02:30&last_day=2026-03-29&zone=Europe/Berlin":                 {"2026-03-29T01:00:00Z", "2026-03-29T21:59" + end},
		"first_day=2026-10-25&first_time=02:30&last_day=2026-10-25&last_time=02:30&zone=Europe/Berlin": {"2026-10-25T00:30:00Z", "2026-10-25T01:30" + end},
		// Santiago skips midnight in September, and repeats the last hour of a day in April.
		"first_day=2026-09-06&zone=America/Santiago": {"2026-09-06T04:00:00Z", ""},
		"last_day=2026-04-04&zone=America/Santiago":  {"", "2026-04-05T03:59" + end},
	} {
		r, err := rangeOf(t, query)
		require.NoError(t, err, query)
		assert.Equal(t, want, [2]string{r.Since(), r.Until()}, query)
	}
	r, err := rangeOf(t, "period=yesterday&zone=America/New_York")
	require.NoError(t, err)
	assert.Equal(t, "from Nov 1, 2026, 00:00:00 UTC-04:00 until Nov 1, 2026, 23:59:59 UTC-05:00 (America/New_York)", r.Words())
}

func TestAWrongRangeNamesItsControl(t *testing.T) {
	t.Parallel()
	for query, control := range map[string]string{
		"period=soon": "period", "period=dates": "first_day", "first_day=12/01/2026": "first_day", "last_day=0026-12-01": "last_day",
		"first_day=2026-02-30": "first_day", "period=dates&first_time=10:00": "first_day", "last_day=2026-12-01&last_time=25:00": "last_time",
		"first_day=2026-12-02&last_day=2026-12-01": "last_day", "first_day=2011-12-30&last_day=2011-12-30&zone=Pacific/Apia": "last_day",
		"zone=Mars/Olympus": "zone", "zone=Local": "zone", "zone=Europe": "zone", "zone=%2B25": "zone", "since=soon": "since", "until=soon": "until",
	} {
		r, err := rangeOf(t, query)
		wrong, isField := errors.AsType[*event.FieldError](err)
		require.True(t, isField, query)
		assert.Equal(t, control, wrong.Field, query)
		assert.Empty(t, r.Words(), query)
	}
}

func TestEveryMomentIsInTheRangeOfItsDayAndOfNoOtherDay(t *testing.T) {
	t.Parallel()
	names := []string{"UTC", "Europe/Berlin", "America/Santiago", "America/Havana", "Asia/Beirut", "Australia/Lord_Howe", "Asia/Kathmandu", "Africa/Cairo"}
	rapid.Check(t, func(t *rapid.T) {
		name := rapid.SampledFrom(names).Draw(t, "zone")
		zone, err := loadZone(name)
		require.NoError(t, err)
		moment := time.Date(2024, time.January, rapid.IntRange(1, 1000).Draw(t, "day"), 0, 0, 0, 0, zone)
		if _, change := moment.ZoneBounds(); !change.IsZero() {
			moment = change
		}
		moment = moment.Add(time.Duration(rapid.Int64Range(-int64(26*time.Hour), int64(26*time.Hour)).Draw(t, "distance"))).In(zone)
		day := moment.Format(time.DateOnly)
		r, err := rangeOf(t, "first_day="+day+"&last_day="+day+"&zone="+name)
		require.NoError(t, err)
		assert.False(t, moment.Before(r.since) || moment.After(r.until), r.Words())
		dayOf := func(t time.Time) string { return t.In(zone).Format(time.DateOnly) }
		assert.Equal(t, []string{day, day}, []string{dayOf(r.since), dayOf(r.until)})
		assert.NotContains(t, []string{dayOf(r.since.Add(-1)), dayOf(r.until.Add(1))}, day)
	})
}
