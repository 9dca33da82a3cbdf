package contentfilter

import (
	"slices"

	"github.com/ledgerhook/ledgerhook/internal/platform/rawjson"
)

// A condition is one node of a parsed filter.
type condition interface{ holds(v value) bool }

type allOf []condition

func (all allOf) holds(v value) bool {
	return !slices.ContainsFunc(all, func(c condition) bool { return !c.holds(v) })
}

type anyOf []condition

func (some anyOf) holds(v value) bool {
	return slices.ContainsFunc(some, func(c condition) bool { return c.holds(v) })
}

type not struct{ condition }

func (n not) holds(v value) bool { return !n.condition.holds(v) }

// exists holds for any value that is there, including null.
type exists struct{}

func (exists) holds(v value) bool { return len(v.json) > 0 }

// A test holds if it is true of the value or, in an array, of any item. It is never called for a missing value.
type test func(json []byte) bool

func (t test) holds(v value) bool {
	if len(v.json) == 0 {
		return false
	}
	if t(v.json) {
		return true
	}
	for item := range items(v.json) {
		if t(item) {
			return true
		}
	}
	return false
}

// members are the conditions on an object's members. In an array, one item must meet all of them.
type members []member

type member struct {
	name      string
	condition condition
}

func (all members) holds(v value) bool {
	hasObject := false
	for item := range items(v.json) {
		if !rawjson.IsObject(item) {
			continue
		}
		if all.holdFor(value{json: item}) {
			return true
		}
		hasObject = true
	}
	// A value that has no object in it lacks every member, which some conditions ask for.
	return !hasObject && all.holdFor(v)
}

func (all members) holdFor(v value) bool {
	return !slices.ContainsFunc(all, func(m member) bool { return !m.condition.holds(v.member(m.name)) })
}
