package brand

import (
	"bytes"
	"fmt"
	"image"
	"image/png"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// variablesOf returns the colours that a stylesheet defines for the light pages, and those for the dark ones.
func variablesOf(t *testing.T, css string) (themes [2]map[string]rgb) {
	t.Helper()
	for i, part := range strings.SplitN(css, "@media (prefers-color-scheme: dark)", 2) {
		themes[i] = map[string]rgb{}
		for _, match := range regexp.MustCompile(`--([a-z-]+): (#\w+);`).FindAllStringSubmatch(part, -1) {
			var c Color
			require.NoError(t, c.EnvDecode(match[2]))
			themes[i][match[1]] = c.value
		}
	}
	return themes
}

func TestEveryColourKeepsTextReadableInLightAndDark(t *testing.T) {
	// These are the values that WCAG's formula gives.
	assert.InDelta(t, 21, contrast(black(), white()), 0.001)
	assert.InDelta(t, 4.54, contrast(rgb{0x76, 0x76, 0x76}, white()), 0.005)

	css, err := os.ReadFile("../portal/static/portal.css")
	require.NoError(t, err)
	portal := variablesOf(t, string(css))
	colours := []string{"#000", "FFF", " #ffd400 ", "#777777", "#757575", "#00f", "#0f0"}
	random := rand.New(rand.NewPCG(1, 2))
	for range 500 {
		colours = append(colours, fmt.Sprintf("#%06x", random.IntN(1<<24)))
	}
	for _, text := range colours {
		var c Color
		require.NoError(t, c.EnvDecode(text))
		for i, own := range variablesOf(t, string(c.Stylesheet())) {
			require.Len(t, own, 4)
			assert.Equal(t, c.value, own["brand"])
			assert.GreaterOrEqual(t, contrast(own["brand"], own["on-brand"]), 4.5, text)
			assert.GreaterOrEqual(t, contrast(own["accent"], own["accent-wash"]), 4.5, text)
			for _, name := range []string{"page", "card", "inset"} {
				require.Contains(t, portal[i], name)
				assert.GreaterOrEqual(t, contrast(own["accent"], portal[i][name]), 4.5, "%s on %s", text, name)
			}
		}
	}
}

func TestABadNameOrColourIsRefused(t *testing.T) {
	for _, text := range []string{"red", "#12", "#12345", "#11223344", "#gggggg", "rgb(1,2,3)", "#123456;", "é1", "#"} {
		require.ErrorContains(t, new(Color).EnvDecode(text), "such as #0a7d55", text)
	}
	require.ErrorContains(t, new(Name).EnvDecode("a\nb"), "one line")
	require.ErrorContains(t, new(Name).EnvDecode(strings.Repeat("é", 61)), "has 61 characters")
	require.NoError(t, new(Name).EnvDecode(strings.Repeat("é", 60)))
}

func TestALogoIsAnImageFileOfBoundedSize(t *testing.T) {
	const svg = `<svg xmlns="http://www.w3.org/2000/svg"><rect width="1" height="1"/></svg>`
	var picture bytes.Buffer
	require.NoError(t, png.Encode(&picture, image.NewGray(image.Rect(0, 0, 1, 1))))
	file := func(content string) string {
		path := filepath.Join(t.TempDir(), "logo")
		require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
		return path
	}
	largest := picture.String() + strings.Repeat("\x00", maxLogo-picture.Len())
	for text, want := range map[string]string{
		"": "", file(largest): "image/png", svg: "image/svg+xml", file("\uFEFF" + svg): "image/svg+xml",
		file(`<?xml version="1.0" encoding="iso-8859-1"?><!-- drawn by hand -->` + svg): "image/svg+xml",
	} {
		var logo Logo
		require.NoError(t, logo.EnvDecode(text))
		_, mediaType := logo.Image()
		assert.Equal(t, want, mediaType)
	}
	for text, want := range map[string]string{
		file(largest + "x"): "larger than 256 KiB", file(""): "must be PNG", file("<html></html>"): "must be PNG", file("<svg></svg>"): "xmlns",
		file(svg[:50]): "well-formed", t.TempDir(): "is not a file", file("") + ".missing": "logo.missing: no such file", "https://cdn.example/logo.png": "not a URL",
	} {
		require.ErrorContains(t, new(Logo).EnvDecode(text), want)
	}
}
