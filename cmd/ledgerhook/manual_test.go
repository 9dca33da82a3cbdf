package main

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

var (
	codeSpan = regexp.MustCompile("`([^`\n]+)`")
	longFlag = regexp.MustCompile(`(?:^|[\s\[])--([a-z][a-z0-9-]*)`)
)

// captures returns the first group of each match.
func captures(pattern *regexp.Regexp, text string) (found []string) {
	for _, match := range pattern.FindAllStringSubmatch(text, -1) {
		found = append(found, match[1])
	}
	return found
}

// anchorsOf returns the anchors that GitHub gives the page's headings.
func anchorsOf(page testbed.Page) (anchors []string) {
	punctuation := regexp.MustCompile(`[^\pL\pN_ -]`)
	for _, heading := range captures(regexp.MustCompile(`(?m)^#+ (.*)`), page.Prose()) {
		anchors = append(anchors, strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(heading), ""), " ", "-"))
	}
	return anchors
}

// checkLink checks a link that is relative to the repository's root, and may have an anchor.
func checkLink(t *testing.T, from, link string) {
	t.Helper()
	path, anchor, hasAnchor := strings.Cut(link, "#")
	_, err := os.Stat(filepath.Join(testbed.Root(t), path))
	if err != nil {
		t.Errorf("%s links to %s, which does not exist", from, path)
	} else if hasAnchor && !slices.Contains(anchorsOf(testbed.ReadPage(t, path)), anchor) {
		t.Errorf("%s links to %s, but that page has no such heading", from, link)
	}
}

func TestEveryLinkInTheManualLeadsToAFileAndAHeading(t *testing.T) {
	index := testbed.ReadPage(t, "docs/README.md")
	for _, page := range testbed.Pages(t) {
		for _, link := range captures(regexp.MustCompile(`\]\(([^)\s]+)\)`), page.Prose()) {
			switch {
			case strings.Contains(link, "://"):
			case strings.HasPrefix(link, "#"):
				checkLink(t, page.Path, page.Path+link)
			default:
				checkLink(t, page.Path, filepath.Join(filepath.Dir(page.Path), link))
			}
		}
		if filepath.Base(page.Path) != "README.md" && !strings.Contains(index.Text, filepath.Base(page.Path)+")") {
			t.Errorf("%s does not list %s", index.Path, page.Path)
		}
	}
}

func TestEveryPageOfTheManualThatTheCodeNamesExists(t *testing.T) {
	tree, mention := os.DirFS(testbed.Root(t)), regexp.MustCompile(`\b(docs/[\w-]+\.md(?:#[\w-]+)?)`)
	for _, folder := range []string{"cmd", "deploy", "internal", "pkg", "services", "streams"} {
		require.NoError(t, fs.WalkDir(tree, folder, func(path string, entry fs.DirEntry, err error) error {
			if err != nil || !entry.Type().IsRegular() {
				return err
			}
			text, err := fs.ReadFile(tree, path)
			for _, link := range captures(mention, string(text)) {
				checkLink(t, path, link)
			}
			return err
		}))
	}
}

// commandLines returns the arguments of each ledgerhook command on the page. In the prose, a command may lack the
// program's name, as in `failed retry --waiting`.
func commandLines(page testbed.Page, root *cobra.Command) (lines []string) {
	quoted := regexp.MustCompile(`'[^'\n]*'|"[^"$\n]*"`)
	invocation := regexp.MustCompile(`(?m)(?:^|[$(|;&] ?|=\S* |-- /?|\bbin/)ledgerhook ([^|;&#)>\n]*)`)
	code := slices.Concat(page.Blocks("sh"), captures(regexp.MustCompile(`(?m)^(\$ (?:.*\\\n)*.*)`), page.Text))
	for _, span := range captures(codeSpan, page.Prose()) {
		first, _, hasMore := strings.Cut(span, " ")
		if hasMore && slices.ContainsFunc(root.Commands(), func(c *cobra.Command) bool { return c.Name() == first }) {
			span = "ledgerhook " + span
		}
		code = append(code, span)
	}
	for _, text := range code {
		text = quoted.ReplaceAllString(strings.ReplaceAll(text, "\\\n", ""), "VALUE")
		lines = append(lines, captures(invocation, text)...)
	}
	return lines
}

