// Package ordering decides which deliveries to one endpoint may start, so that events
// that share a key arrive in the order of the log. It does no I/O and reads no clock.
package ordering

import (
	"errors"
	"fmt"
	"hash/maphash"
	"slices"
	"strings"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/ledgerhook/ledgerhook/internal/balances/amount"
	"github.com/ledgerhook/ledgerhook/internal/platform/rawjson"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

const (
	maxPaths      = 8
	maxPathLength = 256
	// keyedWindow is how far ahead a sender looks for events with other keys.
	keyedWindow = 2000
)

// An Order says which of an endpoint's events must be sent one after another. In the zero Order, none must.
type Order struct {
	// Total gives every event the same key.
	Total bool
	// Paths say where an event's keys are, such as data.source. They are used unless Total is set.
	Paths []string
}

// IsSet reports whether any events are ordered.
func (o Order) IsSet() bool { return o.Total || len(o.Paths) > 0 }

// Equal reports whether both give every event the same keys.
func (o Order) Equal(other Order) bool {
	return o.Total == other.Total && slices.Equal(o.Paths, other.Paths)
}

// Window returns how many unacknowledged messages a consumer may hand out, given the
// number for an endpoint without an order. With a single key there is no use in looking ahead.
func (o Order) Window(unordered int) int {
	switch {
	case o.Total:
		return 1
	case o.IsSet():
		return min(keyedWindow, unordered)
	default:
		return unordered
	}
}

// CheckPaths returns an error that names the first path that cannot be used.
func CheckPaths(paths []string) error {
	if len(paths) > maxPaths {
		return fmt.Errorf("has %d paths, and at most %d are allowed", len(paths), maxPaths)
	}
	for _, path := range paths {
		if err := checkPath(path); err != nil {
			return fmt.Errorf("%.60q %w", path, err)
		}
	}
	return nil
}

func checkPath(path string) error {
	names := strings.Split(path, ".")
	switch {
	case len(path) > maxPathLength:
		return fmt.Errorf("is longer than %d bytes", maxPathLength)
	case path == "subject" || path == "source" || path == "type":
		return nil
	case names[0] != "data":
		return errors.New("is not subject, source, type or a path that starts with data, such as data.account_id")
	case slices.Contains(names, "") || strings.ContainsAny(path, "[]*, \t\r\n"):
		return errors.New("must be names joined by dots, such as data.payer.id; an array on the way is searched by itself")
	default:
		return nil
	}
}

// A Key stands for one value. Two values with the same Key would only be ordered needlessly.
type Key uint64

var keySeed = maphash.MakeSeed() //nolint:gochecknoglobals // a constant of the process; keys are never stored

// Keys returns the distinct keys of an event. The path is not part of a key, so that a
// payment from an account follows an earlier one to that account. An event that has no value
// at any of the paths has no keys, and waits for nothing.
func (o Order) Keys(e *event.Event) []Key {
	if o.Total {
		return []Key{0}
	}
	keys := make([]Key, 0, len(o.Paths))
	add := func(text string) {
		if text != "" {
			keys = append(keys, Key(maphash.String(keySeed, text)))
		}
	}
	for _, path := range o.Paths {
		switch path {
		case "subject":
			add(e.Subject)
		case "source":
			add(e.Source)
		case "type":
			add(e.Type)
		}
	}
	o.eachDataValue(e.Data, add)
	slices.Sort(keys)
	return slices.Compact(keys)
}

// eachDataValue passes on the text of each value at the paths into data. An object is read once for all the paths.
func (o Order) eachDataValue(data []byte, found func(string)) {
	// Each search has come as far as value, and has the rest of its path to go.
	type search struct {
		name, rest string
		value      []byte
	}
	searches := make([]search, 0, maxPaths)
	for _, path := range o.Paths {
		rest, isData := strings.CutPrefix(path, "data")
		switch {
		case !isData:
		case rest == "" || !rawjson.IsObject(data):
			eachValue(data, rest, found)
		default:
			name, _, _ := strings.Cut(rest[1:], ".")
			searches = append(searches, search{name: name, rest: rest[1+len(name):]})
		}
	}
	if len(searches) == 0 {
		return
	}
	for quoted, value := range rawjson.Members(data) {
		name := rawjson.Name(quoted)
		for i := range searches {
			if searches[i].name == string(name) {
				searches[i].value = value
			}
		}
	}
	for _, s := range searches {
		eachValue(s.value, s.rest, found)
	}
}

// eachValue passes on the text of each value at a path such as ".payer.id". An array stands for all its items.
func eachValue(value []byte, path string, found func(string)) {
	switch kind := jsontext.Value(value).Kind(); {
	case kind == '[':
		var items []jsontext.Value
		_ = json.Unmarshal(value, &items, rawjson.Lenient) // an event's data is valid
		for _, item := range items {
			eachValue(item, path, found)
		}
	case path != "":
		name, _, _ := strings.Cut(path[1:], ".")
		eachValue(rawjson.Field(value, name), path[1+len(name):], found)
	case !rawjson.IsAbsent(value):
		found(canonical(value))
	}
}

// canonical gives one text to the different ways of writing a value, such as 7, 7.0 and "7".
func canonical(value []byte) string {
	if text, isString := rawjson.Text(value); isString {
		return text
	}
	if whole, err := amount.ParseInteger(value); err == nil {
		return whole.String()
	}
	normal := jsontext.Value(value).Clone()
	_ = normal.Canonicalize(rawjson.Lenient) // an event's data is valid
	return string(normal)
}
