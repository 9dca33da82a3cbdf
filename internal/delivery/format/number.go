package format

import (
	"bytes"
	"strconv"
	"strings"
)

// JavaScript writes a number with an exponent once it needs more digits than
// maxWhole before the point, or more zeros than maxZeros after it.
const (
	maxWhole = 21
	maxZeros = 5
)

// maxPlaces is the most decimal places that a number may have and still be reformatted. A number that is written
// out with more, or with more than maxWhole digits, is an amount whose publisher wants every digit kept: Go does
// not read 1e+24 as an integer, and Python reads it inexactly.
const maxPlaces = 20

// appendNumber appends a JSON number as JavaScript would write it, if that form has exactly the same value.
// Otherwise it appends the number unchanged.
//
// The number is converted to a float only to find out what JavaScript would write. The float's digits are used
// only if they equal the digits of text.
func appendNumber(dst, text []byte) []byte {
	if !bytes.ContainsAny(text, "eE") {
		whole, places, _ := bytes.Cut(bytes.TrimPrefix(text, []byte("-")), []byte("."))
		if len(whole) > maxWhole || len(places) > maxPlaces || isPlain(text, whole, places) {
			return append(dst, text...)
		}
	}
	exact, ok := parseDecimal(string(text))
	if ok && exact.digits == "" {
		return append(dst, '0')
	}
	float, err := strconv.ParseFloat(string(text), 64)
	if shortest, _ := parseDecimal(strconv.FormatFloat(float, 'e', -1, 64)); !ok || err != nil || shortest != exact {
		return append(dst, text...)
	}
	return append(dst, exact.String()...)
}

// isPlain reports whether a number without an exponent is already written as JavaScript would write it. Any number
// of up to 15 digits survives conversion to a float.
func isPlain(text, whole, places []byte) bool {
	if string(whole) == "0" {
		return string(text) == "0"
	}
	return len(whole)+len(places) <= 15 && !bytes.HasSuffix(places, []byte("0"))
}

// A decimal is ±0.digits × 10^point, with no zero at either end of its digits.
type decimal struct {
	negative bool
	digits   string
	point    int
}

func parseDecimal(text string) (d decimal, ok bool) {
	text, d.negative = strings.CutPrefix(strings.ToLower(text), "-")
	mantissa, exponent, scaled := strings.Cut(text, "e")
	if scaled {
		scale, err := strconv.ParseInt(exponent, 10, 16)
		if err != nil {
			return decimal{}, false
		}
		d.point = int(scale)
	}
	whole, places, _ := strings.Cut(mantissa, ".")
	significant := strings.TrimLeft(whole+places, "0")
	d.point += len(significant) - len(places)
	d.digits = strings.TrimRight(significant, "0")
	return d, true
}

// String follows Number::toString of ECMAScript.
func (d decimal) String() string {
	var text string
	switch n := len(d.digits); {
	case d.point > maxWhole || d.point < -maxZeros:
		text = strings.TrimSuffix(d.digits[:1]+"."+d.digits[1:], ".") + "e"
		if d.point > 0 {
			text += "+"
		}
		text += strconv.Itoa(d.point - 1)
	case d.point >= n:
		text = d.digits + strings.Repeat("0", d.point-n)
	case d.point > 0:
		text = d.digits[:d.point] + "." + d.digits[d.point:]
	default:
		text = "0." + strings.Repeat("0", -d.point) + d.digits
	}
	if d.negative {
		return "-" + text
	}
	return text
}
