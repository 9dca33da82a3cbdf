package contentfilter

import (
	"bytes"
	"cmp"
)

const (
	// maxExponent bounds the exponent of a number in a filter.
	maxExponent = 1_000_000_000_000_000
	// farExponent stands for any larger exponent in an event. It is so far beyond maxExponent that no count of digits
	// makes up the difference, so such a number still compares correctly with every number of a filter.
	farExponent = 100 * maxExponent
)

// A decimal is the number sign × 0.digits × 10^exponent. Its digits are slices of the text that it was read from, and
// are never expanded.
type decimal struct {
	sign int
	// digits has no zero at either end. It includes the decimal point if that stands between two of them.
	digits   []byte
	exponent int64
}

// parseDecimal reads a JSON number. It also takes a leading plus sign and leading zeros, as amounts in strings have.
func parseDecimal(text []byte) (d decimal, ok bool) {
	d.sign, text = cutSign(text)
	whole := countDigits(text)
	end := whole
	if end < len(text) && text[end] == '.' && countDigits(text[end+1:]) > 0 {
		end += 1 + countDigits(text[end+1:])
	}
	d.exponent, ok = parseExponent(text[end:])
	if !ok || whole == 0 {
		return decimal{}, false
	}
	significant := bytes.TrimLeft(text[:end], "0.")
	if len(significant) == 0 {
		return decimal{}, true
	}
	skipped := end - len(significant)
	if skipped > whole {
		skipped-- // one of them was the decimal point
	}
	d.digits = bytes.TrimRight(significant, "0.")
	d.exponent += int64(whole - skipped)
	return d, true
}

// parseExponent reads what follows a number's digits, which may be nothing.
func parseExponent(text []byte) (exponent int64, ok bool) {
	if len(text) == 0 {
		return 0, true
	}
	sign, digits := cutSign(text[1:])
	if (text[0] != 'e' && text[0] != 'E') || len(digits) == 0 || countDigits(digits) != len(digits) {
		return 0, false
	}
	for _, digit := range digits {
		exponent = min(10*exponent+int64(digit-'0'), farExponent)
	}
	return int64(sign) * exponent, true
}

func cutSign(text []byte) (sign int, rest []byte) {
	if rest, found := bytes.CutPrefix(text, []byte("-")); found {
		return -1, rest
	}
	return 1, bytes.TrimPrefix(text, []byte("+"))
}

func countDigits(text []byte) (n int) {
	for n < len(text) && text[n] >= '0' && text[n] <= '9' {
		n++
	}
	return n
}

func (d decimal) isWithinLimit() bool { return max(d.exponent, -d.exponent) <= maxExponent }

// compare returns -1, 0 or 1 as d is less than, equal to or greater than other.
func (d decimal) compare(other decimal) int {
	if d.sign != other.sign {
		return cmp.Compare(d.sign, other.sign)
	}
	if d.exponent != other.exponent {
		return d.sign * cmp.Compare(d.exponent, other.exponent)
	}
	a, b := d.digits, other.digits
	for len(a) > 0 && len(b) > 0 {
		a, b = bytes.TrimPrefix(a, []byte(".")), bytes.TrimPrefix(b, []byte("."))
		if a[0] != b[0] {
			return d.sign * cmp.Compare(a[0], b[0])
		}
		a, b = a[1:], b[1:]
	}
	return d.sign * cmp.Compare(len(a), len(b))
}
