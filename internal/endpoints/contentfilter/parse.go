package contentfilter

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/ledgerhook/ledgerhook/internal/platform/rawjson"
)

const operators = "$eq, $neq, $gt, $gte, $lt, $lte, $in, $nin, $startsWith, $endsWith, $exist, $or, $and and $not"

// Parse reads a filter. It returns the nil Filter for {}. An error names the place in the filter that is wrong.
func Parse(text []byte) (*Filter, error) {
	f, err := parse(text)
	if err != nil || f.text == "{}" {
		return nil, err
	}
	return f, nil
}

func parse(text []byte) (*Filter, error) {
	compact := jsontext.Value(bytes.Clone(text))
	// Strings lose their needless escapes, as they do in a stored record, so that a filter equals its stored copy.
	err := compact.Compact(jsontext.AllowDuplicateNames(false), jsontext.AllowInvalidUTF8(false), jsontext.PreserveRawStrings(false))
	if err != nil {
		if syntax, ok := errors.AsType[*jsontext.SyntacticError](err); ok {
			// The cause is not wrapped, because a setting's error shows only the innermost one.
			return nil, fmt.Errorf("is not valid JSON at byte %d: %s", syntax.ByteOffset, fmt.Sprint(syntax.Err))
		}
		return nil, fmt.Errorf("is not valid JSON: %w", err)
	}
	if len(compact) > MaxSize {
		return nil, fmt.Errorf("is larger than %d KiB", MaxSize>>10)
	}
	if err := new(limits).check(compact, place{}, 1); err != nil {
		return nil, err
	}
	root, err := parseCondition(compact, place{about: wholeEvent})
	if err != nil {
		return nil, err
	}
	return &Filter{text: string(compact), root: root}, nil
}

// A topic is the kind of value that a condition is about. Knowing it, the parser refuses what could never hold.
type topic int

const (
	anyData topic = iota
	wholeEvent
	attribute
)

// A place is a position in a filter.
type place struct {
	path  string
	about topic
}

func (p place) member(name string) place {
	p.path = strings.TrimPrefix(fmt.Sprintf("%s.%.60s", p.path, name), ".")
	return p
}

func (p place) item(i int) place {
	p.path = fmt.Sprintf("%s[%d]", p.path, i)
	return p
}

func (p place) errorf(format string, args ...any) error {
	if p.path == "" {
		return fmt.Errorf(format, args...)
	}
	return fmt.Errorf("at %s: %s", p.path, fmt.Sprintf(format, args...))
}

// limits checks a filter's depth, its number of conditions and its exponents.
type limits struct{ conditions int }

func (l *limits) check(json []byte, at place, depth int) error {
	if number, ok := parseDecimal(json); ok && !number.isWithinLimit() {
		return at.errorf("the exponent is beyond ±10^15")
	}
	if !isArray(json) && !rawjson.IsObject(json) {
		return nil
	}
	if depth > MaxDepth {
		return at.errorf("is nested more than %d levels deep", MaxDepth)
	}
	isList := strings.HasSuffix(at.path, "$or") || strings.HasSuffix(at.path, "$and")
	for i, item := range slices.Collect(items(json)) {
		// The strings and numbers of $in are looked up at once. These items are tried one by one, and have no members
		// that would count for them.
		if isArray(item) || string(item) == "{}" || (isList && !rawjson.IsObject(item)) {
			l.conditions++
		}
		if err := l.check(item, at.item(i), depth+1); err != nil {
			return err
		}
	}
	for name, member := range rawjson.Members(json) {
		l.conditions++
		if err := l.check(member, at.member(string(rawjson.Name(name))), depth+1); err != nil {
			return err
		}
	}
	if l.conditions > MaxConditions {
		return at.errorf("the filter has more than %d conditions; $in takes many values as one", MaxConditions)
	}
	return nil
}

func parseCondition(json []byte, at place) (condition, error) {
	if !rawjson.IsObject(json) {
		if at.about == wholeEvent {
			return nil, at.errorf(`must be a JSON object, such as {"data":{"currency":"USD"}}`)
		}
		return parseOneOf(at, json)
	}
	var all allOf
	var fields members
	for quoted, operand := range rawjson.Members(json) {
		name := string(rawjson.Name(quoted))
		if strings.HasPrefix(name, "$") {
			c, err := parseOperator(name, operand, at.member(name))
			if err != nil {
				return nil, err
			}
			all = append(all, c)
			continue
		}
		m, err := parseMember(name, operand, at.member(name))
		if err != nil {
			return nil, err
		}
		fields = append(fields, m)
	}
	if len(fields) > 0 {
		all = append(all, fields)
	}
	return all, nil
}

