package portal

import (
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/format"
	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
)

func loadConfig(t *testing.T, variables ...string) (*Config, error) {
	t.Helper()
	source, err := settings.NewSource(variables)
	require.NoError(t, err)
	var config Config
	return &config, source.Load(t.Context(), &config)
}

func TestThePortalsSettingsAreReadAsPeopleWriteThem(t *testing.T) {
	config, err := loadConfig(t, "LEDGERHOOK_PORTAL_FORMATS=Standard, raw,raw", "LEDGERHOOK_PORTAL_BUILTIN_TYPES=transaction.*, balance.monitor",
		"LEDGERHOOK_PORTAL_EMBED_ORIGINS=https://App.Example.com/, http://localhost:3000 https://bücher.example:8443")
	require.NoError(t, err)
	assert.Equal(t, Formats{"standard", "raw"}, config.Formats)
	assert.Equal(t, Origins{"https://app.example.com", "http://localhost:3000", "https://xn--bcher-kva.example:8443"}, config.EmbedOrigins)
	assert.True(t, config.BuiltinTypes.shows("transaction.applied"))
	assert.False(t, config.BuiltinTypes.shows("payout.new"))

	require.NoError(t, config.Check(&url.URL{Scheme: "https", Host: "hooks.example"}, format.Raw))
	require.ErrorContains(t, config.Check(nil, format.Blnk), "PORTAL_FORMATS: must include blnk")
	require.ErrorContains(t, config.Check(&url.URL{Scheme: "http", Host: "hooks.example"}, format.Raw), "PUBLIC_URL that starts with https://")

	config, err = loadConfig(t, "LEDGERHOOK_PORTAL_BUILTIN_TYPES=None")
	require.NoError(t, err)
	assert.False(t, config.BuiltinTypes.shows("transaction.applied"))
}

func TestABadSettingOfThePortalIsNamedWithItsCause(t *testing.T) {
	for variable, want := range map[string]string{
		"FORMATS=standard,svix":                                      `"svix" is not one of standard`,
		"BUILTIN_TYPES=transaction":                                  `did you mean "transaction.*"`,
		"BUILTIN_TYPES=false":                                        "takes all, none",
		"BUILTIN_TYPES=,":                                            "names no type",
		"COLOR=green":                                                "hexadecimal",
		"LOGO=missing.png":                                           "missing.png",
		"EMBED_ORIGINS=*":                                            "wildcard",
		"EMBED_ORIGINS=https://*.example.com":                        "wildcard",
		"EMBED_ORIGINS=app.example.com":                              "must start with https://",
		"EMBED_ORIGINS='self'":                                       "must start with https://",
		"EMBED_ORIGINS=http://app.example.com":                       "unless its host is localhost",
		"EMBED_ORIGINS=https://app.example.com/settings":             "write https://app.example.com",
		"EMBED_ORIGINS=https://a.example;b.example":                  "cannot name",
		"EMBED_ORIGINS=https://[::1]":                                "cannot name",
		"EMBED_ORIGINS=https://user:hunter2@a.example":               "a user or a password",
		"EMBED_ORIGINS=" + strings.Repeat("https://a.example,", 200): "longer than 2048 bytes",
	} {
		_, err := loadConfig(t, "LEDGERHOOK_PORTAL_"+variable)
		name, _, _ := strings.Cut(variable, "=")
		require.ErrorContains(t, err, "LEDGERHOOK_PORTAL_"+name+": ")
		assert.Contains(t, err.Error(), want)
		assert.NotContains(t, err.Error(), "hunter2")
	}
}