func hasFlag(command *cobra.Command, name string) bool {
	return name == "help" || name == "version" || command.Flag(name) != nil
}

// everyCommand returns the command and all that are below it.
func everyCommand(command *cobra.Command) []*cobra.Command {
	all := []*cobra.Command{command}
	for _, child := range command.Commands() {
		all = append(all, everyCommand(child)...)
	}
	return all
}

func TestEveryCommandAndFlagInTheManualExists(t *testing.T) {
	root, word, checked := newRoot(), regexp.MustCompile(`^[a-z][a-z-]*$`), 0
	root.InitDefaultHelpCmd()
	for _, page := range testbed.Pages(t) {
		for _, line := range commandLines(page, root) {
			checked++
			command, rest, _ := root.Find(strings.Fields(line)) // an unknown command is left in rest
			// A command that has subcommands takes no arguments, unless its usage names some.
			takesArguments := !command.HasSubCommands() || strings.Contains(command.Use, " ")
			if !takesArguments && len(rest) > 0 && word.MatchString(rest[0]) {
				t.Errorf("%s has `ledgerhook %s`, but `%s` has no subcommand %s", page.Path, line, command.CommandPath(), rest[0])
			}
			for _, flag := range captures(longFlag, line) {
				assert.True(t, hasFlag(command, flag), "%s has `ledgerhook %s`, but that command has no --%s", page.Path, line, flag)
			}
		}
		for _, span := range captures(codeSpan, page.Prose()) {
			if !strings.HasPrefix(span, "--") {
				continue
			}
			for _, flag := range captures(longFlag, span) {
				exists := slices.ContainsFunc(everyCommand(root), func(c *cobra.Command) bool { return hasFlag(c, flag) })
				// It may be another program's flag, which one of the page's examples uses.
				isInExample := slices.Contains(captures(longFlag, strings.Join(slices.Concat(page.Blocks("sh"), page.Blocks("console")), "")), flag)
				assert.True(t, exists || isInExample, "%s has `%s`, but no command has --%s", page.Path, span, flag)
			}
		}
	}
	assert.Greater(t, checked, 100, "the commands were not found on the pages")
}

func TestEveryMakeTargetInTheManualExists(t *testing.T) {
	makefile := testbed.ReadPage(t, "Makefile").Text
	targets := captures(regexp.MustCompile(`(?m)^([a-z-]+):`), makefile)
	for _, page := range testbed.Pages(t) {
		code := slices.Concat(page.Blocks("sh"), captures(codeSpan, page.Prose()))
		for _, target := range captures(regexp.MustCompile(`(?m)^make ([a-z-]+)`), strings.Join(code, "\n")) {
			assert.Contains(t, targets, target, page.Path)
		}
	}
}

func TestTheManualNamesEverySettingAndNoOther(t *testing.T) {
	keys := allKeys()
	// The names of streams and buckets have the same prefix as the settings.
	definitions, err := filepath.Glob(filepath.Join(testbed.Root(t), "streams", "stream", "*.json"))
	require.NoError(t, err)
	known := slices.Clone(keys)
	name := regexp.MustCompile(`LEDGERHOOK_([A-Z0-9_]*[A-Z0-9])\b`)
	for _, path := range definitions {
		text, err := os.ReadFile(path)
		require.NoError(t, err)
		known = append(known, captures(name, string(text))...)
	}
	for _, page := range testbed.Pages(t) {
		for _, key := range captures(name, page.Text) {
			exists := slices.Contains(known, key) || slices.Contains(keys, strings.TrimSuffix(key, "_FILE"))
			assert.True(t, exists, "%s names LEDGERHOOK_%s, which is neither a setting nor a stream", page.Path, key)
		}
	}

	var listed []string
	for _, cell := range captures(regexp.MustCompile("(?m)^\\| (`[A-Z][^|]*)\\|"), testbed.ReadPage(t, "docs/settings.md").Text) {
		listed = append(listed, captures(codeSpan, cell)...)
	}
	for _, key := range listed {
		assert.True(t, slices.Contains(known, key), "docs/settings.md lists %s, which is not a setting", key)
	}
	for _, key := range keys {
		assert.True(t, slices.Contains(listed, key), "docs/settings.md has no row for %s", key)
	}
}
