// Package field builds errors that say which field of a request is invalid.
package field

import (
	"errors"
	"fmt"

	"github.com/ledgerhook/ledgerhook/pkg/event"
)

// Invalid returns an *event.FieldError for the named field, to which the API responds with 400. An empty name
// means that the request as a whole is invalid.
func Invalid(name, format string, args ...any) error {
	return &event.FieldError{Field: name, Err: fmt.Errorf(format, args...)}
}

// Rename changes the field of an *event.FieldError whose field is from into to, so that the error uses the name
// that the API caller wrote. It returns any other error unchanged.
func Rename(err error, from, to string) error {
	if wrong, ok := errors.AsType[*event.FieldError](err); ok && wrong.Field == from {
		return &event.FieldError{Field: to, Err: wrong.Err}
	}
	return err
}
