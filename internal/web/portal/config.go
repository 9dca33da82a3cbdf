package portal

import (
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/ledgerhook/ledgerhook/internal/delivery/format"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/catalogue"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
	"github.com/ledgerhook/ledgerhook/internal/web/brand"
)

// Config is how the operator has fitted the portal to their own product. It has no effect on the API.
type Config struct {
	Brand        brand.Config
	BuiltinTypes BuiltinTypes `env:"PORTAL_BUILTIN_TYPES, default=all"`
	Formats      Formats      `env:"PORTAL_FORMATS"`
	EmbedOrigins Origins      `env:"PORTAL_EMBED_ORIGINS"`
}

// Check returns an error if the settings do not fit the public URL, which may be nil, or the default format.
func (c *Config) Check(public *url.URL, defaultFormat format.Format) error {
	if !slices.Contains(c.Formats.names(), string(defaultFormat)) {
		return settings.Invalid("PORTAL_FORMATS", "must include %s, which is the default format; add it, or change %sDEFAULT_FORMAT", defaultFormat, settings.Prefix)
	}
	if len(c.EmbedOrigins) > 0 && public != nil && !isSecure(public) {
		return settings.Invalid("PORTAL_EMBED_ORIGINS", "needs a %sPUBLIC_URL that starts with https://, because a browser keeps a frame's cookie only over HTTPS", settings.Prefix)
	}
	return nil
}

// BuiltinTypes chooses the built-in event types that the portal lists. The zero value chooses all of them.
type BuiltinTypes struct {
	none     bool
	patterns endpoint.Patterns
}

// EnvDecode reads "all", "none", or patterns that are separated by commas.
func (b *BuiltinTypes) EnvDecode(text string) error {
	word := strings.ToLower(strings.TrimSpace(text))
	*b = BuiltinTypes{none: word == "none"}
	if word == "" || word == "all" || word == "none" {
		return nil
	}
	builtin, err := catalogue.Builtin()
	if err != nil {
		return err
	}
	b.patterns = splitList(text)
	if err := b.patterns.Validate(); err != nil {
		return err
	}
	const forms = "the setting takes all, none, or built-in types and families such as transaction.*"
	if len(b.patterns) == 0 {
		return errors.New("names no type; " + forms)
	}
	if warnings := builtin.Warnings(b.patterns); len(warnings) > 0 {
		return fmt.Errorf("%s (%s)", warnings[0], forms)
	}
	return nil
}

func (b BuiltinTypes) shows(name string) bool { return !b.none && b.patterns.Match(name) }

// Formats are the formats that the portal offers. An empty list offers all of them.
type Formats []string

// EnvDecode reads names that are separated by commas.
func (f *Formats) EnvDecode(text string) error {
	*f = nil
	for _, name := range splitList(text) {
		var known format.Format
		if err := known.EnvDecode(name); err != nil {
			return err
		}
		if !slices.Contains(*f, string(known)) {
			*f = append(*f, string(known))
		}
	}
	return nil
}

// names returns a list that the caller may change.
func (f Formats) names() []string {
	if len(f) == 0 {
		return format.Names()
	}
	return slices.Clone(f)
}
