package testbed

import (
	"encoding/json"
	"flag"
	"fmt"
	"strings"
	"unicode/utf16"

	"pgregory.net/rapid"
)

// Property tests take the same cases on every run, unless -rapid.seed says otherwise.
func init() { //nolint:gochecknoinits // rapid has only a flag for this, which is parsed later
	_ = flag.Set("rapid.seed", "20261220")
	_ = flag.Set("rapid.nofailfile", "true")
}

// A Document is one JSON value, serialized in two ways.
type Document struct {
	// Loose has white space, needless escapes and needless zeros.
	Loose string
	// Tight is what a receiver must get.
	Tight string
}

// Documents generates JSON with long numbers, awkward strings and keys in no order.
func Documents() *rapid.Generator[Document] {
	return rapid.Custom(func(t *rapid.T) Document { return drawValue(t, 3) })
}

func drawValue(t *rapid.T, depth int) Document {
	kinds := 5
	if depth > 0 {
		kinds = 8
	}
	switch rapid.IntRange(1, kinds).Draw(t, "kind") {
	case 1:
		literal := rapid.SampledFrom([]string{"true", "false", "null"}).Draw(t, "literal")
		return Document{Loose: literal, Tight: literal}
	case 2:
		return drawString(t, "")
	case 3:
		// Too many digits for a float: it must arrive as it is.
		exact := rapid.StringMatching(`-?([1-9][0-9]{15,40}|(0|[1-9][0-9]{0,20})\.[1-9][0-9]{19,30}[1-9])`).Draw(t, "exact")
		return Document{Loose: exact, Tight: exact}
	case 4, 5:
		short := rapid.StringMatching(`-?[1-9][0-9]{0,8}(\.[0-9]{0,4}[1-9])?`).Draw(t, "short")
		zeros := strings.Repeat("0", rapid.IntRange(0, 3).Draw(t, "zeros"))
		if zeros != "" && !strings.Contains(short, ".") {
			zeros = "." + zeros
		}
		return Document{Loose: short + zeros, Tight: short}
	case 6:
		return drawMembers(t, "[", "]", func(int) Document { return drawValue(t, depth-1) })
	default:
		return drawMembers(t, "{", "}", func(i int) Document {
			key, value := drawString(t, fmt.Sprint("_", i)), drawValue(t, depth-1)
			return Document{Loose: key.Loose + drawSpace(t) + ":" + drawSpace(t) + value.Loose, Tight: key.Tight + ":" + value.Tight}
		})
	}
}

func drawMembers(t *rapid.T, opening, closing string, draw func(int) Document) Document {
	var loose, tight []string
	for i := range rapid.IntRange(0, 4).Draw(t, "members") {
		member := draw(i)
		loose, tight = append(loose, drawSpace(t)+member.Loose+drawSpace(t)), append(tight, member.Tight)
	}
	return Document{Loose: opening + strings.Join(loose, ",") + closing, Tight: opening + strings.Join(tight, ",") + closing}
}

func drawString(t *rapid.T, suffix string) Document {
	var loose, tight strings.Builder
	for _, r := range rapid.SliceOfN(rapid.SampledFrom([]rune("az 09.e<>&/\"\\\n\t\b\x01\x7fé€\u2028😀{]")), 0, 6).Draw(t, "runes") {
		plain := string(r)
		if r < ' ' || r == '"' || r == '\\' {
			quoted, _ := json.Marshal(plain)
			plain = string(quoted[1 : len(quoted)-1])
		}
		tight.WriteString(plain)
		if rapid.Bool().Draw(t, "escaped") {
			plain = ""
			for _, unit := range utf16.AppendRune(nil, r) {
				plain += fmt.Sprintf(`\u%04X`, unit)
			}
		}
		loose.WriteString(plain)
	}
	return Document{Loose: `"` + loose.String() + suffix + `"`, Tight: `"` + tight.String() + suffix + `"`}
}

func drawSpace(t *rapid.T) string {
	return rapid.SampledFrom([]string{"", "", " ", "\n  ", "\r\n\t"}).Draw(t, "space")
}
