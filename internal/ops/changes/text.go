package changes

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/go-json-experiment/json"

	"github.com/ledgerhook/ledgerhook/internal/platform/rawjson"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// Text returns a JSON value for people to read: a string without its quotes, and anything else as it is.
func Text(value []byte) string {
	var text string
	if json.Unmarshal(value, &text, rawjson.Lenient) != nil {
		return string(value)
	}
	return text
}

// Who describes an actor in a few words, without its address.
func Who(a client.Actor) string {
	who := strings.TrimSpace(strings.ReplaceAll(a.Type, "_", " ") + " " + a.Session)
	switch {
	case a.Type == client.ActorKey:
		return a.KeyID
	case a.KeyID != "":
		return who + " of " + a.KeyID
	default:
		return who
	}
}

// Details returns a line for each value of a change.
func Details(c client.Change) (lines []string) {
	for _, values := range []client.ChangeValues{c.Parameters, c.Result} {
		for _, name := range slices.Sorted(maps.Keys(values)) {
			if line := name + ": " + Text(values[name]); !slices.Contains(lines, line) {
				lines = append(lines, line)
			}
		}
	}
	names := slices.AppendSeq(slices.Collect(maps.Keys(c.Old)), maps.Keys(c.New))
	slices.Sort(names)
	for _, name := range slices.Compact(names) {
		var versions []string
		for _, values := range []client.ChangeValues{c.Old, c.New} {
			if len(values) > 0 {
				versions = append(versions, cmp.Or(Text(values[name]), "(none)"))
			}
		}
		lines = append(lines, name+": "+strings.Join(versions, " → "))
	}
	return lines
}
