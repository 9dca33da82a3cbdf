package ordering_test

import (
	"fmt"
	"math/big"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/ledgerhook/ledgerhook/internal/delivery/ordering"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

func keysAt(data string, paths ...string) []ordering.Key {
	return ordering.Order{Paths: paths}.Keys(&event.Event{Subject: "the subject", Source: "the source", Type: "the.type", Data: []byte(data)})
}

// keysOf returns the keys of JSON values that are each at the end of a path.
func keysOf(values ...string) (keys []ordering.Key) {
	for _, value := range values {
		keys = append(keys, keysAt(`{"id":`+value+`}`, "data.id")...)
	}
	return keys
}

func TestAPathFindsEveryValueAtIt(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		path, data string
		want       []string
	}{
		{path: "subject", data: `{"subject":"x"}`, want: []string{`"the subject"`}},
		{path: "source", data: `{"source":"x"}`, want: []string{`"the source"`}},
		{path: "type", data: `{"type":"x"}`, want: []string{`"the.type"`}},
		{path: "data", data: `"a"`, want: []string{`"a"`}},
		{path: "data.source", data: `{"source":"a","destination":"b"}`, want: []string{`"a"`}},
		{path: "data.payer.id", data: `{ "id": "x", "payer": { "id" : "a" } }`, want: []string{`"a"`}},
		{path: "data.id", data: `{"\u0069d":"a"}`, want: []string{`"a"`}},
		{path: "data.ids", data: `{"ids":[ "a", ["b", null], "a" ]}`, want: []string{`"a"`, `"b"`}},
		{path: "data.legs.id", data: `{"legs":[{"id":"a"},{},3,{"id":["b","c"]}]}`, want: []string{`"a"`, `"b"`, `"c"`}},
		{path: "data.id", data: `[{"id":1},{"id":2}]`, want: []string{`1`, `2`}},
	} {
		got := keysAt(c.data, c.path)
		assert.Len(t, got, len(c.want), "%s in %s", c.path, c.data)
		assert.ElementsMatch(t, keysOf(c.want...), got, "%s in %s", c.path, c.data)
	}
}

func TestAnEventWithoutAValueHasNoKeys(t *testing.T) {
	t.Parallel()
	for _, data := range []string{
		``, `null`, `7`, `{}`, `{"a":null}`, `{"a":"id"}`, `{"id":1}`, `{"a":{"ID":1}}`, `{"a":{"id":null}}`, `{"a":{"id":""}}`, `{"a":{"id":[]}}`,
	} {
		assert.Empty(t, keysAt(data, "data.a.id"), data)
	}
	assert.Empty(t, ordering.Order{Paths: []string{"subject"}}.Keys(&event.Event{}))
}

func TestWaysOfWritingOneValueShareAKeyAndOtherValuesDoNot(t *testing.T) {
	t.Parallel()
	seen := map[ordering.Key]string{}
	for _, same := range [][]string{
		{`7`, `7.0`, `"7"`, `70e-1`, `0.7E1`, `"\u0037"`},
		{`-7`, `"-7"`},
		{`"007"`},
		{`0`, `-0`, `0.00`},
		{`7.5`, `7.50`, `"7.5"`},
		{`false`},
		{`"é"`, `"\u00e9"`},
		{`9007199254740992`},
		{`9007199254740993`, `"9007199254740993"`},
		{`1e30`, `1000000000000000000000000000000`},
		{`{"bank":1,"no":2}`, `{ "no": 2.0, "bank": 1 }`},
	} {
		keys := keysOf(same...)
		require.Len(t, keys, len(same), same)
		assert.Len(t, slices.Compact(keys), 1, same)
		assert.NotContains(t, seen, keys[0], same)
		seen[keys[0]] = same[0]
	}
}

func TestLongIntegersKeepEveryDigit(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(r *rapid.T) {
		digits := rapid.StringMatching(`-?[1-9][0-9]{15,40}`).Draw(r, "digits")
		next, _ := new(big.Int).SetString(digits, 10)
		next.Add(next, big.NewInt(1))
		require.Equal(r, keysOf(`"`+digits+`"`, `"`+digits+`"`), keysOf(digits, digits+".00"))
		require.NotEqual(r, keysOf(digits), keysOf(next.String()))
	})
}

func TestWhiteSpaceAndEscapesDoNotChangeKeys(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(r *rapid.T) {
		document := testbed.Documents().Draw(r, "document")
		require.Equal(r, keysOf(document.Tight), keysOf(document.Loose))
	})
}

func TestOneValueIsOneKeyAtAnyPath(t *testing.T) {
	t.Parallel()
	paths := []string{"data.source", "data.destination"}
	assert.Equal(t, keysAt(`{"source":"a"}`, paths...), keysAt(`{"destination":"a"}`, paths...))
	assert.Equal(t, keysOf(`"a"`), keysAt(`{"source":"a","destination":"a"}`, paths...))
	assert.ElementsMatch(t, keysOf(`"a"`, `"b"`), keysAt(`{"source":"a","destination":"b"}`, paths...))
}

func TestATotalOrderGivesEveryEventTheSameKey(t *testing.T) {
	t.Parallel()
	total := ordering.Order{Total: true, Paths: []string{"subject"}}
	require.Len(t, total.Keys(&event.Event{}), 1)
	assert.Equal(t, total.Keys(&event.Event{}), total.Keys(&event.Event{Subject: "a"}))
	assert.Empty(t, ordering.Order{}.Keys(&event.Event{Subject: "a"}))
}

func TestAnOrderNeverWidensAWindow(t *testing.T) {
	t.Parallel()
	keyed := ordering.Order{Paths: []string{"subject"}}
	assert.Equal(t, 1_000_000, ordering.Order{}.Window(1_000_000))
	assert.Equal(t, 1, ordering.Order{Total: true}.Window(1_000_000))
	assert.Equal(t, 10, keyed.Window(10))
	assert.Less(t, keyed.Window(1_000_000), 1_000_000)
}

func TestOrdersAreEqualOnlyWithTheSamePathsAndKind(t *testing.T) {
	t.Parallel()
	orders := []ordering.Order{{}, {Total: true}, {Paths: []string{"subject"}}, {Paths: []string{"type"}}}
	for i, a := range orders {
		assert.Equal(t, i > 0, a.IsSet(), a)
		for j, b := range orders {
			assert.Equal(t, i == j, a.Equal(b), "%v and %v", a, b)
		}
	}
}

func TestUpToEightUsablePathsAreAccepted(t *testing.T) {
	t.Parallel()
	paths := []string{"subject", "source", "type", "data", "data.a", "data.payer.id", "data.größe", "data." + strings.Repeat("a", 251)}
	require.NoError(t, ordering.CheckPaths(nil))
	require.NoError(t, ordering.CheckPaths(paths))
	require.ErrorContains(t, ordering.CheckPaths(append(paths, "data.b")), "at most 8")
}

func TestAnUnusablePathIsNamedInTheError(t *testing.T) {
	t.Parallel()
	for _, path := range []string{"", "id", "Subject", "subject.a", "database.a", "data.", "data..a", "data.a[0]", "data.*", "data.a,data.b", "data.a b"} {
		assert.ErrorContains(t, ordering.CheckPaths([]string{"subject", path}), fmt.Sprintf("%q", path))
	}
	assert.ErrorContains(t, ordering.CheckPaths([]string{"data." + strings.Repeat("a", 252)}), "256 bytes")
}
