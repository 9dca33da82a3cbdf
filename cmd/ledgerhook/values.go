package main

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/pflag"

	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// This file has the values of flags, which are read as people type them.

// A wordFlag is a keyword in any letter case. If it has no choices, the API decides which words are valid.
type wordFlag struct {
	value          *string
	choices        []string
	optionalSuffix string
}

func newWord(value *string) *wordFlag { return &wordFlag{value: value} }

func newChoice(value *string, choices ...string) *wordFlag {
	return &wordFlag{value: value, choices: choices}
}

func (f *wordFlag) String() string { return *f.value }
func (f *wordFlag) Type() string   { return "string" }

func (f *wordFlag) Set(text string) error {
	word := strings.TrimSuffix(keyword(text), f.optionalSuffix)
	if len(f.choices) > 0 && !slices.Contains(f.choices, word) {
		return notOneOf(text, f.choices)
	}
	*f.value = word
	return nil
}

func keyword(text string) string { return strings.ToLower(strings.TrimSpace(text)) }

func notOneOf(text string, choices []string) error {
	return fmt.Errorf("%.40q is not one of %s%s", text, strings.Join(choices, ", "), didYouMean(nearest(text, choices)))
}

// A secondsFlag is a number of seconds, or a duration such as 500ms or "2 hours".
type secondsFlag client.Seconds

func (f *secondsFlag) String() string { return fmt.Sprint(float64(*f)) }
func (f *secondsFlag) Type() string   { return "duration" }

func (f *secondsFlag) Set(text string) error {
	seconds := (*client.Seconds)(f)
	if seconds.UnmarshalJSON([]byte(text)) == nil || seconds.UnmarshalJSON([]byte(strconv.Quote(text))) == nil {
		return nil
	}
	duration, err := settings.ParseDuration(text)
	*f = secondsFlag(duration.Seconds())
	return err
}

// A plainValue wraps one of pflag's own booleans or numbers. It also takes yes and no, and its errors do not name Go's
// functions.
type plainValue struct{ pflag.Value }

// usePlainValues wraps each boolean and number of the set in a plainValue.
func usePlainValues(set *pflag.FlagSet) {
	set.VisitAll(func(flag *pflag.Flag) {
		if slices.Contains([]string{"bool", "int", "int64", "uint", "uint64", "float64"}, flag.Value.Type()) {
			flag.Value = plainValue{Value: flag.Value}
		}
	})
}

func (v plainValue) Set(text string) error {
	if v.Type() == "bool" {
		on, err := settings.ParseSwitch(text)
		if err != nil {
			return fmt.Errorf("%.40q is neither yes nor no", text)
		}
		return v.Value.Set(strconv.FormatBool(on))
	}
	err := v.Value.Set(strings.TrimSpace(text))
	switch {
	case err == nil:
		return nil
	case errors.Is(err, strconv.ErrRange):
		return fmt.Errorf("%.40q is too large", text)
	case v.Type() == "float64":
		return fmt.Errorf("%.40q is not a number, such as 10 or 0.5", text)
	case strings.HasPrefix(v.Type(), "uint"):
		return fmt.Errorf("%.40q is not a whole number of 0 or more", text)
	default:
		return fmt.Errorf("%.40q is not a whole number", text)
	}
}

// parseSequence reads an argument that is a sequence of the log, which commands print as 42 or #42.
func parseSequence(text string) (uint64, error) {
	sequence, err := strconv.ParseUint(strings.TrimPrefix(text, "#"), 10, 63)
	if err != nil {
		return 0, usagef("%.40q is not a sequence, which is a number such as 42", text)
	}
	return sequence, nil
}
