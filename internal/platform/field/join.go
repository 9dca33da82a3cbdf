package field

import (
	"errors"
	"slices"
	"strings"

	"github.com/ledgerhook/ledgerhook/pkg/event"
)

// A list is the errors of several fields, in the order in which they were found.
type list []*event.FieldError

func (l list) Error() string {
	texts := make([]string, len(l))
	for i, wrong := range l {
		texts[i] = wrong.Error()
	}
	return strings.Join(texts, "; ")
}

// Unwrap returns the first error, for callers that handle only one.
func (l list) Unwrap() error { return l[0] }

// In returns err as an error of the named field, or nil if err is nil.
func In(name string, err error) error {
	if err == nil {
		return nil
	}
	return &event.FieldError{Field: name, Err: err}
}

// Join combines the results of a request's checks, and returns nil if all of them are nil. It keeps only the first error
// of each field, because a later check of the same field usually fails for the same reason.
//
// An error that names no invalid input, such as a failure of storage, is returned alone if it comes first. After an
// invalid field it is dropped, since the request is refused in any case.
func Join(results ...error) error {
	var joined list
	for _, err := range results {
		fields := All(err)
		if err != nil && len(fields) == 0 && len(joined) == 0 {
			return err
		}
		for _, wrong := range fields {
			if !slices.ContainsFunc(joined, func(known *event.FieldError) bool { return known.Field == wrong.Field }) {
				joined = append(joined, wrong)
			}
		}
	}
	if len(joined) == 0 {
		return nil
	}
	return joined
}

// All returns every invalid field that err reports. It returns nothing for any other kind of error.
func All(err error) []*event.FieldError {
	if joined, ok := errors.AsType[list](err); ok {
		return joined
	}
	if wrong, ok := errors.AsType[*event.FieldError](err); ok {
		return []*event.FieldError{wrong}
	}
	return nil
}

// InvalidIf returns an error of the named field if isWrong is true, and otherwise nil. It suits the arguments of Join.
func InvalidIf(isWrong bool, name, format string, args ...any) error {
	if !isWrong {
		return nil
	}
	return Invalid(name, format, args...)
}
