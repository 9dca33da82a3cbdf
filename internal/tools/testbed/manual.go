package testbed

import (
	"os"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/stretchr/testify/require"
)

// A Page is a Markdown file of the manual.
type Page struct {
	// Path is relative to the repository's root, such as "docs/blnk.md".
	Path string
	Text string
}

var fencedBlock = regexp.MustCompile("(?ms)^ *```(\\w*)\n(.*?)^ *```$")

// ReadPage returns the page at a path that is relative to the repository's root.
func ReadPage(tb testing.TB, path string) Page {
	tb.Helper()
	text, err := os.ReadFile(filepath.Join(Root(tb), path))
	require.NoError(tb, err)
	return Page{Path: path, Text: string(text)}
}

// Pages returns every page in the repository's root and in docs.
func Pages(tb testing.TB) (pages []Page) {
	tb.Helper()
	for _, folder := range []string{".", "docs"} {
		files, err := filepath.Glob(filepath.Join(Root(tb), folder, "*.md"))
		require.NoError(tb, err)
		require.NotEmpty(tb, files)
		for _, file := range files {
			pages = append(pages, ReadPage(tb, filepath.Join(folder, filepath.Base(file))))
		}
	}
	return pages
}

// Blocks returns the contents of the page's code blocks in a language, in order.
func (p Page) Blocks(language string) (blocks []string) {
	for _, block := range fencedBlock.FindAllStringSubmatch(p.Text, -1) {
		if block[1] == language {
			blocks = append(blocks, block[2])
		}
	}
	return blocks
}

// Prose returns the page's text without its code blocks.
func (p Page) Prose() string { return fencedBlock.ReplaceAllString(p.Text, "") }
