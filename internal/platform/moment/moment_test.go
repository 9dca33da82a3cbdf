package moment_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/ledgerhook/ledgerhook/internal/platform/moment"
	_ "github.com/ledgerhook/ledgerhook/internal/tools/testbed" // seeds the properties
)

func now() time.Time { return time.Date(2026, 12, 20, 12, 0, 0, 0, time.FixedZone("", 3600)) }

func TestTimesAsPeopleTypeThem(t *testing.T) {
	t.Parallel()
	for text, want := range map[string]string{
		"2h": "2026-12-20T09:00:00Z", " 90m ago ": "2026-12-20T09:30:00Z", "7d": "2026-12-13T11:00:00Z", "now": "2026-12-20T11:00:00Z",
		"2026-12-01": "2026-12-01T00:00:00Z", "2026-12-01t15:04:05z": "2026-12-01T15:04:05Z", "2026-12-01 15:04 UTC": "2026-12-01T15:04:00Z",
		"2026-12-01T15:04:05+05:30": "2026-12-01T09:34:05Z", "2026-12-01T15:04:05 05:30": "2026-12-01T09:34:05Z",
		"2026-12-01 15:04:05 -0800": "2026-12-01T23:04:05Z", "2026-12-01 15:04:05.123+01": "2026-12-01T14:04:05Z",
		"2026-12-01 15:04 01": "2026-12-01T14:04:00Z", "2026-12-01 15:04:05 +0000 UTC": "2026-12-01T15:04:05Z", "2026-12-01T5:04:05Z": "2026-12-01T05:04:05Z",
		"Yesterday": "2026-12-19T00:00:00Z", "today": "2026-12-20T00:00:00Z", "1w": "2026-12-13T11:00:00Z", "2 Hours AGO": "2026-12-20T09:00:00Z",
	} {
		got, err := moment.Parse(text, now())
		require.NoError(t, err, text)
		assert.Equal(t, want, got.Format(time.RFC3339), text)
	}
}

func TestAmbiguousTimesAreRefused(t *testing.T) {
	t.Parallel()
	for _, text := range []string{"2026-12-01T15:04:05", "2026-12-01 15:04", "12/01/2026", "2", "0", "1764547200", "-2h", "15:04", "2026-02-30", "2026-12-01 15:04 CST", "1M"} {
		_, err := moment.Parse(text, now())
		assert.ErrorContains(t, err, "ambiguous", text)
	}
}

func TestAnyOffsetNamesTheSameMoment(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		want := time.Unix(0, rapid.Int64Range(1e15, 4e18).Draw(t, "time"))
		zone := time.FixedZone("", 60*rapid.IntRange(-14*60, 14*60).Draw(t, "offset"))
		got, err := moment.Parse(want.In(zone).Format(time.RFC3339Nano), now())
		require.NoError(t, err)
		assert.True(t, want.Equal(got))
	})
}
