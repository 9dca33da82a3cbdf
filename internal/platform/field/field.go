// Package field blames one field of a request.
package field

import (
	"errors"
	"fmt"

	"github.com/ledgerhook/ledgerhook/pkg/event"
)

// Invalid returns the error, an *event.FieldError, that the API answers with 400.
// An empty name blames the request as a whole.
func Invalid(name, format string, args ...any) error {
	return &event.FieldError{Field: name, Err: fmt.Errorf(format, args...)}
}

// Rename makes an error speak of a field by the name that the caller used.
func Rename(err error, from, to string) error {
	if wrong, ok := errors.AsType[*event.FieldError](err); ok && wrong.Field == from {
		return &event.FieldError{Field: to, Err: wrong.Err}
	}
	return err
}
