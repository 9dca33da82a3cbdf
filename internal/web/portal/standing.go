package portal

import (
	"fmt"
	"strings"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
)

// A standing divides an endpoint's undelivered events into groups that do not overlap. It counts deliveries, whereas the
// charts count attempts.
type standing struct {
	// Failed have run out of attempts, and Waiting have a retry to come. InLine are the rest.
	Failed, Waiting, InLine int
	// inLine says what the last group is.
	inLine string
}

func standingOf(e *operations.EndpointStatus) standing {
	waiting := int(min(e.Retries, uint64(max(e.Backlog, 0)))) //nolint:gosec // at most Backlog
	s := standing{Failed: e.Failed, Waiting: waiting, InLine: e.Backlog - waiting, inLine: "not yet tried"}
	switch {
	case e.Mode == endpoint.Pull:
		s.inLine = "not yet acked"
	case e.Manual > 0:
		s.inLine = "in line to be sent" // some may be retries that were brought forward
	}
	return s
}

// Total returns the number of undelivered events.
func (s standing) Total() int { return s.Failed + s.Waiting + s.InLine }

// NeedsRecovery reports whether a recover would send anything that these counts know of.
func (s standing) NeedsRecovery() bool { return s.Failed+s.Waiting > 0 }

// Backlog names the groups that are sent without anyone's help, such as "40 waiting for a retry and 2 not yet tried".
func (s standing) Backlog() string {
	return listOf(share{s.Waiting, "waiting for a retry"}, share{s.InLine, s.inLine})
}

// Groups is like Backlog, and also names the failed.
func (s standing) Groups() string {
	return listOf(share{s.Failed, "failed (out of attempts)"}, share{s.Waiting, "waiting for a retry"}, share{s.InLine, s.inLine})
}

// Words says in a sentence what is undelivered.
func (s standing) Words() string {
	if s.Total() == 0 {
		return "No delivery has failed or is waiting."
	}
	return fmt.Sprintf("%s not been delivered: %s.", count(s.Total(), "event has", "events have"), s.Groups())
}

// A share is a number of things, and what they are.
type share struct {
	n    int
	what string
}

// listOf names the shares that are not empty, as in "1 a, 2 b and 3 c".
func listOf(shares ...share) string {
	var parts []string
	for _, s := range shares {
		if s.n > 0 {
			parts = append(parts, fmt.Sprint(s.n, " ", s.what))
		}
	}
	if len(parts) < 2 {
		return strings.Join(parts, "")
	}
	return strings.Join(parts[:len(parts)-1], ", ") + " and " + parts[len(parts)-1]
}
