package main

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// facts are statements that a user's program may rely on. A key is either an owner, such as
// "command ledgerhook status", or an owner and a detail, such as "command ledgerhook status:
// flag --json". The value is empty if there is nothing to say but that the key exists.
type facts map[string]string

const (
	detailSeparator = ": "
	valueSeparator  = " = "
	// requires starts a detail that is a demand on the user's program. It is the one
	// kind of fact that may go away, and that must not be added to a released owner.
	requires = "requires "
)

// add records a detail, and its owner if that is new.
func (f facts) add(owner, detail, value string) {
	if _, known := f[owner]; !known {
		f[owner] = ""
	}
	f[owner+detailSeparator+detail] = value
}

// compare returns a line for each difference that could break a program written against released.
func compare(released, current facts) (breaks []string) {
	for key, was := range released {
		owner, detail, _ := strings.Cut(key, detailSeparator)
		now, kept := current[key]
		_, ownerKept := current[owner]
		switch {
		case strings.HasPrefix(detail, requires):
		case detail != "" && !ownerKept: // the owner's own line reports it
		case !kept:
			breaks = append(breaks, key+" is gone")
		case now != was:
			breaks = append(breaks, fmt.Sprintf("%s changed from [%s] to [%s]", key, was, now))
		}
	}
	for key := range current {
		owner, detail, _ := strings.Cut(key, detailSeparator)
		_, ownerReleased := released[owner]
		_, demandReleased := released[key]
		if strings.HasPrefix(detail, requires) && ownerReleased && !demandReleased {
			breaks = append(breaks, key+", which the release did not")
		}
	}
	slices.Sort(breaks)
	return breaks
}

// text returns one fact on each line, in order.
func (f facts) text() string {
	var text strings.Builder
	for _, key := range slices.Sorted(maps.Keys(f)) {
		text.WriteString(key)
		if f[key] != "" {
			text.WriteString(valueSeparator + f[key])
		}
		text.WriteString("\n")
	}
	return text.String()
}

// parseFacts reverses text, and ignores comments. It refuses a detail without its owner, which compare would pass over.
func parseFacts(text string) (facts, error) {
	f := facts{}
	for line := range strings.Lines(text) {
		line = strings.TrimSpace(line)
		if line != "" && !strings.HasPrefix(line, "#") {
			key, value, _ := strings.Cut(line, valueSeparator)
			f[key] = value
		}
	}
	for key := range f {
		owner, _, _ := strings.Cut(key, detailSeparator)
		if _, known := f[owner]; !known {
			return nil, fmt.Errorf("there is no line for %q, which owns %q", owner, key)
		}
	}
	return f, nil
}
