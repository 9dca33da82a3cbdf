package settings_test

import (
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
)

func TestAVariableThatWasMeantAsASettingIsNamed(t *testing.T) {
	keys := []string{"WEBHOOK_URL", "RETENTION", "TIMEOUT", "NATS_URL", "URL"}
	for environment, meant := range map[string]string{
		"WEBHOOK_URL=x":                          "WEBHOOK_URL",
		"ledgerhook_timeout=x":                   "TIMEOUT",
		"LEDGER_HOOK_NATS_URL=x":                 "NATS_URL",
		"LEDGERHOOK_retention=x":                 "RETENTION",
		"LEDGERHOOK_WEBHOOKS_URL=x":              "WEBHOOK_URL",
		"LEDGERHOOK_WEBHOOK_URL=x":               "",
		"WEBHOOK_URL=x LEDGERHOOK_WEBHOOK_URL=x": "",
		"WEBHOOK_URL=x BLNK_WEBHOOK_URL=x":       "",
		"TIMEOUT=x NATS_URL=x URL=x":             "",
		"LEDGERHOOK_SOMETHING_ELSE=x":            "",
		"LEDGERHOOK_PORT=tcp://10.0.0.1:80":      "",
	} {
		source, err := settings.NewSource(strings.Fields(environment))
		require.NoError(t, err)
		if meant == "" {
			assert.Empty(t, source.Misnamed(keys), environment)
			continue
		}
		name, _, _ := strings.Cut(environment, "=")
		assert.Equal(t, []string{"the variable " + name + " is ignored; did you mean LEDGERHOOK_" + meant + "?"}, source.Misnamed(keys))
	}
}

func TestADurationInWordsCanBeTypedInAgain(t *testing.T) {
	assert.Equal(t, "3 days 3 hours", settings.InWords(75*time.Hour+35*time.Minute))
	assert.Equal(t, "1 hour 1 second", settings.InWords(time.Hour+time.Second))
	random := rand.New(rand.NewPCG(1, 2))
	for range 500 {
		d := time.Millisecond + time.Duration(random.Int64N(1<<(20+random.IntN(35))))
		read, err := settings.ParseDuration(settings.InWords(d))
		require.NoError(t, err, d)
		assert.LessOrEqual(t, read, d)
		assert.Less(t, d-read, max(d/24, time.Millisecond), d)
	}
}
