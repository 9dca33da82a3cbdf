package main

import (
	"encoding/json"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// An edit changes a released text, and want is the one break that it causes, if any.
type edit struct{ old, with, want string }

// checkEdits compares the text with each of its edits.
func checkEdits(t *testing.T, released string, breaks func(edited string) []string, edits []edit) {
	t.Helper()
	require.Empty(t, breaks(released))
	for _, e := range edits {
		require.Equal(t, 1, strings.Count(released, e.old), e.old)
		found := breaks(strings.Replace(released, e.old, e.with, 1))
		if e.want == "" {
			assert.Empty(t, found, e.with)
		} else if assert.Len(t, found, 1, e.want) {
			assert.Contains(t, found[0], e.want)
		}
	}
}

// stored returns the facts as a check would read them from their file.
func stored(t *testing.T, f facts) facts {
	t.Helper()
	read, err := parseFacts(f.text())
	require.NoError(t, err)
	return read
}

func TestACommandKeepsItsFlagsAndGetsNoNewDemand(t *testing.T) {
	const released = `[{"Path": "x replay", "Aliases": ["again"], "Words": ["all"], "Counts": [0, 1], "Flags": [
		{"Name": "rate", "Shorthand": "r", "Type": "int", "Default": "0"}, {"Name": "endpoint", "Required": true}, {"Name": "json"}]}]`
	read := func(text string) facts { return commandFacts(decode[[]command](t, text)) }
	checkEdits(t, released, func(edited string) []string { return compare(stored(t, read(released)), read(edited)) }, []edit{
		{old: "x replay", with: "x resend", want: "command x replay is gone"},
		{old: `"again"`, with: "", want: "alias again is gone"},
		{old: `"all"`, with: "", want: "argument all is gone"},
		{old: "[0, 1]", with: "[1]", want: "argument count 0 is gone"},
		{old: `"json"`, with: `"as-json"`, want: "flag --json is gone"},
		{old: `"r"`, with: `"R"`, want: "shorthand -r is gone"},
		{old: `"int"`, with: `"float64"`, want: `flag --rate changed from [int, default "0"] to [float64, default "0"]`},
		{old: `"0"`, with: `"50"`, want: `to [int, default "50"]`},
		{old: `"json"`, with: `"json", "Required": true`, want: "requires --json, which the release did not"},
		{old: `"json"}`, with: `"json"}, {"Name": "why", "Required": true}`, want: "requires --why"},
		{old: `"json"}`, with: `"json"}, {"Name": "why"}`},
		{old: "true", with: "false"},
		{old: `[{"Path"`, with: `[{"Path": "x new", "Flags": [{"Name": "from", "Required": true}]}, {"Path"`},
	})
}

func TestASettingKeepsItsDefaultWhereverItIsDeclared(t *testing.T) {
	const released = "package p\ntype A struct{ Timeout, Key string `env:\"TIMEOUT, default=30s\"` }\n" +
		"type B struct{ Key string `env:\"API_KEY\"`; Again string `env:\"TIMEOUT,default=30s\"` }"
	read := func(path, text string, keys ...string) facts {
		tree := fstest.MapFS{"cmd/doc.txt": {}, "internal/doc.txt": {}, "services/doc.txt": {}, path: {Data: []byte(text)}}
		f, err := settingFacts(tree, keys)
		require.NoError(t, err)
		return f
	}
	was := stored(t, read("internal/p/p.go", released, "TIMEOUT", "API_KEY"))
	checkEdits(t, released, func(edited string) []string {
		return compare(was, read("internal/moved/p/p.go", edited, "TIMEOUT", "API_KEY", "NEW", "TIMEOUT"))
	}, []edit{
		{old: ",default=30s", with: ",default=10s", want: "LEDGERHOOK_TIMEOUT changed from [default=30s] to [default=10s or default=30s]"},
		{old: "API_KEY", with: "API_KEY, required", want: "LEDGERHOOK_API_KEY changed from [no default] to [required]"},
	})
	assert.Equal(t, []string{"setting LEDGERHOOK_API_KEY is gone"}, compare(was, read("internal/p/p.go", released, "TIMEOUT")))
}

func TestTheLogKeepsItsSubjectsAndDefaults(t *testing.T) {
	const released = `{"name": "LEDGER", "subjects": ["ledger.>"], "max_age": 720}`
	read := func(text string) facts {
		f, err := streamFacts(fstest.MapFS{"streams/stream/log.json": {Data: []byte(text)}})
		require.NoError(t, err)
		return f
	}
	checkEdits(t, released, func(edited string) []string { return compare(stored(t, read(released)), read(edited)) }, []edit{
		{old: "LEDGER", with: "EVENTS", want: "stream LEDGER is gone"},
		{old: "ledger.>", with: "events.>", want: "subject ledger.> is gone"},
		{old: "720", with: "24", want: "default of LEDGERHOOK_RETENTION changed"},
		{old: `"ledger.>"`, with: `"ledger.>", "events.>"`},
	})
}

func TestAMetricKeepsItsNameTypeAndLabels(t *testing.T) {
	const released = `# TYPE go_threads gauge
go_threads 8
# TYPE ledgerhook_latency_seconds histogram
ledgerhook_latency_seconds_bucket{kind="global",le="0.5"} 1
`
	checkEdits(t, released, func(edited string) []string { return compare(stored(t, metricFacts(released)), metricFacts(edited)) }, []edit{
		{old: "TYPE ledgerhook_latency", with: "TYPE ledgerhook_delay", want: "metric ledgerhook_latency_seconds is gone"},
		{old: "histogram", with: "summary", want: "changed from [histogram] to [summary]"},
		{old: "kind=", with: "sender=", want: `label kind="global" is gone`},
		{old: `"0.5"`, with: `"1"`},
		{old: "TYPE go_threads", with: "TYPE go_workers"},
	})
}

func TestARecordWithAMissingOrEmptyFileIsRefused(t *testing.T) {
	committed := fstest.MapFS{}
	require.NoError(t, fs.WalkDir(os.DirFS("release"), ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		text, err := readFile("release", path)
		committed[path] = &fstest.MapFile{Data: text}
		return err
	}))
	_, err := readRelease(committed)
	require.NoError(t, err)

	for _, path := range slices.Sorted(maps.Keys(committed)) {
		damaged := maps.Clone(committed)
		damaged[path] = &fstest.MapFile{}
		_, err := readRelease(damaged)
		require.ErrorContains(t, err, path)
		delete(damaged, path)
		_, err = readRelease(damaged)
		require.ErrorContains(t, err, path)
	}
	_, err = parseFacts("command x: flag --json")
	require.ErrorContains(t, err, `no line for "command x"`)
}

func decode[T any](t *testing.T, text string) (value T) {
	t.Helper()
	require.NoError(t, json.Unmarshal([]byte(text), &value))
	return value
}
