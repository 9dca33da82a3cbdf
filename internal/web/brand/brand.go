// Package brand reads the name, logo and colour that an operator gives the portal. Whatever the colour is, the palettes
// that are made from it keep text readable.
package brand

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

const maxName = 60

// Config is the portal's look. Its zero value is the default look.
type Config struct {
	Name  Name  `env:"PORTAL_NAME"`
	Logo  Logo  `env:"PORTAL_LOGO"`
	Color Color `env:"PORTAL_COLOR"`
}

// A Name is what the portal calls itself in its header and in the titles of its pages.
type Name string

// EnvDecode implements envconfig.Decoder.
func (n *Name) EnvDecode(text string) error {
	text = strings.TrimSpace(text)
	if !utf8.ValidString(text) || strings.ContainsFunc(text, unicode.IsControl) {
		return errors.New("must be one line of UTF-8 text")
	}
	if length := utf8.RuneCountInString(text); length > maxName {
		return fmt.Errorf("has %d characters, and at most %d fit the portal's header", length, maxName)
	}
	*n = Name(text)
	return nil
}

// String returns the name, or the default name if none is set.
func (n Name) String() string { return cmp.Or(string(n), "Webhooks") }
