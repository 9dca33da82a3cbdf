package settings_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
)

const day = 24 * time.Hour

func TestDurationsAsPeopleTypeThem(t *testing.T) {
	t.Parallel()
	for text, want := range map[string]time.Duration{
		"1w": 7 * day, "1d12h": 36 * time.Hour, "2 hours": 2 * time.Hour, "7D": 7 * day, "1.5d": 36 * time.Hour, "+7d": 7 * day,
		"1 Day, 2 hrs and 30 MIN": 26*time.Hour + 30*time.Minute, "1H30M": 90 * time.Minute, "500MS": 500 * time.Millisecond,
		"12m": 12 * time.Minute, "30s5m": 330 * time.Second, "1µs": time.Microsecond, "32767d": 32767 * day, "007d": 7 * day,
	} {
		got, err := settings.ParseDuration(text)
		require.NoError(t, err, text)
		assert.Equal(t, want, got, text)
	}
	for _, text := range []string{"", "30", "0d", "-1d", "d", "1dd", "1d 1d", "5s 5m", "1,5h", "1e3d", "2 fortnights", "999999w", "15250w 999d", "1d-2h"} {
		_, err := settings.ParseDuration(text)
		require.ErrorContains(t, err, "not a positive duration such as", text)
	}
	for _, text := range []string{"12M", "1.5M", "+6 M", "1.5 years", "1mo", "3 Months", "1y", "2 years"} {
		_, err := settings.ParseDuration(text)
		require.ErrorContains(t, err, "no fixed length", text)
	}
}

func TestADurationIsTheSumOfItsParts(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		var want time.Duration
		var terms []string
		for i, names := range [][]string{{"w", " weeks"}, {"d", " Days"}, {"H", " hour"}, {"m", "min"}, {"s", " SECONDS"}} {
			if n := rapid.IntRange(0, 999).Draw(t, "number"); n > 0 || i == 4 {
				terms = append(terms, fmt.Sprint(n+1, rapid.SampledFrom(names).Draw(t, "unit")))
				want += time.Duration(n+1) * []time.Duration{7 * day, day, time.Hour, time.Minute, time.Second}[i]
			}
		}
		got, err := settings.ParseDuration(strings.Join(terms, rapid.SampledFrom([]string{"", " ", ", "}).Draw(t, "separator")))
		require.NoError(t, err)
		assert.Equal(t, want, got)
	})
}

func TestSizesAsPeopleTypeThem(t *testing.T) {
	t.Parallel()
	for text, want := range map[string]settings.Size{
		"20GB": 20e9, "2Gi": 2 << 30, "20 gib": 20 << 30, "1.5G": 15e8, "500M": 5e8, "64k": 64e3, "1TiB": 1 << 40, "500": 500, "010": 10,
		"500 bytes": 500, "Unlimited": -1, "-1": -1, "9223372036854775807": 1<<63 - 1,
	} {
		var got settings.Size
		require.NoError(t, got.EnvDecode(text), text)
		assert.Equal(t, want, got, text)
	}
	for _, text := range []string{"0", "-5GB", "GB", "1.5", "1,5GB", "20iB", "2PB", "9223372036854775808", "8388608TiB", "0.0001k"} {
		require.ErrorContains(t, new(settings.Size).EnvDecode(text), "is not a size", text)
	}
}

func TestSwitchesAsPeopleTypeThem(t *testing.T) {
	t.Parallel()
	for texts, want := range map[string]settings.Switch{"true TRUE tRue t 1 yes Y On": true, "false False f 0 NO n off": false} {
		for text := range strings.FieldsSeq(texts) {
			got := !want
			require.NoError(t, got.EnvDecode(text), text)
			assert.Equal(t, want, got, text)
		}
	}
	require.ErrorContains(t, new(settings.Switch).EnvDecode("maybe"), "neither true nor false")
}
