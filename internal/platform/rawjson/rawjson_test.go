package rawjson_test

import (
	"encoding/json"
	"testing"
	"unicode/utf8"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/ledgerhook/ledgerhook/internal/platform/rawjson"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

func requireSameAsGo(t require.TestingT, text []byte) {
	want, got := map[string]json.RawMessage{}, map[string]json.RawMessage{}
	if json.Unmarshal(text, &want) != nil || want == nil {
		want = map[string]json.RawMessage{}
	}
	for quoted := range rawjson.Members(text) {
		name := string(rawjson.Name(quoted))
		got[name] = rawjson.Field(text, name)
	}
	require.Equal(t, want, got)
}

func TestMembersAreWhatGoWouldDecode(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		value := testbed.Documents().Draw(t, "value").Loose
		requireSameAsGo(t, []byte(value))
		requireSameAsGo(t, []byte(` {"a":`+value+`,"\u0061" : 1 ,"b":`+value+`}`))
	})
}

func FuzzMembers(f *testing.F) {
	f.Add([]byte(`{"a":{"b":"}\"","c":[1,{}]},"":null,"d":-1e5 }`))
	f.Fuzz(func(t *testing.T, text []byte) {
		if utf8.Valid(text) && rawjson.Valid(text) {
			requireSameAsGo(t, text)
		}
	})
}
