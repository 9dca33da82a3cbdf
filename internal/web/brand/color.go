package brand

import (
	"encoding/hex"
	"fmt"
	"math"
	"strings"
)

// minContrast is what WCAG 2 asks of ordinary text at level AA.
const minContrast = 4.5

// A Color is the operator's colour. The zero Color is none.
type Color struct {
	value rgb
	isSet bool
}

// EnvDecode reads a colour as CSS writes it in hexadecimal. The # may be left out, since it starts a comment in YAML
// and in a shell.
func (c *Color) EnvDecode(text string) error {
	if text == "" {
		return nil
	}
	digits := strings.TrimPrefix(strings.TrimSpace(text), "#")
	if len(digits) == 3 {
		digits = string([]byte{digits[0], digits[0], digits[1], digits[1], digits[2], digits[2]})
	}
	channels, err := hex.DecodeString(digits)
	if err != nil || len(channels) != len(rgb{}) {
		return fmt.Errorf("%.40q is not a colour of 3 or 6 hexadecimal digits, such as #0a7d55", text)
	}
	c.value, c.isSet = rgb(channels), true
	return nil
}

// Stylesheet returns the CSS that replaces the portal's own colour, or nothing if no colour is set.
func (c Color) Stylesheet() []byte {
	if !c.isSet {
		return nil
	}
	return fmt.Appendf(nil, ":root { %s }\n@media (prefers-color-scheme: dark) { :root { %s } }\n", lightTheme().variables(c.value), darkTheme().variables(c.value))
}

// A theme has the backgrounds that portal.css gives to the light or the dark pages.
type theme struct {
	page, card, inset rgb
	// ink is the colour that stands out most against the backgrounds.
	ink rgb
}

func lightTheme() theme {
	return theme{page: rgb{0xf6, 0xf7, 0xf9}, card: white(), inset: rgb{0xf3, 0xf4, 0xf7}, ink: black()}
}

func darkTheme() theme {
	return theme{page: rgb{0x0f, 0x11, 0x17}, card: rgb{0x18, 0x1b, 0x23}, inset: rgb{0x20, 0x24, 0x2e}, ink: white()}
}

// variables returns the theme's CSS variables for a brand's colour. Buttons have exactly that colour, with black or
// white text. Links and outlines have the nearest shade of it that can be read on every background.
func (t theme) variables(brand rgb) string {
	onBrand := white()
	if contrast(brand, black()) > contrast(brand, white()) {
		onBrand = black()
	}
	wash, accent := mix(t.card, brand, 12), brand
	for percent := 1; percent <= 100; percent++ {
		if min(contrast(accent, t.page), contrast(accent, t.card), contrast(accent, t.inset), contrast(accent, wash)) >= minContrast {
			break
		}
		accent = mix(brand, t.ink, percent)
	}
	return fmt.Sprintf("--brand: %s; --on-brand: %s; --accent: %s; --accent-wash: %s;", brand, onBrand, accent, wash)
}

// An rgb is a colour in sRGB.
type rgb [3]byte

func black() rgb { return rgb{} }
func white() rgb { return rgb{0xff, 0xff, 0xff} }

func (c rgb) String() string { return "#" + hex.EncodeToString(c[:]) }

// mix returns the colour that is percent of the way from one colour to another.
func mix(from, to rgb, percent int) (mixed rgb) {
	for i := range mixed {
		mixed[i] = byte((int(from[i])*(100-percent) + int(to[i])*percent) / 100) //nolint:gosec // it lies between two bytes
	}
	return mixed
}

// luminance is the relative luminance that WCAG 2 defines.
func (c rgb) luminance() float64 {
	linear := func(channel byte) float64 {
		share := float64(channel) / 255
		if share <= 0.04045 {
			return share / 12.92
		}
		return math.Pow((share+0.055)/1.055, 2.4)
	}
	return 0.2126*linear(c[0]) + 0.7152*linear(c[1]) + 0.0722*linear(c[2])
}

// contrast returns WCAG 2's ratio, from 1 for equal colours to 21 for black and white.
func contrast(a, b rgb) float64 {
	return (max(a.luminance(), b.luminance()) + 0.05) / (min(a.luminance(), b.luminance()) + 0.05)
}
