package format

import (
	"bytes"
	"encoding/json"
	"math/big"
	"os/exec"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

func stringify(text string) string { return string(appendStringified(nil, []byte(text))) }

func TestSpelling(t *testing.T) {
	t.Parallel()
	for text, want := range map[string]string{
		"": "null", "100.00": "100", "-0.0": "0", "-12.50": "-12.5", "1E2": "100", "1e21": "1e+21", "1e20": "100000000000000000000",
		"0.000001": "0.000001", "0.00000012": "1.2e-7", "0e99": "0", "[true,false,null]": "[true,false,null]",
		`"\/\u0041\u000A\u001F\u0022\uD83D\uDE00\uD800x\uDC00"`: `"/A\n\u001f\"😀\ud800x\udc00"`,
		`{ "b" : "1.50 \\" , "2" : 1 , "b" : 2 }`:               `{"b":"1.50 \\","2":1,"b":2}`,
	} {
		assert.Equal(t, want, stringify(text))
	}
	for _, exact := range []string{
		"637831257272814404", "637831257272814404.00", "9007199254740993", "1000000000000000000000000", "-1000000000000000000000000",
		"0.000000000000000000001", "0.1234567890123456789", "1e400", "1e-400", "1e99999999999", "1.2345678901234568e+21",
	} {
		assert.Equal(t, exact, stringify(exact))
	}
}

func TestOnlySpellingChanges(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		document := testbed.Documents().Draw(t, "data")
		require.Equal(t, document.Tight, stringify(document.Loose))
	})
}

func TestSpellingIsNodesWhereverNodeKeepsTheValue(t *testing.T) {
	t.Parallel()
	numbers := rapid.StringMatching(`-?(0|[1-9][0-9]{0,7})(\.0{0,8}[0-9]{1,7}0{0,3})?([eE][-+]?[0-2]?[0-9])?`)
	strs := rapid.StringMatching(`"(\\u00[0-9a-f]{2}|\\u[dD][89cC]00|\\u2028|\\[/bfnrt"\\]|[a<é]){0,6}"`)
	var texts []string
	for seed := range 2000 {
		texts = append(texts, strs.Example(seed))
		if number := numbers.Example(seed); len(strings.Trim(strings.ReplaceAll(number, ".", ""), "0")) <= 15 {
			texts = append(texts, number)
		}
	}
	node := exec.CommandContext(t.Context(), testbed.Tool(t, "node"), "-e",
		`for (const v of JSON.parse(fs.readFileSync(0, "utf8"))) console.log(JSON.stringify(v))`)
	node.Stdin = strings.NewReader("[" + strings.Join(texts, ",") + "]")
	output, err := node.Output()
	require.NoError(t, err)
	for i, want := range strings.Split(strings.TrimSuffix(string(output), "\n"), "\n") {
		require.Equal(t, want, stringify(texts[i]), texts[i])
	}
}

// Respelling changes no token's value, and has nothing left to do a second time.
func FuzzStringify(f *testing.F) {
	f.Add([]byte(`{ "a": [100.00, -0, 1e-7, 0.10000000000000001], "\u00e9\ud83d\ude00": "\ud800\\u0041" }`))
	f.Fuzz(func(t *testing.T, text []byte) {
		if !json.Valid(text) || !utf8.Valid(text) {
			return
		}
		spelled := appendStringified(nil, text)
		require.Equal(t, string(spelled), stringify(string(spelled)))
		before, after := json.NewDecoder(bytes.NewReader(text)), json.NewDecoder(bytes.NewReader(spelled))
		before.UseNumber()
		after.UseNumber()
		for want, err := before.Token(); err == nil; want, err = before.Token() {
			got, err := after.Token()
			require.NoError(t, err)
			if number, ok := want.(json.Number); ok && got != want {
				x, _ := new(big.Rat).SetString(number.String())
				y, _ := new(big.Rat).SetString(string(got.(json.Number)))
				require.Zero(t, x.Cmp(y), "%s became %s", want, got)
			} else {
				require.Equal(t, want, got)
			}
		}
	})
}
