package contentfilter

import (
	"bytes"
	"slices"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/rawjson"
)

// textOf returns the text of a JSON string, without copying it unless it has escapes.
func textOf(json []byte) (text []byte, ok bool) {
	if json[0] != '"' {
		return nil, false
	}
	return rawjson.Name(json), true
}

// numberOf reads a JSON number, or a JSON string that contains one.
func numberOf(json []byte) (decimal, bool) {
	if text, ok := textOf(json); ok {
		return parseDecimal(text)
	}
	return parseDecimal(json)
}

// equal compares a value of a filter with one of an event. Two strings are always compared as text, because the ids
// "007" and "7" differ. A number equals a string that contains it.
func equal(want, got []byte) bool {
	wantText, wantsText := textOf(want)
	gotText, isText := textOf(got)
	switch {
	case wantsText && isText:
		return bytes.Equal(wantText, gotText)
	case isArray(want):
		return isArray(got) && equalArrays(want, got)
	case rawjson.IsObject(want):
		return rawjson.IsObject(got) && equalObjects(want, got)
	}
	wantNumber, wantsNumber := numberOf(want)
	gotNumber, isNumber := numberOf(got)
	if wantsNumber && isNumber {
		return wantNumber.compare(gotNumber) == 0
	}
	return bytes.Equal(want, got)
}

func equalArrays(want, got []byte) bool {
	rest := slices.Collect(items(want))
	for item := range items(got) {
		if len(rest) == 0 || !equal(rest[0], item) {
			return false
		}
		rest = rest[1:]
	}
	return len(rest) == 0
}

func equalObjects(want, got []byte) bool {
	for name, wanted := range rawjson.Members(want) {
		found := rawjson.Field(got, string(rawjson.Name(name)))
		if found == nil || !equal(wanted, found) {
			return false
		}
	}
	for name := range rawjson.Members(got) {
		if rawjson.Field(want, string(rawjson.Name(name))) == nil {
			return false
		}
	}
	return true
}

// oneOf returns a test for being equal to any of the values. Strings and numbers are looked up, so that a long list
// costs little more than a short one.
func oneOf(values ...[]byte) test {
	texts := map[string]bool{}
	var numbers, numbersInText []decimal
	var others [][]byte
	for _, v := range values {
		text, isText := textOf(v)
		number, isNumber := numberOf(v)
		switch {
		case isText:
			texts[string(text)] = true
			if isNumber && number.isWithinLimit() {
				numbersInText = append(numbersInText, number)
			}
		case isNumber:
			numbers = append(numbers, number)
		case !slices.ContainsFunc(others, func(other []byte) bool { return bytes.Equal(other, v) }):
			others = append(others, v)
		}
	}
	slices.SortFunc(numbers, decimal.compare)
	slices.SortFunc(numbersInText, decimal.compare)
	return func(got []byte) bool {
		text, isText := textOf(got)
		if isText && texts[string(text)] {
			return true
		}
		if number, isNumber := numberOf(got); isNumber {
			return contains(numbers, number) || (!isText && contains(numbersInText, number))
		}
		return !isText && slices.ContainsFunc(others, func(want []byte) bool { return equal(want, got) })
	}
}

func contains(sorted []decimal, number decimal) bool {
	_, found := slices.BinarySearchFunc(sorted, number, decimal.compare)
	return found
}

// ordered returns a test that compares a value with bound, and passes the result to accept. What the bound is decides
// how: as a number, as an RFC 3339 time, or else as text. A value of another kind fails the test.
func ordered(bound []byte, accept func(comparison int) bool) test {
	if number, ok := numberOf(bound); ok {
		return func(json []byte) bool {
			got, ok := numberOf(json)
			return ok && accept(got.compare(number))
		}
	}
	text, _ := textOf(bound)
	moment, err := time.Parse(time.RFC3339, string(text))
	isTime := err == nil
	return func(json []byte) bool {
		got, ok := textOf(json)
		if !ok || !isTime {
			return ok && accept(bytes.Compare(got, text))
		}
		gotMoment, err := time.Parse(time.RFC3339, string(got))
		return err == nil && accept(gotMoment.Compare(moment))
	}
}

// affixed returns a test that has, which is bytes.HasPrefix or bytes.HasSuffix, is true of a string.
func affixed(affix []byte, has func(text, affix []byte) bool) test {
	return func(json []byte) bool {
		text, ok := textOf(json)
		return ok && has(text, affix)
	}
}
