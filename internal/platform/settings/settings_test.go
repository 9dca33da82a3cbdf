package settings_test

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/outbound"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

type config struct {
	Key      settings.Secret   `env:"API_KEY"`
	URL      outbound.URL      `env:"WEBHOOK_URL"`
	Headers  outbound.Headers  `env:"WEBHOOK_HEADERS"`
	Events   endpoint.Patterns `env:"WEBHOOK_EVENTS"`
	Schedule endpoint.Schedule `env:"RETRY_SCHEDULE, default=1s"`
	Timeout  settings.Duration `env:"TIMEOUT, default=30s"`
	Size     settings.Size     `env:"MAX_BYTES"`
	Address  settings.Address  `env:"HTTP_ADDR, default=:0"`
}

const blnkJSON = `{
  "data_source": {"dns": "postgres://db"},
  "server": {"secret_key": "from-blnk.json", "port": "5001"},
  "notification": {"webhook": {"url": "https://example.com/é", "headers": {"X-Team": "café"}}}
}
`

func load(t *testing.T, environ ...string) (c config, err error) {
	t.Helper()
	source, err := settings.NewSource(environ)
	if err == nil {
		err = source.Load(t.Context(), &c)
	}
	return c, err
}

func save(t *testing.T, content []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	require.NoError(t, os.WriteFile(path, content, 0o600))
	return path
}

func TestOursComesBeforeBlnksVariableAndThatBeforeItsFile(t *testing.T) {
	t.Parallel()
	environ := []string{"LEDGERHOOK_API_KEY=", "LEDGERHOOK_TIMEOUT="}
	for _, step := range [][2]string{
		{"LEDGERHOOK_CONFIG=" + save(t, []byte(blnkJSON)), "from-blnk.json"},
		{"BLNK_SERVER_SECRET_KEY=from-blnk", "from-blnk"},
		{"LEDGERHOOK_API_KEY_FILE=" + save(t, []byte("\uFEFFfrom-file\r\n")), "from-file"},
	} {
		environ = append(environ, step[0])
		c, err := load(t, environ...)
		require.NoError(t, err)
		assert.Equal(t, step[1], string(c.Key))
		assert.Equal(t, settings.Duration(30*time.Second), c.Timeout)
		assert.NotContains(t, fmt.Sprintf("%v", c), step[1])
	}
	_, err := load(t, append(environ, "LEDGERHOOK_API_KEY=x")...)
	require.ErrorContains(t, err, "are both set")
}

func TestBlnkJSONReadsTheSameHoweverItWasSaved(t *testing.T) {
	t.Parallel()
	for name, content := range testbed.Spellings(blnkJSON) {
		c, err := load(t, "LEDGERHOOK_CONFIG="+save(t, content))
		require.NoError(t, err, name)
		assert.Equal(t, "from-blnk.json", string(c.Key), name)
		assert.Equal(t, "/é", c.URL.Get().Path, name)
		assert.Equal(t, outbound.Headers{"X-Team": "café"}, c.Headers, name)
	}
}

func TestAFaultInBlnkJSONIsNamedByLineAndField(t *testing.T) {
	t.Parallel()
	for text, want := range map[string]string{
		"{\n\"server\": {\n\"secret_key\": 12345}}":          "line 3: server.secret_key has the wrong type",
		"{\n\n\"server\": {},\n}":                            "line 3: this is not valid JSON",
		`{"notification":{"webhook":{"url":"example.com"}}}`: "notification.webhook.url in ",
		`[]`: "not a JSON object",
	} {
		_, err := load(t, "LEDGERHOOK_CONFIG="+save(t, []byte(text)))
		require.ErrorContains(t, err, want)
		assert.NotContains(t, err.Error(), ": 12345")
	}
}

func TestConfigFileIsNotPassedOverInSilence(t *testing.T) {
	t.Parallel()
	_, err := settings.NewSource([]string{"LEDGERHOOK_CONFIG_FILE=blnk.json"})
	require.ErrorContains(t, err, "as LEDGERHOOK_CONFIG")
}

func TestOnlyMisspeltVariablesAreUnknown(t *testing.T) {
	t.Parallel()
	source, err := settings.NewSource([]string{
		"LEDGERHOOK_TIMEOUT=1s", "LEDGERHOOK_API_KEY_FILE=x", "LEDGERHOOK_TIMOUT=1s", "HOME=/",
		"LEDGERHOOK_API_SERVICE_HOST=x", "LEDGERHOOK_API_PORT=x", "LEDGERHOOK_API_PORT_80_TCP=x",
	})
	require.NoError(t, err)
	assert.Equal(t, []string{"LEDGERHOOK_TIMOUT"}, source.Unknown(settings.Keys(config{})))
}

// Any value either loads within its bounds or is refused by the variable's name.
func FuzzValues(f *testing.F) {
	for _, seed := range []string{"5s,7d", "32768d", `{"A":"b"}`, "A:b,C:d", "a.*,b", "https://u:p@h:1/x", "8TiB", "[::1]:80"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, value string) {
		for _, key := range settings.Keys(config{})[1:] {
			c, err := load(t, settings.Prefix+key+"="+value)
			if err != nil {
				require.Regexp(t, "^"+settings.Prefix+key+": ", err.Error())
				continue
			}
			require.Positive(t, c.Timeout)
			require.GreaterOrEqual(t, c.Size, settings.Size(-1))
			require.NotEmpty(t, c.Schedule)
		}
	})
}