func parseMember(name string, json []byte, at place) (m member, err error) {
	switch {
	case at.about == attribute:
		return m, at.errorf("type, source and subject are strings, and have no members; an operator starts with $")
	case at.about == anyData || name == "data":
		at.about = anyData
	case name == "type" || name == "source" || name == "subject":
		at.about = attribute
	default:
		return m, at.errorf(`a filter starts with type, source, subject or data; write a field of the data as {"data":{"amount":…}}`)
	}
	m.name = name
	m.condition, err = parseCondition(json, at)
	return m, err
}

func parseOperator(name string, operand []byte, at place) (condition, error) {
	switch name {
	case "$and":
		list, err := parseList(operand, at)
		return allOf(list), err
	case "$or":
		list, err := parseList(operand, at)
		return anyOf(list), err
	case "$not":
		if string(operand) == "{}" {
			return nil, at.errorf("is empty, so it would leave out every event")
		}
		c, err := parseCondition(operand, at)
		return not{c}, err
	}
	c, err := parseComparison(name, operand, at)
	if err == nil && at.about == wholeEvent {
		return nil, at.errorf("must be inside type, source, subject or data")
	}
	return c, err
}

func parseList(json []byte, at place) (list []condition, err error) {
	for i, item := range slices.Collect(items(json)) {
		c, err := parseCondition(item, at.item(i))
		if err != nil {
			return nil, err
		}
		list = append(list, c)
	}
	if len(list) == 0 {
		return nil, at.errorf("must be an array with at least one condition")
	}
	return list, nil
}

func parseComparison(name string, operand []byte, at place) (condition, error) {
	switch name {
	case "$eq":
		return parseOneOf(at, operand)
	case "$neq":
		c, err := parseOneOf(at, operand)
		return not{c}, err
	case "$in":
		if !isArray(operand) || string(operand) == "[]" {
			return nil, at.errorf("must be an array with at least one value")
		}
		return parseOneOf(at, slices.Collect(items(operand))...)
	case "$nin":
		if !isArray(operand) {
			return nil, at.errorf("must be an array")
		}
		c, err := parseOneOf(at, slices.Collect(items(operand))...)
		return not{c}, err
	case "$gt":
		return parseBound(operand, at, func(c int) bool { return c > 0 })
	case "$gte":
		return parseBound(operand, at, func(c int) bool { return c >= 0 })
	case "$lt":
		return parseBound(operand, at, func(c int) bool { return c < 0 })
	case "$lte":
		return parseBound(operand, at, func(c int) bool { return c <= 0 })
	case "$startsWith":
		return parseAffix(operand, at, bytes.HasPrefix)
	case "$endsWith":
		return parseAffix(operand, at, bytes.HasSuffix)
	case "$exist":
		return parseExist(operand, at)
	default:
		return nil, at.errorf("is not an operator; they are %s", operators)
	}
}

func parseOneOf(at place, values ...[]byte) (condition, error) {
	for _, v := range values {
		_, isNumber := numberOf(v)
		if at.about == attribute && v[0] != '"' && !isNumber {
			return nil, at.errorf(`must be a string; for several use {"$in":[…]}, and for none {"$exist":false}`)
		}
	}
	return oneOf(values...), nil
}

func parseBound(operand []byte, at place, accept func(int) bool) (condition, error) {
	number, isNumber := numberOf(operand)
	if !isNumber && operand[0] != '"' {
		return nil, at.errorf("must be a number or a string")
	}
	if !number.isWithinLimit() {
		return nil, at.errorf("the exponent is beyond ±10^15")
	}
	if !isNumber && looksLikeNumber(string(rawjson.Name(operand))) {
		return nil, at.errorf("%.60s would be compared as text; write a number without separators or spaces, such as 10000.50", operand)
	}
	return ordered(operand, accept), nil
}

// looksLikeNumber recognizes what people write for an amount, such as "10,000", "1.000,50" or ".5". As a bound, it
// would leave out every event whose amount is a number, and put "9" above "10,000".
func looksLikeNumber(text string) bool {
	text = strings.TrimLeft(text, " +-")
	if strings.Trim(text, "0123456789.,_' \u00A0\u202F") != "" || !strings.ContainsAny(text, "0123456789") {
		return false
	}
	// Digits with only full stops between them may be a version or a date.
	return slices.ContainsFunc(strings.Split(text, "."), func(part string) bool { return part == "" || countDigits([]byte(part)) < len(part) }) ||
		strings.Count(text, ".") < 2
}

func parseAffix(operand []byte, at place, has func(text, affix []byte) bool) (condition, error) {
	affix, ok := textOf(operand)
	if !ok {
		return nil, at.errorf("must be a string")
	}
	return affixed(affix, has), nil
}

func parseExist(operand []byte, at place) (condition, error) {
	switch string(operand) {
	case "true":
		return exists{}, nil
	case "false":
		return not{exists{}}, nil
	default:
		return nil, at.errorf("must be true or false")
	}
}
