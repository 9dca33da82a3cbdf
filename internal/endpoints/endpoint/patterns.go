package endpoint

import (
	"fmt"
	"slices"
	"strings"

	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/streams"
)

const (
	everything = "*"
	// nothing is a pattern that matches no type. It is used in place of an empty list of filters, which a consumer
	// would read as every subject.
	nothing     = "~"
	maxPatterns = 100
)

// Patterns choose event types. Each pattern is a type, a family such as "payout.*" for every type below payout, or
// "*". An empty list chooses every type.
type Patterns []string

// EnvDecode reads patterns that are separated by commas.
func (p *Patterns) EnvDecode(text string) error {
	*p = nil
	for pattern := range strings.SplitSeq(text, ",") {
		pattern = strings.TrimSpace(pattern)
		if pattern != "" {
			*p = append(*p, pattern)
		}
	}
	return p.Validate()
}

// Validate names the first pattern that is malformed.
func (p Patterns) Validate() error {
	if len(p) > maxPatterns {
		return fmt.Errorf("has %d patterns, and at most %d are allowed", len(p), maxPatterns)
	}
	for _, pattern := range p {
		if pattern != everything && event.ValidateType(strings.TrimSuffix(pattern, ".*")) != nil {
			return fmt.Errorf(`%.80q is neither a type such as "transaction.applied" nor a family such as "transaction.*"`, pattern)
		}
	}
	return nil
}

// Match reports whether the patterns choose the type.
func (p Patterns) Match(eventType string) bool {
	return len(p) == 0 || slices.ContainsFunc(p, func(pattern string) bool { return contains(pattern, eventType) })
}

// contains reports whether pattern matches other, which is an event type or another pattern. A pattern is
// contained only if all of its types are.
func contains(pattern, other string) bool {
	if prefix, family := strings.CutSuffix(pattern, "*"); family {
		return strings.HasPrefix(other, prefix)
	}
	return pattern == other
}

func (p Patterns) orAll() Patterns {
	if len(p) == 0 {
		return Patterns{everything}
	}
	return p
}

// reduce sorts the patterns and drops those that another contains, because a
// consumer refuses filters that overlap.
func (p Patterns) reduce() Patterns {
	distinct := slices.Compact(slices.Sorted(slices.Values(p)))
	return slices.DeleteFunc(slices.Clone(distinct), func(pattern string) bool {
		return slices.ContainsFunc(distinct, func(other string) bool { return other != pattern && contains(other, pattern) })
	})
}

// SubjectForAllTenants returns the subject filter for every tenant's events that match the pattern.
func SubjectForAllTenants(pattern string) string {
	return streams.EventSubject("*", subjectOf(pattern))
}

func subjectOf(pattern string) string {
	if prefix, family := strings.CutSuffix(pattern, "*"); family {
		return prefix + ">"
	}
	return pattern
}
