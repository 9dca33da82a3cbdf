package endpoint

import (
	"fmt"
	"strings"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
)

const (
	maxSteps = 50
	maxWait  = 7 * 24 * time.Hour
)

// A Schedule is the waits between a delivery's attempts. There is one attempt
// more than there are waits.
type Schedule []time.Duration

// Total returns the time from a delivery's first attempt to its last.
func (s Schedule) Total() (total time.Duration) {
	for _, wait := range s {
		total += wait
	}
	return total
}

// Resize returns a schedule of n waits: the first n of s, with the last one repeated if s is shorter.
func (s Schedule) Resize(n int) Schedule {
	resized := make(Schedule, n)
	for i := range resized {
		resized[i] = s[min(i, len(s)-1)]
	}
	return resized
}

// EnvDecode reads the name of a preset, or waits that are separated by commas.
func (s *Schedule) EnvDecode(text string) error {
	text = strings.TrimSpace(text)
	switch strings.ToLower(text) {
	case "standard":
		text = "5s,5m,30m,2h,5h,10h,14h,20h,24h"
	case "svix":
		text = "5s,5m,30m,2h,5h,10h,10h"
	case "bluvo":
		text = "1s,2s,4s,8s,16s,32s,64s,128s,240s,240s"
	default:
		if !strings.ContainsAny(text, "0123456789") {
			return fmt.Errorf("%.40q is neither standard, svix or bluvo, nor waits such as 5s,5m,2h", text)
		}
	}
	steps := strings.Split(text, ",")
	if len(steps) > maxSteps {
		return fmt.Errorf("has %d waits, and at most %d are allowed", len(steps), maxSteps)
	}
	*s = nil
	for _, step := range steps {
		wait, err := settings.ParseDuration(step)
		if err != nil {
			return err
		}
		if wait < time.Millisecond || wait > maxWait {
			return fmt.Errorf("the wait %s is not between 1ms and 7 days", wait)
		}
		*s = append(*s, wait)
	}
	return nil
}
