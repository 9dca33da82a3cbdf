package client

import (
	"encoding/json"
	"errors"
	"strconv"
	"strings"
	"time"
)

// Seconds is a length of time. In JSON it is a number, and may also be given as
// a duration such as "500ms".
type Seconds float64

// Duration converts s to a time.Duration, limited to one year in either direction.
func (s Seconds) Duration() time.Duration {
	const year = 365 * 24 * 60 * 60
	return time.Duration(float64(max(min(s, year), -year)) * float64(time.Second))
}

// UnmarshalJSON implements json.Unmarshaler.
func (s *Seconds) UnmarshalJSON(text []byte) error {
	var durationText string
	if json.Unmarshal(text, (*float64)(s)) == nil {
		return nil
	}
	if json.Unmarshal(text, &durationText) == nil {
		if d, err := time.ParseDuration(durationText); err == nil {
			*s = Seconds(d.Seconds())
			return nil
		}
	}
	return errors.New(`must be a number of seconds, or a duration such as "500ms"`)
}

// A Schedule is the waits between attempts, such as "5s,5m,2h", or the name of
// a preset: "standard", "svix" or "bluvo". In JSON it may also be given as an
// array of durations or of seconds.
type Schedule string

// UnmarshalJSON implements json.Unmarshaler.
func (s *Schedule) UnmarshalJSON(text []byte) error {
	if json.Unmarshal(text, (*string)(s)) == nil {
		return nil
	}
	var items []json.RawMessage
	if json.Unmarshal(text, &items) != nil || len(items) == 0 {
		return errors.New(`must be a preset's name, or one or more waits such as ["5s","5m"]`)
	}
	waits := make([]string, len(items))
	for i, item := range items {
		if wait, err := strconv.Unquote(string(item)); err == nil && wait != "" {
			waits[i] = wait
		} else {
			waits[i] = string(item) + "s"
		}
	}
	*s = Schedule(strings.Join(waits, ","))
	return nil
}
