package contentfilter

import (
	"encoding/json"
	"errors"
	"fmt"
	"math/big"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/platform/rawjson"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

func takes(t *testing.T, filter, data string) bool {
	t.Helper()
	f, err := Parse([]byte(filter))
	require.NoError(t, err, filter)
	return f.Takes(&event.Event{Type: "payout.new", Source: "/bank", Data: []byte(data)})
}

func TestConditionsOnAValue(t *testing.T) {
	t.Parallel()
	const missing = ""
	for _, c := range []struct {
		condition     string
		taken, denied []string
	}{
		{`"USD"`, []string{`"USD"`, `"\u0055SD"`, `["EUR", "USD"]`}, []string{`"usd"`, `[]`, `null`, `{"USD":1}`, missing}},
		{`100`, []string{`100.00`, `1e2`, `"100"`, `"+0100.0"`, `[1,100]`}, []string{`100.0000000000000000001`, `"100 "`, `"0x64"`, `""`, `true`}},
		{`"7"`, []string{`"7"`, `7.0`}, []string{`"007"`, `"7.0"`}},
		{`0`, []string{`-0`, `0e999999999999999999999`, `"0.00"`}, []string{`1e-999999999999999999999`, `false`, `null`, `""`}},
		{`null`, []string{`null`, `[null]`}, []string{`"null"`, missing}},
		{`true`, []string{`true`}, []string{`"true"`, `1`}},
		{`[1,"a"]`, []string{`[ 1.0, "a" ]`, `[[1,"a"]]`}, []string{`["a",1]`, `[1]`, `[1,"a",2]`, `1`}},
		{`{"$eq":{"$a":1}}`, []string{`{"$a":1.0}`}, []string{`{"$a":1,"b":2}`, `{}`}},
		{`{"$neq":"a"}`, []string{`"b"`, `["b"]`, missing}, []string{`"a"`, `["a","b"]`}},
		{`{"$gt":9007199254740992}`, []string{`9007199254740993`, `"9007199254740992.1"`, `1e999999999999999999999`}, []string{`9007199254740992`, `"many"`, missing}},
		{`{"$gte":"10.5","$lt":20}`, []string{`10.50`, `"19.999"`}, []string{`"9"`, `20`, `null`}},
		{`{"$lte":-1e1000000000}`, []string{`-10e999999999`, `-1e1000000001`}, []string{`-9e999999999`, `0`}},
		{`{"$lt":"2026-01-01T00:00:00Z"}`, []string{`"2026-01-01T00:30:00+01:00"`}, []string{`"2026-01-01T00:00:00.5Z"`, `"1999"`}},
		{`{"$gte":"2026-01-01"}`, []string{`"2026-01-01T00:00:00Z"`}, []string{`"2025-12-31"`, `3000`}},
		{`{"$in":["a",2,"3",null]}`, []string{`"a"`, `"2.0"`, `3`, `null`, `["x]",2]`}, []string{`"3.0"`, `"b"`, missing}},
		{`{"$nin":["a",2]}`, []string{`"b"`, missing}, []string{`2`, `["b","a"]`}},
		{`{"$startsWith":"bln_","$endsWith":"é"}`, []string{`"bln_\u00e9"`}, []string{`"bln_e"`, `1`}},
		{`{"$exist":true}`, []string{`null`, `[]`, `""`}, []string{missing}},
		{`{"$exist":false}`, []string{missing}, []string{`null`}},
		{`{"$or":["a",{"$gt":5}]}`, []string{`"a"`, `6`}, []string{`5`}},
		{`{"$and":["a","b"]}`, []string{`["b","c","a"]`}, []string{`["a"]`}},
		{`{"$not":{"$gt":5}}`, []string{`5`, missing}, []string{`6`}},
		{`{"a":1,"b":2}`, []string{`{"b":2,"a":0,"a":1}`, `[3,{"a":1,"b":2}]`}, []string{`[{"a":1},{"b":2}]`, `"a"`, missing}},
		{`{"a":{"$exist":false}}`, []string{`{}`, `[]`, `5`, missing}, []string{`[{"a":1},5]`}},
	} {
		for want, values := range map[bool][]string{true: c.taken, false: c.denied} {
			for _, v := range values {
				data := ` { "w" : "\"v\":", "v" : ` + v + " }\n"
				if v == missing {
					data = `{}`
				}
				assert.Equal(t, want, takes(t, `{"data":{"v":`+c.condition+`}}`, data), "%s of %s", c.condition, v)
			}
		}
	}
}

func TestConditionsOnTheAttributes(t *testing.T) {
	t.Parallel()
	for filter, want := range map[string]bool{
		`{ }`: true,
		`{"type":"payout.new","source":{"$startsWith":"/b"}}`: true,
		`{"type":"payout.new","source":"/other"}`:             false,
		`{"subject":{"$exist":false},"data":5}`:               true,
		`{"$or":[{"type":"a"},{"data":{"$gt":4}}]}`:           true,
		`{"$not":{"type":{"$endsWith":".new"}}}`:              false,
	} {
		assert.Equal(t, want, takes(t, filter, " 5 "), filter)
	}
	assert.True(t, takes(t, `{"data":{"$exist":false}}`, ""))
}

func TestABadFilterIsRefusedWithItsPlace(t *testing.T) {
	t.Parallel()
	for filter, want := range map[string]string{
		``:                                       "is not valid JSON",
		`{"type":"a"} x`:                         "is not valid JSON at byte 13",
		`{"type":"a","type":"b"}`:                "duplicate",
		`[]`:                                     "must be a JSON object",
		`{"amount":1}`:                           "at amount: a filter starts with",
		`{"data.amount":1}`:                      "at data.amount: a filter starts with",
		`{"$gt":1}`:                              "at $gt: must be inside",
		`{"type":["a","b"]}`:                     "at type: must be a string; for several",
		`{"type":{"eq":"a"}}`:                    "at type.eq: type, source and subject are strings",
		`{"$or":[{"type":"a"},1]}`:               "at $or[1]: must be a JSON object",
		`{"$or":[]}`:                             "at $or: must be an array",
		`{"$not":{}}`:                            "at $not: is empty",
		`{"data":{"a":{"$regex":"x"}}}`:          "at data.a.$regex: is not an operator",
		`{"data":{"a":{"$gt":true}}}`:            "at data.a.$gt: must be a number or a string",
		`{"data":{"$gte":"10,000"}}`:             `at data.$gte: "10,000" would be compared as text`,
		`{"data":{"$gte":"1.000.000,50"}}`:       "would be compared as text",
		`{"data":{"$gte":" 100"}}`:               "would be compared as text",
		`{"data":{"$lt":"-.5"}}`:                 "would be compared as text",
		`{"data":{"a":{"$in":[]}}}`:              "at data.a.$in: must be an array",
		`{"data":{"a":{"$nin":1}}}`:              "at data.a.$nin: must be an array",
		`{"data":{"a":{"$exist":1}}}`:            "at data.a.$exist: must be true or false",
		`{"data":{"$endsWith":1}}`:               "at data.$endsWith: must be a string",
		`{"data":{"$in":[1e9999999999999999]}}`:  "at data.$in[0]: the exponent",
		`{"data":{"$lt":"1e-9999999999999999"}}`: "at data.$lt: the exponent",
		`{"type":"` + strings.Repeat("a", MaxSize) + `"}`:                              "is larger than 8 KiB",
		`{"data":{"$or":[` + strings.Repeat("1,", MaxConditions) + `1]}}`:              "more than 100 conditions",
		strings.Repeat(`{"data":`, MaxDepth+1) + "1" + strings.Repeat("}", MaxDepth+1): "nested more than 16 levels",
	} {
		_, err := Parse([]byte(filter))
		assert.ErrorContains(t, err, want, filter)
	}
}

func TestADateOrAVersionIsABoundForText(t *testing.T) {
	t.Parallel()
	for _, bound := range []string{"2026-01-02", "2026.01.02", "2026-01-02 10:00", "1.2.3"} {
		assert.True(t, takes(t, `{"data":{"$gte":"`+bound+`"}}`, `"2027"`), bound)
	}
}

func TestASettingsErrorKeepsItsPlace(t *testing.T) {
	t.Parallel()
	err := new(Setting).EnvDecode(`{"type":"a",}`)
	require.ErrorContains(t, err, "is not valid JSON at byte")
	assert.NoError(t, errors.Unwrap(err), "the settings' loader shows only the innermost error")
}

func TestAFilterEqualsItsStoredCopy(t *testing.T) {
	t.Parallel()
	given, err := Parse([]byte(`{"data":{"caf\u00e9":"A \u0026 B \/ \u2028 \u000a","amount":1.50e1}}`))
	require.NoError(t, err)
	record, err := store.Encode(given)
	require.NoError(t, err)
	stored, err := store.Decode[*Filter](record)
	require.NoError(t, err)
	assert.Equal(t, given.String(), stored.String())
	assert.Contains(t, stored.String(), "1.50e1")
}

func TestAHugeExponentAllocatesNothing(t *testing.T) { //nolint:paralleltest // AllocsPerRun counts the whole process
	f, err := Parse([]byte(`{"data":{"a":{"$gt":1e999999999}}}`))
	require.NoError(t, err)
	e := &event.Event{Data: []byte(`{"a":"1e99999999999999999999999"}`)}
	assert.Zero(t, testing.AllocsPerRun(10, func() { assert.True(t, f.Takes(e)) }))
}

// randomNumber draws from few digits, so that equal numbers in different spellings are common.
func randomNumber(r *rand.Rand) string {
	digits := func(n int) (text string) {
		for range n {
			text += []string{"0", "0", "1", "9"}[r.IntN(4)]
		}
		return text
	}
	text := []string{"", "-"}[r.IntN(2)] + []string{"0", "1" + digits(r.IntN(3)), "9007199254740992" + digits(1)}[r.IntN(3)]
	if r.IntN(2) == 0 {
		text += "." + digits(1+r.IntN(3))
	}
	if r.IntN(2) == 0 {
		text += fmt.Sprintf("%s%+d", []string{"e", "E"}[r.IntN(2)], r.IntN(7)-3)
	}
	return text
}

// randomCondition returns a condition on a number, and the same condition as a function of an exact fraction.
func randomCondition(r *rand.Rand, depth int) (string, func(*big.Rat) bool) {
	if depth > 0 && r.IntN(2) == 0 {
		a, first := randomCondition(r, depth-1)
		b, second := randomCondition(r, depth-1)
		switch r.IntN(3) {
		case 0:
			return `{"$and":[` + a + `,` + b + `]}`, func(x *big.Rat) bool { return first(x) && second(x) }
		case 1:
			return `{"$or":[` + a + `,` + b + `]}`, func(x *big.Rat) bool { return first(x) || second(x) }
		default:
			return `{"$not":` + a + `}`, func(x *big.Rat) bool { return !first(x) }
		}
	}
	text := randomNumber(r)
	bound, _ := new(big.Rat).SetString(text)
	// Each pattern says whether the condition holds below, at and above the number.
	choice := [][2]string{
		{`%s`, "010"},
		{`{"$neq":%s}`, "101"},
		{`{"$gt":%s}`, "001"},
		{`{"$gte":"%s"}`, "011"},
		{`{"$lt":%s}`, "100"},
		{`{"$lte":%s}`, "110"},
		{`{"$in":[5,%s,-5,"x"]}`, "010"},
		{`{"$nin":[%s,5]}`, "101"},
	}[r.IntN(8)]
	return fmt.Sprintf(choice[0], text), func(x *big.Rat) bool { return choice[1][x.Cmp(bound)+1] == '1' }
}

func TestRandomFiltersAgreeWithExactFractions(t *testing.T) {
	t.Parallel()
	r := rand.New(rand.NewPCG(16, 1))
	for range 20_000 {
		condition, holds := randomCondition(r, 3)
		text := randomNumber(r)
		number, _ := new(big.Rat).SetString(text)
		data := fmt.Sprintf([]string{`{"v":%s}`, `{"v":"%s"}`, `{"v":[%s]}`}[r.IntN(3)], text)
		require.Equal(t, holds(number), takes(t, `{"data":{"v":`+condition+`}}`, data), "%s of %s", condition, data)
	}
}

func FuzzParse(f *testing.F) {
	f.Add(`{"type":{"$in":["a"]},"$or":[{"data":{"a":{"$gte":1.5e3}}},{"data":{"b":{"c":[1,{"d":null}]}}}]}`, `{"a":"1500","b":[{"c":[1,{"d":null}]}]}`)
	f.Add(`{"data":{"$not":{"$startsWith":"\u00e9"},"$lt":"2026-01-01T00:00:00Z"}}`, ` ["\"", 1e-400] `)
	f.Fuzz(func(t *testing.T, text, data string) {
		parsed, err := Parse([]byte(text))
		if err != nil || parsed == nil || !rawjson.Valid([]byte(data)) {
			return
		}
		e := &event.Event{Type: "a", Source: "s", Data: []byte(data)}
		var stored *Filter
		require.NoError(t, json.Unmarshal([]byte(parsed.String()), &stored))
		require.True(t, parsed.Equal(stored))
		require.Equal(t, parsed.Takes(e), stored.Takes(e))
		if opposite, err := Parse([]byte(`{"$not":` + text + `}`)); err == nil {
			require.NotEqual(t, parsed.Takes(e), opposite.Takes(e))
		}
	})
}
